"""Refuse cells on which a solution would be wrong without any sign of it."""

import itertools
from dataclasses import replace

import numpy as np

from fegf.core.arrays import EPSILON, Array, Indices, Mask
from fegf.errors import InputError, format_position
from fegf.mesh import geometry, topology
from fegf.mesh.cracks import check_cracks
from fegf.mesh.mesh import Mesh

LARGEST_COORDINATE = 1e40
#: A cell is flat if it is thinner than this, relative to its length.
FLATNESS = 1e-12


def check_mesh(mesh: Mesh) -> None:
    """Raise InputError with the position of the first fault."""
    check_coordinates(mesh.points)
    varying = np.array([np.ptp(along) > 0 for along in mesh.points.T])
    fills_space = varying.sum() == mesh.shape.dimension
    # Cells in a plane such as z = 1 have an orientation, just as they do in z = 0.
    plain = replace(mesh, points=mesh.points[:, varying]) if fills_space and not varying.all() else mesh
    flat, tangled, positive = _inspect_cells(plain)
    _refuse(mesh, np.flatnonzero(flat), "is flat", "Remove it or mesh that part again.")
    _refuse(
        mesh,
        np.flatnonzero(tangled),
        "is tangled: it is not convex or folds over itself",
        "Check the order of its nodes, or optimise the mesh.",
    )
    if fills_space:
        _refuse(
            mesh,
            _overlapping_cells(mesh, positive),
            "overlaps its neighbour, so the mesh is tangled",
            "Smooth the mesh or mesh that part again.",
        )
    check_cracks(mesh)


def check_coordinates(points: Array) -> None:
    usable = np.abs(points) < LARGEST_COORDINATE
    if not usable.all():
        position = format_position(points[np.argmin(usable.all(axis=1))])
        raise InputError(
            f"the node at {position} has a coordinate that is NaN, infinite or beyond "
            f"{LARGEST_COORDINATE:g}. Correct it or export the mesh again."
        )


def _refuse(mesh: Mesh, cells: Indices, fault: str, remedy: str) -> None:
    if len(cells):
        centre = mesh.points[mesh.cells[cells[0], : mesh.shape.corners]].mean(axis=0)
        others = f" ({len(cells):,} such cells)" if len(cells) > 1 else ""
        raise InputError(f"the cell at {format_position(centre)} {fault}{others}. {remedy}")


def _inspect_cells(mesh: Mesh) -> tuple[Mask, Mask, Mask]:
    """Which cells are flat, which turn inside out somewhere, and which are positively oriented."""
    if mesh.dimension < mesh.shape.dimension:
        raise InputError(f"a {mesh.shape.name} needs {mesh.shape.dimension} coordinates for each node.")
    flat, tangled, positive = np.zeros((3, len(mesh.cells)), dtype=bool)
    rounding = 8 * EPSILON * np.abs(mesh.points).max()
    for run, jacobian in geometry.jacobians(
        mesh.points, mesh.cells, mesh.shape, geometry.sample_points(mesh)
    ):
        density = geometry.oriented_density(jacobian)
        mean = density.mean(axis=1, keepdims=True)
        largest = np.linalg.norm(density, axis=0).max(axis=0)
        length = np.abs(jacobian).max(axis=(0, 1, 2))
        flat[run] = largest <= (FLATNESS * length + rounding) * length ** (mesh.shape.dimension - 1)
        # The density may vanish at a node, as at a straight angle, but not change its sign.
        agreement = (density * mean).sum(axis=0)
        tangled[run] = (agreement.min(axis=0) < -1e-6 * largest**2) | (
            agreement.max(axis=0) < 1e-6 * largest**2
        )
        positive[run] = mean[0, 0] > 0
    return flat, tangled, positive


def _overlapping_cells(mesh: Mesh, positive: Mask) -> Indices:
    """Cells that lie on the same side of a facet as another. Each may have either orientation."""
    shape = mesh.shape
    keys = topology.facet_keys(mesh.cells, shape)
    reference = shape.nodes(1)
    for facet, corners in enumerate(shape.facet_nodes(1)):
        outward = reference[corners].mean(axis=0) - reference.mean(axis=0)
        tangents = reference[corners[1 : shape.dimension]] - reference[corners[0]]
        faces_out = np.linalg.det(np.vstack([outward, tangents])) > 0
        keys[facet] += positive ^ faces_out ^ _runs_backward(mesh.cells[:, corners])
    ordered = np.sort(keys, axis=None)
    repeated = ordered[~topology.run_starts(ordered)]
    return np.unique(topology.look_up(repeated, keys.ravel()) % len(mesh.cells))


def _runs_backward(facets: Indices) -> Mask:
    """An orientation of each facet that does not depend on the corner it is listed from."""
    if facets.shape[1] == 4:
        rows = np.arange(len(facets))
        lowest = facets.argmin(axis=1)
        return facets[rows, (lowest + 1) % 4] > facets[rows, lowest - 1]
    odd = np.zeros(len(facets), dtype=bool)
    for earlier, later in itertools.combinations(facets.T, 2):
        odd ^= earlier > later
    return odd
