"""Turns cells the way that VTK expects.

It integrates over an inverted solid with a negative volume. On a surface, it takes normals and fluxes
from the order of each cell's corners.
"""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from fegf.core.arrays import Array, Indices, Mask
from fegf.mesh.orderings import vtk_cells
from fegf.mesh.shapes import SHAPES, Shape
from fegf.mesh.topology import set_keys

#: Cells that are measured at a time, which bounds the memory. Tuned.
CHUNK = 100_000


def oriented(points: Array, cells: Indices, shape: Shape, order: int) -> Indices:
    """Cells in scikit-fem's order, with the wrong ones mirrored. The same array if all are right."""
    if shape.dimension == points.shape[1]:
        is_wrong = _is_inverted(points, cells, shape, order)
    elif shape.dimension == 2:
        is_wrong = _opposes_its_sheet(cells[:, vtk_cells(shape, 1)[1]])
    else:
        return cells
    if not is_wrong.any():
        return cells
    cells = cells.copy()
    cells[is_wrong] = cells[is_wrong][:, _mirror(shape, order)]
    return cells


def oriented_for_vtk(points: Array, cells: Indices, cell_type: int) -> Indices:
    """The same for cells in VTK's order. Types that are no finite elements of fegf stay as they are."""
    for shape in [shape for shape in SHAPES.values() if shape.dimension]:
        for order in (1, 2):
            known_type, permutation = vtk_cells(shape, order)
            if known_type == cell_type:
                return oriented(points, cells[:, np.argsort(permutation)], shape, order)[:, permutation]
    return cells


def _is_inverted(points: Array, cells: Indices, shape: Shape, order: int) -> Mask:
    """A checked cell's Jacobian has one sign throughout, so the centre decides."""
    centre = shape.nodes(1).mean(axis=0, keepdims=True)
    slopes = shape.tabulate(order, centre)[0, 1:]
    chunks = np.array_split(cells, 1 + len(cells) // CHUNK)
    return np.concatenate([np.linalg.det(slopes @ points[chunk]) < 0 for chunk in chunks])


def _opposes_its_sheet(corners: Indices) -> Mask:
    """The polygons that face otherwise than most of those that they are joined to.

    Two neighbours face the same way if they run through their common edge in opposite directions.
    In a graph with both faces of each polygon, joined by that rule, a sheet falls into two components:
    its two sides. A Möbius strip has only one, and stays as it is. Where three sheets meet, none is joined.
    """
    count, size = corners.shape
    edges = np.stack([corners, np.roll(corners, -1, axis=1)], axis=-1).reshape(-1, 2)
    _, which, sharers = np.unique(set_keys(edges), return_inverse=True, return_counts=True)
    by_edge = np.argsort(which, kind="stable")
    first, second = by_edge[sharers[which[by_edge]] == 2].reshape(-1, 2).T
    disagree = edges[first, 0] == edges[second, 0]
    if not disagree.any():
        return np.zeros(count, dtype=bool)

    # A polygon's front has its own number, and its back that number plus `count`.
    faces = np.concatenate([first // size, first // size + count])
    neighbours = np.concatenate([second // size + count * disagree, second // size + count * ~disagree])
    graph = coo_array((np.ones(len(faces)), (faces, neighbours)), shape=(2 * count, 2 * count))
    side_count, sides = connected_components(graph, directed=False)
    front, back = sides.reshape(2, count)
    votes = np.bincount(front, minlength=side_count)
    return (votes[front] < votes[back]) | ((votes[front] == votes[back]) & (front > back))


def _mirror(shape: Shape, order: int) -> Indices:
    """Mirroring the reference cell maps its nodes onto each other."""
    nodes = shape.nodes(order)
    mirrored = nodes.copy()
    mirrored[:, 0] = 1 - (nodes.sum(axis=1) if shape.simplex else nodes[:, 0])
    return np.abs(mirrored[:, None] - nodes).sum(axis=-1).argmin(axis=1)
