"""Turn a file's groups into the regions, boundaries and node sets of the cleaned mesh."""

import numpy as np

from fegf.core.arrays import Indices
from fegf.errors import format_position
from fegf.mesh import splitting, topology
from fegf.mesh.mesh import Mesh
from fegf.mesh.raw import Block, Group, RawMesh


class Offspring:
    """What became of each element of the file: no row of `values`, one or several."""

    def __init__(self, elements: Indices, values: Indices) -> None:
        order = np.argsort(elements, kind="stable")
        self.elements = elements[order]
        self.values = values[order]

    def of(self, elements: Indices) -> Indices:
        starts = np.searchsorted(self.elements, elements)
        counts = np.searchsorted(self.elements, elements, side="right") - starts
        return self.values[np.repeat(starts - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())]


def attach_names(mesh: Mesh, raw: RawMesh, cells: Offspring, new_node: Indices) -> None:
    """Fill the mesh's empty tables. `new_node` leads from the file's nodes to corners, or to -1."""
    regions = [(group, cells.of(group.members)) for group in raw.groups]
    for name, members in _gather(regions, mesh.region_numbers, "region").items():
        mesh.regions[name] = _distinct(members)

    facets = _find_facets(mesh, raw, new_node)
    boundaries = [(group, facets.of(group.members)) for group in raw.groups]
    for name, places in _gather(boundaries, mesh.boundary_numbers, "boundary").items():
        mesh.boundaries[name] = topology.facet_rows(np.unique(places), len(mesh.cells))

    edges = _find_edges(mesh, raw, new_node)
    for label, is_curve in [("curve", True), ("point", False)]:
        found = [(group, edges.of(group.members)) for group in raw.groups]
        found = [(group, pairs[(pairs[:, 0] != pairs[:, 1]) == is_curve]) for group, pairs in found]
        for name, pairs in _gather(found, mesh.boundary_numbers, label).items():
            _extend_node_set(mesh, name, pairs.ravel())
            mesh.node_set_edges.setdefault(name, pairs if is_curve else pairs[:0])

    node_sets = [(group, new_node[group.members]) for group in raw.node_groups]
    node_sets = [(group, nodes[nodes >= 0]) for group, nodes in node_sets]
    for name, nodes in _gather(node_sets, mesh.boundary_numbers, "nodes").items():
        _extend_node_set(mesh, name, nodes)
        covered = _covered_facets(mesh, nodes)
        if len(covered):
            mesh.boundaries.setdefault(name, covered)


def _gather(found: list[tuple[Group, Indices]], numbers: dict[str, str], label: str) -> dict[str, Indices]:
    """Members by name. A bare number that already means something else gets the label before it."""
    found = [(group, members) for group, members in found if len(members)]
    taken = {*numbers, *(group.name for group, _ in found)}
    parts: dict[str, list[Indices]] = {}
    for group, members in found:
        number = str(group.number)
        name = group.name or (f"{label} {number}" if number in taken else number)
        parts.setdefault(name, []).append(members)
        if group.number is not None:
            numbers.setdefault(number, name)
    return {name: np.concatenate(members) for name, members in parts.items()}


def _distinct(numbers: Indices) -> Indices:
    ordered = np.sort(numbers).astype(np.int32)
    return ordered[topology.run_starts(ordered)]


def _find_facets(mesh: Mesh, raw: RawMesh, new_node: Indices) -> Offspring:
    """The places in `facet_keys` of the elements that are one dimension below the cells."""
    sides = [
        Block(block.kind, block.corners, block.elements)
        for block in raw.blocks
        if block.dimension == mesh.shape.dimension - 1
    ]
    if not sides:
        return Offspring(np.zeros(0, dtype=int), np.zeros(0, dtype=int))
    if mesh.shape.simplex:
        sides = [splitting.split(block) for block in sides]
    keys = np.concatenate([topology.set_keys(new_node[block.nodes]) for block in sides])
    places = topology.look_up(keys, topology.facet_keys(mesh.cells, mesh.shape).ravel())
    # Points that merely helped to draw the geometry are not worth a notice.
    if mesh.shape.dimension > 1:
        collapsed = np.concatenate([splitting.has_repeats(block.nodes) for block in sides])
        first_nodes = np.concatenate([block.nodes[:, 0] for block in sides])
        _report_strays(raw, first_nodes[(places < 0) & ~collapsed], mesh.shape.dimension - 1)
    elements = np.concatenate([block.elements for block in sides])
    return Offspring(elements[places >= 0], places[places >= 0])


def _find_edges(mesh: Mesh, raw: RawMesh, new_node: Indices) -> Offspring:
    """The end corners of elements of still lower dimension. A point is both of its own ends."""
    lower = [block for block in raw.blocks if block.dimension < mesh.shape.dimension - 1]
    ends = np.concatenate([np.zeros((0, 2), dtype=int), *(block.corners[:, [0, -1]] for block in lower)])
    elements = np.concatenate([np.zeros(0, dtype=int), *(block.elements for block in lower)])
    attached = (new_node[ends] >= 0).all(axis=1)
    _report_strays(raw, ends[~attached & (ends[:, 0] != ends[:, 1]), 0], 1)
    return Offspring(elements[attached], new_node[ends[attached]])


def _report_strays(raw: RawMesh, nodes: Indices, dimension: int) -> None:
    if len(nodes):
        raw.notices.append(
            f"{len(nodes):,} {'line' if dimension == 1 else 'surface'} elements are no side of any cell and "
            f"were left out, the first at {format_position(raw.points[nodes[0]])}. If they belong to the "
            "domain, mesh what they bound or embed them."
        )


def _extend_node_set(mesh: Mesh, name: str, nodes: Indices) -> None:
    mesh.node_sets[name] = _distinct(np.concatenate([mesh.node_sets.get(name, nodes[:0]), nodes]))


def _covered_facets(mesh: Mesh, nodes: Indices) -> Indices:
    inside = np.zeros(mesh.corner_count, dtype=bool)
    inside[nodes] = True
    return mesh.outer_facets[inside[mesh.facet_nodes(mesh.outer_facets)].all(axis=1)]
