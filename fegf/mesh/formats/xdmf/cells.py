"""The cells of an XDMF topology."""

from collections.abc import Iterator
from xml.etree.ElementTree import Element

import numpy as np

from fegf.core.arrays import Indices
from fegf.mesh.formats.text import unsupported_order, whole
from fegf.mesh.formats.xdmf.arrays import read_array
from fegf.mesh.formats.xdmf.document import Document

#: By XDMF's number for the type: the kind, the node count and the names in use.
_TYPES = {
    1: ("vertex", 1, "polyvertex"),
    2: ("line", 2, "polyline"),
    4: ("triangle", 3, "triangle"),
    5: ("quadrilateral", 4, "quadrilateral"),
    6: ("tetrahedron", 4, "tetrahedron"),
    7: ("pyramid", 5, "pyramid"),
    8: ("wedge", 6, "wedge"),
    9: ("hexahedron", 8, "hexahedron"),
    34: ("line", 3, "edge_3"),
    35: ("quadrilateral", 9, "quadrilateral_9 quad_9"),
    36: ("triangle", 6, "triangle_6 tri_6"),
    37: ("quadrilateral", 8, "quadrilateral_8 quad_8"),
    38: ("tetrahedron", 10, "tetrahedron_10 tet_10"),
    39: ("pyramid", 13, "pyramid_13"),
    40: ("wedge", 15, "wedge_15"),
    41: ("wedge", 18, "wedge_18"),
    48: ("hexahedron", 20, "hexahedron_20 hex_20"),
    50: ("hexahedron", 27, "hexahedron_27 hex_27"),
}


def read_cells(document: Document, topology: Element) -> list[tuple[str, Indices, Indices]]:
    """For each type of cell: its kind, the nodes in VTK's order, and the cells' places in the file."""
    name = topology.get("TopologyType") or topology.get("Type", "")
    if name.lower() == "mixed":
        return list(_mixed_cells(_numbers(document, topology)))
    for kind, count, names in _TYPES.values():
        if name.lower() in names.split() and int(topology.get("NodesPerElement", count)) == count:
            rows = _numbers(document, topology).reshape(-1, count) - int(topology.get("BaseOffset", 0))
            return [(kind, rows, np.arange(len(rows)))]
    raise unsupported_order(f"XDMF's topology '{name}'")


def _numbers(document: Document, topology: Element) -> Indices:
    return whole(read_array(document, document.children(topology, "DataItem")[0])).ravel()


def _mixed_cells(values: Indices) -> Iterator[tuple[str, Indices, Indices]]:
    found: dict[int, list[tuple[int, int]]] = {}
    position = 0
    place = 0
    plain = np.ascontiguousarray(values).data
    while position < len(values):
        number = plain[position]
        # Chains of points or lines state their length.
        if number not in _TYPES or (number <= 2 and plain[position + 1] != number):
            raise unsupported_order(f"XDMF's cell type {number}")
        position += 2 if number <= 2 else 1
        found.setdefault(number, []).append((position, place))
        position = position + _TYPES[number][1]
        place = place + 1
    for number, pairs in found.items():
        kind, count, _ = _TYPES[number]
        starts, places = np.transpose(pairs)
        yield kind, values[starts[:, None] + np.arange(count)], places
