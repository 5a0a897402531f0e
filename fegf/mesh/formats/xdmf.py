"""XDMF files. meshio takes a single grid only, but solvers write tags and time steps as further grids."""

from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from fegf.core.arrays import Array, Indices
from fegf.errors import InputError
from fegf.mesh.formats.fields import add_cell_fields, add_node_fields
from fegf.mesh.formats.text import parse_numbers, unsupported_order, whole, xml_as_utf8
from fegf.mesh.raw import RawMesh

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


def read(data: bytes, path: Path) -> RawMesh:
    root = ElementTree.fromstring(xml_as_utf8(data))
    store = Store(root, path.parent)
    raw = RawMesh(np.zeros((0, 3)))
    nodes = np.zeros(0, dtype=int)
    points = raw.points
    for grid in (grid for domain in root.iter("Domain") for grid in _uniform_grids(domain)):
        topology = grid.find("Topology")
        geometry = grid.find("Geometry")
        # Grids of tags or results refer to the mesh before them, or repeat its points.
        if geometry is not None and not np.array_equal(
            found := store.points(geometry), points, equal_nan=True
        ):
            nodes = len(raw.points) + np.arange(len(found))
            points = found
            raw.points = np.concatenate([raw.points, points])
        if topology is None:
            continue
        first = raw.element_count
        places = []
        for kind, rows, cells in _cells(topology, whole(store.values(topology[0])).ravel()):
            if rows.size and rows.min() < 0:
                raise ValueError("a cell names a negative node")
            raw.add(kind, nodes[rows])
            places.append(cells)
        elements = first + np.argsort(np.concatenate(places))
        add_cell_fields(raw, elements, store.attributes(grid, "cell"))
        add_node_fields(raw, nodes, store.attributes(grid, "node"))
    return raw


def _uniform_grids(parent: Element) -> Iterator[Element]:
    """Every part of the mesh, at the first time only."""
    grids = parent.findall("Grid")
    for grid in grids[:1] if parent.get("CollectionType", "").lower() == "temporal" else grids:
        if grid.find("Grid") is None:
            yield grid
        else:
            yield from _uniform_grids(grid)


def _cells(topology: Element, values: Indices) -> Iterator[tuple[str, Indices, Indices]]:
    """The kind, nodes and places in the file of each type of cell."""
    name = topology.get("TopologyType") or topology.get("Type", "")
    if name.lower() == "mixed":
        yield from _mixed_cells(values)
        return
    for kind, count, names in _TYPES.values():
        if name.lower() in names.split() and int(topology.get("NodesPerElement", count)) == count:
            rows = values.reshape(-1, count) - int(topology.get("BaseOffset", 0))
            yield kind, rows, np.arange(len(rows))
            return
    raise unsupported_order(f"XDMF's topology '{name}'")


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


class Store:
    """Fetches arrays from the XML itself or from the files beside it."""

    def __init__(self, root: Element, folder: Path) -> None:
        self.root = root
        self.folder = folder

    def points(self, geometry: Element) -> Array:
        layout = (geometry.get("GeometryType") or geometry.get("Type", "XYZ")).upper()
        if layout in ("X_Y", "X_Y_Z"):
            points = np.column_stack([self.values(item).ravel() for item in geometry.findall("DataItem")])
        elif layout in ("X", "XY", "XYZ"):
            points = self.values(geometry[0]).reshape(-1, len(layout))
        else:
            raise InputError(f"XDMF's geometry '{layout}' is not supported. Export an unstructured grid.")
        return np.pad(points.astype(float), [(0, 0), (0, 3 - points.shape[1])])

    def attributes(self, grid: Element, centre: str) -> dict[str, Array]:
        return {
            attribute.get("Name", ""): self.values(attribute[0])
            for attribute in grid.findall("Attribute")
            if attribute.get("Center", "Node").lower() == centre
            and len(attribute) == 1
            and not len(attribute[0])
        }

    def values(self, item: Element) -> Array:
        if reference := item.get("Reference"):
            route = (item.text or "").strip() if reference == "XML" else reference
            item = self.root.findall("." + route.removeprefix("/Xdmf"))[0]
        text = (item.text or "").strip()
        storage = item.get("Format", "XML").upper()
        number_type = (item.get("NumberType") or item.get("DataType", "Float")).lower()
        if len(item):
            raise InputError("computed XDMF data items are not supported. Export the mesh with plain arrays.")
        if storage == "HDF":
            return self._from_hdf5(text)
        if storage == "BINARY":
            order = ">" if item.get("Endian", "").lower() == "big" else "<"
            size = 1 if "char" in number_type else item.get("Precision", "4")
            dtype = order + {"f": "f", "u": "u"}.get(number_type[0], "i") + str(size)
            values = np.fromfile(self._beside(text), dtype, offset=int(item.get("Seek", 0)))
        else:
            values = parse_numbers(text.encode(), float if number_type == "float" else int)
        count = np.prod([int(length) for length in item.get("Dimensions", str(len(values))).split()])
        if len(values) < count or (storage == "XML" and len(values) > count):
            raise ValueError("an array does not hold as many numbers as it announces")
        return values[:count]

    def _from_hdf5(self, address: str) -> Array:
        import h5py

        name, _, dataset = address.rpartition(":")
        try:
            with h5py.File(self._beside(name), "r") as file:
                return np.asarray(file[dataset][()])
        except (OSError, KeyError, RuntimeError):
            raise InputError(
                f"'{dataset}' cannot be read from '{name}', which is damaged, cut off or still being "
                "written. Copy or export both files again."
            ) from None

    def _beside(self, name: str) -> Path:
        # Some writers record the folder that they ran in.
        for file in (self.folder / name, self.folder / Path(name.replace("\\", "/")).name):
            if file.is_file():
                return file
        raise InputError(f"its data file '{name}' is missing. Keep the two files in one folder.")
