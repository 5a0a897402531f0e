"""Uniform refinement, which halves every edge."""

from dataclasses import replace

import numpy as np

from fegf.core.arrays import Array, Indices
from fegf.errors import InputError
from fegf.mesh.limits import require_room
from fegf.mesh.mesh import Mesh
from fegf.mesh.nodes import number_nodes
from fegf.mesh.shapes import Shape
from fegf.mesh.topology import look_up, set_keys

#: The three ways to cut the octahedron inside a tetrahedron: a diagonal, and the ring around it.
_OCTAHEDRON = [((6, 8), (4, 7, 9, 5)), ((5, 7), (4, 6, 9, 8)), ((4, 9), (5, 6, 7, 8))]


def refine(mesh: Mesh, times: int) -> Mesh:
    """Halve every edge `times` times. Names are kept, and curved cells keep their exact shape."""
    if isinstance(times, bool) or not isinstance(times, int | np.integer) or times < 0:
        raise InputError(f"refine must be a whole number, 0 or more, not {times!r:.40}.")
    if times:
        growth = 2 ** (mesh.shape.dimension * min(int(times), 64))
        require_room(len(mesh.cells) * growth, "the refined mesh", "Refine fewer times.")
    for _ in range(times):
        mesh = _halve(mesh)
    return mesh


def _halve(mesh: Mesh) -> Mesh:
    shape = mesh.shape
    patterns = _patterns(mesh.shape)
    positions, nodes = number_nodes(mesh, 2)
    choices = np.zeros(len(nodes), dtype=int)
    if len(patterns) > 1:
        # The shortest diagonal keeps the tetrahedra from growing thinner.
        diagonals = [positions[nodes[:, start]] - positions[nodes[:, end]] for (start, end), _ in _OCTAHEDRON]
        choices = np.linalg.norm(diagonals, axis=-1).argmin(axis=0)
    brood = patterns.shape[1]
    children = np.empty((len(nodes), brood, shape.corners), dtype=np.int32)
    for choice, pattern in enumerate(patterns):
        children[choices == choice] = nodes[choices == choice][:, pattern]

    offsets = np.arange(brood, dtype=np.int32)
    fine = Mesh(
        positions,
        children.reshape(-1, shape.corners),
        shape,
        {name: _child_facets(facets, shape, patterns, choices) for name, facets in mesh.boundaries.items()},
        {name: (cells[:, None] * brood + offsets).ravel() for name, cells in mesh.regions.items()},
        boundary_numbers=dict(mesh.boundary_numbers),
        region_numbers=dict(mesh.region_numbers),
    )
    for name in mesh.node_sets:
        _refine_node_set(name, mesh, nodes, fine)
    return fine if mesh.order == 1 else _bend(fine, mesh.points[mesh.cells], patterns, choices)


def _patterns(shape: Shape) -> Indices:
    """The children's corners among the parent's second-order nodes, as [choice, child, corner]."""
    corners = shape.nodes(1)
    halfway = (corners[:, None] + corners) / 2
    outer = np.abs(halfway[:, :, None] - shape.nodes(2)).sum(axis=-1).argmin(axis=-1).tolist()
    if shape.name == "tetrahedron":
        inner = [[[*diagonal, ring[k - 1], ring[k]] for k in range(4)] for diagonal, ring in _OCTAHEDRON]
        return np.array([outer + four for four in inner])
    return np.array([[*outer, [4, 5, 3]] if shape.name == "triangle" else outer])


def _child_facets(facets: Indices, shape: Shape, patterns: Indices, choices: Indices) -> Indices:
    corners = patterns[:, :, shape.facet_nodes(1)]
    # [choice, parent's facet, child, child's facet]
    lies_on = np.stack([np.isin(corners, side).all(axis=-1) for side in shape.facet_nodes(2)], axis=1)
    rows, child, facet = np.nonzero(lies_on[choices[facets[:, 0]], facets[:, 1]])
    return np.column_stack([facets[rows, 0] * patterns.shape[1] + child, facet]).astype(np.int32)


def _refine_node_set(name: str, mesh: Mesh, nodes: Indices, fine: Mesh) -> None:
    """Add the new nodes on the set's curves, or else on its facets, or else between its nodes."""
    shape = mesh.shape
    members = mesh.node_sets[name]
    if name in mesh.node_set_edges:
        pairs = mesh.node_set_edges[name]
        edges = shape.edges
        near = nodes[np.isin(nodes[:, : shape.corners], pairs).any(axis=1)]
        places = look_up(set_keys(pairs), set_keys(near[:, edges]).ravel())
        added = near[:, shape.corners : shape.corners + len(edges)].ravel()[places[places >= 0]]
        halves = [np.column_stack([ends, added]) for ends in pairs[places >= 0].T]
        fine.node_set_edges[name] = np.concatenate(halves)
    elif len(members) < mesh.corner_count and not len(mesh.boundary(name)[1]) and name in fine.boundaries:
        added = fine.facet_nodes(fine.boundaries[name]).ravel()
    else:
        outside = ~np.isin(nodes[:, : shape.corners], members)
        added = nodes[~(outside @ shape.between.T)]
    fine.node_sets[name] = np.union1d(members, added).astype(np.int32)


def _bend(fine: Mesh, parents: Array, patterns: Indices, choices: Indices) -> Mesh:
    """Put the children's further nodes where their parents' maps take them."""
    shape = fine.shape
    positions, nodes = number_nodes(fine, 2)
    by_parent = nodes[:, shape.corners :].reshape(len(parents), -1)
    in_child = shape.tabulate(1, shape.nodes(2)[shape.corners :])[:, 0]
    for choice, pattern in enumerate(patterns):
        in_parent = (in_child @ shape.nodes(2)[pattern]).reshape(-1, shape.dimension)
        positions[by_parent[choices == choice]] = (
            shape.tabulate(2, in_parent)[:, 0] @ parents[choices == choice]
        )
    return replace(fine, points=positions, cells=nodes)
