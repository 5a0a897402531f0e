"""One mesh from the grids of an XDMF file: its parts, its submeshes and its tags."""

from dataclasses import dataclass, field
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np
from scipy.sparse import csr_array

from fegf.core.arrays import Array, Indices
from fegf.errors import InputError
from fegf.mesh.formats.fields import NODE_TAG_NAMES, add_cell_fields, add_node_fields
from fegf.mesh.formats.xdmf.arrays import read_attribute, read_points
from fegf.mesh.formats.xdmf.cells import read_cells
from fegf.mesh.formats.xdmf.document import Document
from fegf.mesh.formats.xdmf.grids import Leaf, attributes, leaves
from fegf.mesh.raw import Group, RawMesh


@dataclass
class _Body:
    """A geometry, with the first grid that put cells on it."""

    #: The row of each of its points in the whole mesh.
    nodes: Indices
    leaf: Leaf
    elements: Indices = field(default_factory=lambda: np.zeros(0, dtype=int))
    #: As that grid lists them.
    cells: list[Indices] = field(default_factory=list)


def read(data: bytes, path: Path) -> RawMesh:
    document = Document(data, path)
    builder = _Builder(document)
    for leaf in leaves(document, first_step_only=True):
        builder.add(leaf)
    return builder.finish()


class _Builder:
    def __init__(self, document: Document) -> None:
        self.document = document
        self.raw = RawMesh(np.zeros((0, 3)))
        self.bodies: dict[Element, _Body] = {}
        #: The elements that were made of each topology on each geometry.
        self.elements: dict[tuple[Element, Element], Indices] = {}
        #: Grids of results, which repeat another grid's cells.
        self.repeats: list[tuple[Element, Indices]] = []

    def add(self, leaf: Leaf) -> None:
        # A grid that names no geometry is on the one before it.
        geometries = self.document.children(leaf.grid, "Geometry") or list(self.bodies)[-1:]
        topologies = self.document.children(leaf.grid, "Topology")
        for geometry in geometries:
            if geometry not in self.bodies:
                self.bodies[geometry] = _Body(self._add_points(read_points(self.document, geometry)), leaf)
        if not topologies:
            return
        if not geometries:
            raise InputError("a grid has cells but no <Geometry>. Write the mesh before its tags and fields.")
        topology = topologies[0]
        if (topology, geometries[0]) in self.elements:
            self.repeats.append((leaf.grid, self.elements[topology, geometries[0]]))
            return
        blocks = read_cells(self.document, topology)
        geometry = self._meant(geometries, [rows for _, rows, _ in blocks])
        body = self.bodies[geometry]
        elements = self._add_cells(blocks, body.nodes)
        self.elements[topology, geometry] = elements
        if not body.cells:
            body.elements = elements
            body.cells = [rows for _, rows, _ in blocks]
        add_cell_fields(self.raw, elements, self._arrays(attributes(self.document, leaf.grid, "cell")))
        on_nodes = attributes(self.document, leaf.grid, "node")
        tags = {name: on_nodes[name] for name in NODE_TAG_NAMES if name in on_nodes}
        add_node_fields(self.raw, body.nodes, self._arrays(tags))

    def finish(self) -> RawMesh:
        tagged = np.concatenate([np.zeros(0, dtype=int), *(group.members for group in self.raw.groups)])
        tagged_dimensions = {
            block.dimension for block in self.raw.blocks if np.isin(block.elements, tagged).any()
        }
        # Results that happen to be whole numbers must not mix with real tags, or with each other.
        if self.raw.dimension not in tagged_dimensions:
            known = len(self.raw.groups)
            for grid, elements in self.repeats:
                if len(self.raw.groups) == known:
                    add_cell_fields(self.raw, elements, self._arrays(attributes(self.document, grid, "cell")))
        self._name_submeshes()
        return self.raw

    def _add_points(self, points: Array) -> Indices:
        """Their rows. A point of an earlier grid is used again, which joins the parts of a mesh.

        Points that one grid lists twice stay apart, so that a slit is noticed.
        """
        known = self.raw.points
        if np.array_equal(points, known, equal_nan=True):
            return np.arange(len(points))
        rows = np.full(len(points), len(known))
        if len(known):
            both = np.concatenate([known, points])
            _, first, which = np.unique(both, axis=0, return_index=True, return_inverse=True)
            rows = first[which.ravel()[len(known) :]]
        is_new = rows >= len(known)
        rows[is_new] = len(known) + np.arange(is_new.sum())
        self.raw.points = np.concatenate([known, points[is_new]])
        return rows

    def _add_cells(self, blocks: list[tuple[str, Indices, Indices]], nodes: Indices) -> Indices:
        """Their running numbers, in the file's order."""
        first = self.raw.element_count
        for kind, rows, _ in blocks:
            if rows.size and rows.min() < 0:
                raise ValueError("a cell names a negative node")
            self.raw.add(kind, nodes[rows])
        return first + np.argsort(np.concatenate([places for _, _, places in blocks]))

    def _meant(self, geometries: list[Element], tagged: list[Indices]) -> Element:
        """DOLFINx's tags include every geometry of the file. Theirs is the latest whose cells they fit."""
        if len(geometries) == 1:
            return geometries[0]
        for geometry in reversed(geometries):
            if all(_lie_in(rows, self.bodies[geometry].cells) for rows in tagged):
                return geometry
        raise InputError("a grid includes several geometries, and fits none. Make its include name one.")

    def _arrays(self, named: dict[str, Element]) -> dict[str, Array]:
        arrays = {}
        for name, attribute in named.items():
            try:
                arrays[name] = read_attribute(self.document, attribute)
            except (InputError, ValueError, LookupError) as error:
                is_plain = len(attribute) == 1 and not len(attribute[0])
                if is_plain:
                    raise
                self.raw.notices.append(f"its array '{name}' was left out: {error}")
        return arrays

    def _name_submeshes(self) -> None:
        """A grid that lies within a larger one is a region or boundary of it, under the grid's name."""
        meshes: dict[Element, list[_Body]] = {}
        for body in self.bodies.values():
            if body.cells:
                meshes.setdefault(body.leaf.lineage[0], []).append(body)
        if len(meshes) < 2:
            return
        nodes = {
            grid: frozenset(np.concatenate([body.nodes for body in bodies]).tolist())
            for grid, bodies in meshes.items()
        }
        separate = {}
        for grid, bodies in meshes.items():
            if not any(nodes[grid] < others for others in nodes.values()):
                separate[nodes[grid]] = grid.get("Name", "unnamed")
            elif name := grid.get("Name"):
                self.raw.groups.append(Group(np.concatenate([body.elements for body in bodies]), name))
        if len(separate) > 1:
            self.raw.notices.append(
                f"its meshes {', '.join(map(repr, separate.values()))} were read as one, and joined where "
                "their nodes coincide. To use only one, write it to a file of its own."
            )


def _lie_in(elements: Indices, blocks: list[Indices]) -> bool:
    """Whether each element has all its nodes in one cell. The product counts the nodes that two share."""
    is_inside = np.zeros(len(elements), dtype=bool)
    for cells in blocks:
        size = 1 + max(elements.max(initial=0), cells.max(initial=0))
        shared = (_incidence(elements, size) @ _incidence(cells, size).T).tocoo()
        is_inside[shared.row[shared.data >= elements.shape[1]]] = True
    return bool(is_inside.all())


def _incidence(rows: Indices, size: int) -> csr_array:
    starts = rows.shape[1] * np.arange(len(rows) + 1)
    return csr_array((np.ones(rows.size, dtype=int), rows.ravel(), starts), shape=(len(rows), size))
