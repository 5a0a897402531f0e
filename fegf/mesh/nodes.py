"""The nodes of Lagrange spaces: their numbers, their positions and which of them coincide."""

from collections.abc import Iterable

import numpy as np

from fegf.core.arrays import EPSILON, Array, Indices
from fegf.errors import InputError, format_position, match_name
from fegf.mesh.mesh import Mesh
from fegf.mesh.topology import rank_sets


def number_nodes(mesh: Mesh, order: int) -> tuple[Array, Indices]:
    """The positions of the nodes and each cell's nodes, numbered as scikit-fem numbers its dofs.

    Arrays of order 1 are views of the mesh's own.
    """
    shape = mesh.shape
    corners = mesh.cells[:, : shape.corners]
    if order == 1:
        return mesh.points[: mesh.corner_count], corners
    if order != 2:
        raise InputError(f"the order must be 1 or 2, not {order!r:.40}.")

    # A node belongs to the edge, face or cell whose corners it lies between.
    between = shape.between
    spans = between.sum(axis=1)
    cell_nodes = np.empty((len(corners), len(between)), dtype=np.int32)
    cell_nodes[:, : shape.corners] = corners
    count = mesh.corner_count
    for span in sorted(set(spans[shape.corners :])):
        local = np.flatnonzero(spans == span)
        if span == shape.corners:
            ranks: Indices = np.arange(len(corners))[:, None]
        else:
            ranks = rank_sets(corners[:, np.nonzero(between[local])[1].reshape(-1, span)])
        cell_nodes[:, local] = count + ranks
        count += int(ranks.max(initial=-1)) + 1

    positions = np.empty((count, mesh.dimension))
    positions[: mesh.corner_count] = mesh.points[: mesh.corner_count]
    for node in range(shape.corners, len(between)):
        if mesh.order == 2:
            positions[cell_nodes[:, node]] = mesh.points[mesh.cells[:, node]]
        else:
            # A fixed order of summation gives each piece of a mesh the same bits.
            ends = np.sort(corners[:, between[node]], axis=1)
            positions[cell_nodes[:, node]] = sum(mesh.points[end] for end in ends.T) / spans[node]
    return positions, cell_nodes


def match_positions(wanted: Array, available: Array, tolerance: float) -> Indices:
    """For each wanted position the nearest available one within the tolerance, or -1."""
    if wanted.shape == available.shape and np.array_equal(wanted, available):
        return np.arange(len(wanted))
    matches = np.full(len(wanted), -1)
    asked, offered = (np.flatnonzero(np.isfinite(rows).all(axis=1)) for rows in (wanted, available))
    if len(asked) and len(offered):
        from scipy.spatial import KDTree

        # Files pad positions to three coordinates.
        width = max(wanted.shape[1], available.shape[1])
        wanted, available = (
            np.pad(rows, [(0, 0), (0, width - rows.shape[1])]) for rows in (wanted, available)
        )
        tree = KDTree(available[offered], balanced_tree=False)
        distances, nearest = tree.query(wanted[asked], distance_upper_bound=2 * tolerance + 1e-150)
        close = distances <= tolerance
        matches[asked[close]] = offered[nearest[close]]
    return matches


def periodic_images(positions: Array, axes: Iterable[str]) -> Indices:
    """For each node the node that stands for it: its image on the low sides, or else itself."""
    names = list("xyz"[: positions.shape[1]])
    images = np.arange(len(positions))
    for axis in sorted({names.index(match_name(axis, names, "periodic axis")) for axis in axes}):
        high, low = _pair_sides(positions, axis)
        across = np.arange(len(positions))
        across[high] = low
        images = across[images]
    return images


def _pair_sides(positions: Array, axis: int) -> tuple[Indices, Indices]:
    name = "xyz"[axis]
    along = positions[:, axis]
    slack = 1e-8 * np.ptp(along) + 8 * EPSILON * np.abs(along).max()
    low = np.flatnonzero(along <= along.min() + slack)
    high = np.flatnonzero(along >= along.max() - slack)
    if np.ptp(along) <= slack or len(low) == len(high) == 1 < positions.shape[1]:
        raise InputError(
            f"the mesh cannot be periodic in {name}: it has no flat side across {name} at "
            f"{format_position(positions[low[0]])}. Use a mesh with two flat, opposite sides."
        )
    on_low = positions[low]
    on_high = positions[high]
    on_low[:, axis] = on_high[:, axis] = 0
    # Text files often keep only seven digits.
    partners = match_positions(on_high, on_low, 1e-6 * np.ptp(positions, axis=0).max())
    uses = np.bincount(partners[partners >= 0], minlength=len(low))
    unpaired = np.concatenate([high[partners < 0], low[uses != 1]])
    if len(unpaired):
        raise InputError(
            f"the mesh is not periodic in {name}: the node at {format_position(positions[unpaired[0]])} "
            "has no partner on the opposite side. Mesh both sides alike, as Gmsh's Periodic does."
        )
    return high, low[partners]
