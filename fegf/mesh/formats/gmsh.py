"""Gmsh's formats 2.2 and 4.1, text and binary.

meshio keeps one physical group for each element, confuses equal numbers of different dimensions
and fails on untagged entities, so the file is read here.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fegf.core.arrays import Array, Indices
from fegf.errors import InputError
from fegf.mesh.formats.fields import add_cell_fields
from fegf.mesh.formats.gmsh_omissions import notice_missing_domain
from fegf.mesh.formats.gmsh_sections import Numbers, Sections
from fegf.mesh.formats.text import decode, unsupported_order
from fegf.mesh.orderings import BETWEEN, CORNERS
from fegf.mesh.raw import Group, Labels, RawMesh, groups_by_number

#: The kind and node count of Gmsh's element types 1 to 19.
_TYPES = dict(
    enumerate(
        zip(
            ["line", "triangle", "quadrilateral", "tetrahedron", "hexahedron", "wedge", "pyramid"] * 2
            + ["vertex", "quadrilateral", "hexahedron", "wedge", "pyramid"],
            [2, 3, 4, 4, 8, 6, 5, 3, 6, 9, 10, 27, 18, 14, 1, 8, 20, 15, 13],
            strict=True,
        ),
        start=1,
    )
)
#: As `orderings.BETWEEN`, where Gmsh differs.
_BETWEEN = {
    "tetrahedron": "01 12 02 03 23 13",
    "hexahedron": "01 03 04 12 15 23 26 37 45 47 56 67 0123 0145 0347 1256 2367 4567 01234567",
    "wedge": "01 02 03 12 14 25 34 35 45 0134 0235 1245",
    "pyramid": "01 03 04 12 14 23 24 34 0123",
}


@dataclass
class _Batch:
    """Elements of one type. Each is in all groups of its row of `physical`, where 0 means none."""

    type_number: int
    labels: Indices
    nodes: Indices
    entities: Indices
    physical: Indices


def read(data: bytes, path: Path) -> RawMesh:
    sections = Sections(data)
    node_sections = sections["Nodes"] or sections["ParametricNodes"]
    if not sections["Nodes"] and node_sections:
        raise InputError("parametric nodes need Gmsh's format 4.1. Save it so, or without parameters.")
    if not node_sections or not sections["Elements"]:
        raise InputError(
            "the file has no cells: it is cut off, or was saved before meshing. Export it again."
        )
    modern = sections.version > 4
    read_nodes = _nodes_4 if modern else _nodes_2
    parts = [part for body in node_sections for part in read_nodes(sections, body)]
    raw = RawMesh(np.concatenate([np.zeros((0, 3)), *(points for _, points in parts)]))
    nodes = Labels(np.concatenate([np.zeros(0, dtype=int), *(labels for labels, _ in parts)]), "node")

    entities = _entities(sections) if modern else {}
    batches = [
        batch
        for body in sections["Elements"]
        for batch in (_elements_4(sections, body, entities) if modern else _elements_2(sections, body))
        if len(batch.labels)
    ]
    for batch in batches:
        kind, count = _TYPES[batch.type_number]
        raw.add(kind, nodes[batch.nodes[:, _vtk_order(kind)[:count]]])
    names = _names(sections)
    _add_groups(raw, batches, names)
    _add_skfem_names(raw, batches, sections)
    has_groups = any(batch.physical.any() for batch in batches)
    stated_dimension = max((dimension for dimension, _ in entities or names), default=0)
    notice_missing_domain(raw, stated_dimension, must_guess=has_groups and not modern)
    return raw


def _type(number: int) -> tuple[str, int]:
    if number not in _TYPES:
        raise unsupported_order(f"Gmsh's element type {number}")
    return _TYPES[number]


def _vtk_order(kind: str) -> list[int]:
    corners = len(CORNERS[kind])
    theirs = _BETWEEN.get(kind, BETWEEN[kind]).split()
    return [*range(corners), *(corners + theirs.index(word) for word in BETWEEN[kind].split())]


def _nodes_2(sections: Sections, body: bytes) -> Iterator[tuple[Indices, Array]]:
    count, _, rest = body.lstrip().partition(b"\n")
    numbers = sections.numbers(rest)
    yield numbers.labelled_rows(int(count), 3)
    numbers.finish()


def _nodes_4(sections: Sections, body: bytes) -> Iterator[tuple[Indices, Array]]:
    numbers = sections.numbers(body)
    for _ in range(numbers.integers(4, "size")[0]):
        dimension, _, parametric = numbers.integers(3, "int")
        count = numbers.integers(1, "size")[0]
        width = 3 + (dimension if parametric else 0)
        yield numbers.take(count, "size"), numbers.take(count * width, "real").reshape(count, width)[:, :3]
    numbers.finish()


def _elements_2(sections: Sections, body: bytes) -> Iterator[_Batch]:
    count, _, rest = body.lstrip().partition(b"\n")
    values = sections.numbers(rest, int).rest()
    # A row is a label, in text the type and the number of tags, then the tags and the nodes.
    lead = 1 if sections.binary else 3
    starts: dict[tuple[int, int], list[int]] = {}
    position = 0
    plain = values.data
    while position < len(values):
        if sections.binary:
            number, repeats, tags = plain[position : position + 3]
            position += 3
        else:
            number = plain[position + 1]
            repeats = 1
            tags = plain[position + 2]
        width = lead + tags + _type(number)[1]
        end = position + repeats * width
        if tags < 0 or not position <= end <= len(values):
            raise ValueError("an element is incomplete")
        starts.setdefault((number, tags), []).extend(range(position, end, width))
        position = end
    if sum(map(len, starts.values())) != int(count):
        raise ValueError("$Elements does not hold as many elements as it announces")
    for (number, tags), places in starts.items():
        rows = values[np.array(places, dtype=int)[:, None] + np.arange(lead + tags + _type(number)[1])]
        given = np.pad(rows[:, lead : lead + tags], [(0, 0), (0, 2)])
        yield _Batch(number, rows[:, 0], rows[:, lead + tags :], given[:, 1], given[:, :1])


def _elements_4(
    sections: Sections, body: bytes, entities: dict[tuple[int, int], list[int]]
) -> Iterator[_Batch]:
    numbers = sections.numbers(body, int)
    for _ in range(numbers.integers(4, "size")[0]):
        dimension, entity, number = numbers.integers(3, "int")
        count = numbers.integers(1, "size")[0]
        width = 1 + _type(number)[1]
        rows = numbers.take(count * width, "size").reshape(count, width)
        physical = np.tile(np.array(entities.get((dimension, entity), []), dtype=int), (count, 1))
        yield _Batch(number, rows[:, 0], rows[:, 1:], np.full(count, entity), physical)
    numbers.finish()


def _entities(sections: Sections) -> dict[tuple[int, int], list[int]]:
    """The physical groups of each entity, by its dimension and number."""
    entities = {}
    for body in sections["Entities"]:
        entities.update(_entity_list(sections.numbers(body), partitioned=False))
    for body in sections["PartitionedEntities"]:
        numbers = sections.numbers(body)
        _, ghosts = numbers.integers(2, "size")
        numbers.take(2 * ghosts, "int")
        entities.update(_entity_list(numbers, partitioned=True))
    return entities


def _entity_list(numbers: Numbers, partitioned: bool) -> dict[tuple[int, int], list[int]]:
    entities = {}
    for dimension, count in enumerate(numbers.integers(4, "size")):
        for _ in range(count):
            entity = numbers.integers(1, "int")[0]
            parent_dimension = dimension
            if partitioned:
                parent_dimension, _ = numbers.integers(2, "int")
                numbers.counted()
            numbers.take(6 if dimension else 3, "real")
            physical = numbers.counted()
            # A seam between partitions repeats the groups of the part that it runs through.
            entities[dimension, entity] = physical if parent_dimension == dimension else []
            if dimension:
                numbers.counted()
    return entities


def _names(sections: Sections) -> dict[tuple[int, int], str]:
    lines = re.findall(rb"(?m)^[ \t]*(\d)[ \t]+-?(\d+)[ \t]+(.*)$", b"".join(sections["PhysicalNames"]))
    return {
        (int(dimension), int(number)): decode(name).strip().strip('"').strip()
        for dimension, number, name in lines
    }


def _add_groups(raw: RawMesh, batches: list[_Batch], names: dict[tuple[int, int], str]) -> None:
    """The physical groups or, in a file without any, the entities of the cells and their sides."""
    has_groups = any(batch.physical.any() for batch in batches)
    top = raw.dimension
    members: dict[tuple[int, int], list[Indices]] = {}
    for batch, block in zip(batches, raw.blocks, strict=True):
        if has_groups or block.dimension >= top - 1:
            # A negative number only turns the orientation round.
            for numbers in np.abs(batch.physical.T if has_groups else batch.entities[None]):
                for group in groups_by_number(block.elements, numbers):
                    members.setdefault((block.dimension, group.number or 0), []).append(group.members)
    if names and not has_groups:
        raw.notices.append(
            "the file names physical groups but puts no element in them. "
            "Save it in format 4.1, or without Mesh.SaveAll."
        )
    for (dimension, number), parts in sorted(members.items()):
        if number:
            name = names.get((dimension, number), "") if has_groups else ""
            raw.groups.append(Group(np.concatenate(parts), name, number))


def _add_skfem_names(raw: RawMesh, batches: list[_Batch], sections: Sections) -> None:
    for body in sections["ElementData"]:
        if header := re.match(rb'\s*1\s+"(skfem:.*)"\s+1\s+\S+\s+3\s+\d+\s+1\s+(\d+)[ \t\r]*\n', body):
            labels, values = sections.numbers(body[header.end() :]).labelled_rows(int(header[2]), 1)
            elements = Labels(np.concatenate([batch.labels for batch in batches]), "element")[labels]
            add_cell_fields(raw, elements, {decode(header[1]): values})
