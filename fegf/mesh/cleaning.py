"""From a file's elements to one checked mesh: one shape, one order, each cell once, no idle node."""

from dataclasses import replace

import numpy as np

from fegf.core.arrays import Array, Indices
from fegf.errors import InputError, format_position
from fegf.mesh import splitting
from fegf.mesh.checks import check_coordinates, check_mesh
from fegf.mesh.mesh import Mesh
from fegf.mesh.naming import Offspring, attach_names
from fegf.mesh.nodes import number_nodes
from fegf.mesh.orderings import vtk_cells
from fegf.mesh.raw import Block, RawMesh
from fegf.mesh.shapes import SHAPES, Shape
from fegf.mesh.topology import corners_first, distinct_sets


def clean(raw: RawMesh) -> Mesh:
    """What the user should know about the changes is added to `raw.notices`."""
    dimension = raw.dimension
    if dimension == 0:
        raise InputError("the file has no cells. Generate the mesh before saving it.")
    blocks = [block for block in raw.blocks if block.dimension == dimension]
    points = _used_coordinates(raw.points, blocks, dimension)
    for place, block in enumerate(blocks):
        points, blocks[place] = splitting.complete(points, block)

    reason = _reason_to_split(blocks)
    if reason:
        blocks = [splitting.split(block, points) for block in blocks]
        simplices = "triangles" if dimension == 2 else "tetrahedra"
        raw.notices.append(f"its {reason} cells were split into {simplices}.")

    shape = SHAPES[blocks[0].kind]
    listed = np.concatenate([_in_our_order(block.corners, shape, 1) for block in blocks])
    first, cell_of_row = distinct_sets(listed)
    kept, new_node = corners_first(listed, shape.corners, len(points))
    mesh = Mesh(points[kept], new_node[listed[first]], shape)
    if any(block.curved for block in blocks):
        mesh = _bend(mesh, points, blocks, first, strict=not reason)
    check_mesh(mesh)
    cells = Offspring(np.concatenate([block.elements for block in blocks]), cell_of_row)
    attach_names(mesh, raw, cells, new_node)
    return mesh


def _used_coordinates(points: Array, blocks: list[Block], dimension: int) -> Array:
    """The points without the trailing coordinates that are zero, up to rounding, in every cell."""
    used = np.zeros(len(points), dtype=bool)
    for block in blocks:
        used[block.nodes] = True
    points = np.where(used[:, None], points, 0).astype(float)
    check_coordinates(points)
    reach = np.array([np.abs(along).max() for along in points.T])
    width = max(
        dimension, 1 + np.flatnonzero(reach > 1e-14 * np.ptp(points[used], axis=0).max()).max(initial=0)
    )
    return np.pad(points[:, :width], [(0, 0), (0, max(0, width - len(reach)))])


def _reason_to_split(blocks: list[Block]) -> str:
    kinds = list(dict.fromkeys(block.kind for block in blocks))
    if len(kinds) > 1 or kinds[0] not in SHAPES:
        return ("mixed " if len(kinds) > 1 else "") + " and ".join(kinds)
    if not SHAPES[kinds[0]].simplex and any(splitting.has_repeats(block.corners).any() for block in blocks):
        return f"partly collapsed {kinds[0]}"
    return ""


def _in_our_order(nodes: Indices, shape: Shape, order: int) -> Indices:
    return nodes[:, np.argsort(vtk_cells(shape, order)[1])]


def _bend(mesh: Mesh, points: Array, blocks: list[Block], rows: Indices, strict: bool) -> Mesh:
    """Give the straight mesh the further nodes of the blocks' `rows`. Straight neighbours follow."""
    positions, cell_nodes = number_nodes(mesh, 2)
    listed = np.concatenate(
        [
            _in_our_order(block.nodes, mesh.shape, 2)
            if block.curved
            else np.full((len(block.nodes), cell_nodes.shape[1]), -1)
            for block in blocks
        ]
    )[rows, mesh.shape.corners :]
    given = listed >= 0
    nodes = cell_nodes[:, mesh.shape.corners :][given]
    wanted = points[listed[given]]
    positions[nodes] = wanted
    mismatch = np.abs(positions[nodes] - wanted).max(axis=1)
    # The diagonals of a collapsed cell may run along its edges and bend otherwise, which does no harm.
    if strict and mismatch.max(initial=0) > 1e-6 * np.ptp(positions, axis=0).max():
        raise InputError(
            f"neighbouring cells bend their common side differently at "
            f"{format_position(wanted[mismatch.argmax()])}. Make them share its middle node."
        )
    return replace(mesh, points=positions, cells=cell_nodes)
