"""Find cells that touch without being joined: hanging nodes and doubled nodes.

Either fault leaves facets with a cell on one side only that lie on top of each other. The solver
would take them for an insulated wall.
"""

from typing import NoReturn

import numpy as np

from fegf.core.arrays import Array, Indices
from fegf.errors import InputError, format_position
from fegf.mesh import geometry
from fegf.mesh.mesh import Mesh
from fegf.mesh.shapes import Shape

#: A gap narrower than this, relative to the thickness of the cells beside it, is no gap.
NARROWEST_GAP = 1e-4
NEIGHBOURS = 8
#: Up to here, comparing all pairs is quicker than importing a k-d tree.
FEW_PAIRS = 4_000_000


def check_cracks(mesh: Mesh) -> None:
    facets = mesh.outer_facets
    if not len(facets):
        return
    probes = mesh.facet_nodes(facets, mesh.order)
    sizes = geometry.measures(mesh.points, mesh.cells[facets[:, 0]], mesh.shape)
    gaps = NARROWEST_GAP * sizes / np.maximum(geometry.facet_measures(mesh, facets), np.finfo(float).tiny)
    centres = _centres(mesh, probes, mesh.shape.facet)

    if mesh.shape.dimension == 1:
        # The free end of a curve can touch another curve anywhere.
        targets = mesh.cells
        shape = mesh.shape
        probe, target = _nearest_pairs(centres, _centres(mesh, targets, shape))
        distinct = target != facets[probe, 0]
    else:
        targets = probes
        shape = mesh.shape.facet
        target, probe = _nearest_pairs(centres, centres)
        distinct = target != probe
        gaps = np.minimum(gaps, NARROWEST_GAP * sizes ** (1 / mesh.shape.dimension))

    middles = _centres(mesh, targets, shape)
    radii = np.linalg.norm(mesh.points[targets] - middles[:, None], axis=-1).max(axis=1)
    near = distinct & (
        np.linalg.norm(centres[probe] - middles[target], axis=1) <= radii[target] + gaps[probe]
    )
    probe = probe[near]
    target = target[near]
    for start in range(0, len(probe), 2**15):
        these = probe[start : start + 2**15]
        those = target[start : start + 2**15]
        distances = _distances(centres[these], mesh.points[targets[those]], shape, mesh.order)
        allowed = gaps[these] if shape is mesh.shape else np.minimum(gaps[these], gaps[those])
        for pair in np.flatnonzero(distances <= allowed)[:1]:
            corners = probes[these[pair], : mesh.shape.facet.corners]
            _refuse(mesh.points, corners, targets[those[pair], : shape.corners], allowed[pair])


def _centres(mesh: Mesh, nodes: Indices, shape: Shape) -> Array:
    weights = shape.tabulate(mesh.order, shape.nodes(1).mean(axis=0, keepdims=True))[0, 0]
    return weights @ mesh.points[nodes]


def _nearest_pairs(points: Array, others: Array) -> tuple[Indices, Indices]:
    """Each point's number, repeated, beside the numbers of the others that are nearest to it."""
    count = min(NEIGHBOURS, len(others))
    if len(points) * len(others) <= FEW_PAIRS:
        squares = sum((mine[:, None] - theirs) ** 2 for mine, theirs in zip(points.T, others.T, strict=True))
        nearest = np.argpartition(squares, count - 1, axis=1)[:, :count]
    else:
        from scipy.spatial import KDTree

        nearest = KDTree(others, balanced_tree=False).query(points, count)[1]
    return np.repeat(np.arange(len(points)), count), np.ravel(nearest)


def _distances(points: Array, nodes: Array, shape: Shape, order: int) -> Array:
    """From each point to a near point of its own patch, by projected Gauss-Newton steps."""
    nodes = nodes - points[:, None]
    at = np.tile(shape.nodes(1).mean(axis=0), (len(points), 1))
    for _ in range(1 if shape.simplex and order == 1 else 4):
        mapped = shape.tabulate(order, at) @ nodes
        offsets = mapped[:, 0, :, None]
        tangents = mapped[:, 1:]
        metric = tangents @ tangents.transpose(0, 2, 1)
        # The shift keeps a patch with a vanishing tangent solvable.
        metric += np.eye(shape.dimension) * (1e-14 * metric + np.finfo(float).tiny)
        at = (at - np.linalg.solve(metric, tangents @ offsets)[..., 0]).clip(0, 1)
        if shape.simplex:
            at /= np.maximum(at.sum(axis=1, keepdims=True), 1)
    return np.linalg.norm((shape.tabulate(order, at)[:, :1] @ nodes)[:, 0], axis=1)


def _refuse(points: Array, corners: Indices, others: Indices, gap: float) -> NoReturn:
    unshared = np.setdiff1d(corners, others)
    distances = np.linalg.norm(points[unshared, None] - points[others], axis=-1).min(axis=1)
    if len(unshared) and distances.max() <= 2 * gap:
        raise InputError(
            f"doubled nodes at {format_position(points[unshared[0]])} cut the domain: the cells there touch "
            "but are not joined. Merge the nodes (Coherence or BooleanFragments in Gmsh, Clean to Grid in "
            "ParaView), or give a slit that is meant some width."
        )
    loose = unshared[distances > 2 * gap] if len(unshared) else corners
    inmost = loose[np.linalg.norm(points[loose] - points[others].mean(axis=0), axis=1).argmin()]
    raise InputError(
        f"hanging node at {format_position(points[inmost])}: the cells there touch but their sides do not "
        "match. Make a conforming mesh, in which neighbours share whole edges and faces."
    )
