"""Legacy and XML VTK files, through VTK's own readers: meshio drops pieces and whole kinds of cells."""

import io
import re
import subprocess
import sys
from pathlib import Path

import numpy as np

from fegf.core.arrays import Array, Indices
from fegf.errors import InputError
from fegf.mesh.formats.fields import add_cell_fields, add_node_fields
from fegf.mesh.formats.text import decode, unsupported_order, xml_as_utf8
from fegf.mesh.raw import RawMesh

#: For each kind, VTK's cell types and the node counts that we take. Types from 68 are Lagrange cells.
_KINDS = {
    "vertex": ((1, 2), (1,)),
    "line": ((3, 4, 21, 68), (2, 3)),
    "triangle": ((5, 6, 22, 69), (3, 6)),
    "quadrilateral": ((8, 9, 23, 28, 70), (4, 8, 9)),
    "tetrahedron": ((10, 24, 71), (4, 10)),
    "hexahedron": ((11, 12, 25, 29, 72), (8, 20, 27)),
    "wedge": ((13, 26, 32, 73), (6, 15, 18)),
    "pyramid": ((14, 27), (5, 13)),
}
#: Chains of points, lines and triangles, with the nodes of one link.
_CHAINS = {2: 1, 4: 2, 6: 3}
_EMPTY = 0
_POLYGON = 7
_PIXEL = 8
_VOXEL = 11
_XML_TYPES = ("UnstructuredGrid", "PolyData", "StructuredGrid", "RectilinearGrid", "ImageData")


def read(data: bytes, path: Path) -> RawMesh:
    arrays = _load(data)
    if "points" not in arrays:
        raise InputError("the file has no cells: it is cut off or holds no mesh. Export it again.")
    raw = RawMesh(arrays["points"])
    types = arrays["types"]
    offsets = arrays["offsets"]
    connectivity = arrays["connectivity"]
    counts = np.diff(offsets)
    if len(types) != len(counts) or counts.min() < 0 or offsets[-1] > len(connectivity):
        raise ValueError("its lists of cells do not agree")

    sources = [np.zeros(0, dtype=int)]
    for number in np.unique(types[types != _EMPTY]):
        for count in np.unique(counts[types == number]):
            cells = np.flatnonzero((types == number) & (counts == count))
            kind, nodes = _convert(int(number), connectivity[offsets[cells, None] + np.arange(count)])
            raw.add(kind, nodes)
            sources.append(np.repeat(cells, len(nodes) // len(cells)))
    source = np.concatenate(sources)
    cell_fields = {name: values[source] for name, values in _fields(arrays, "cell").items()}
    add_cell_fields(raw, np.arange(len(source)), cell_fields)
    add_node_fields(raw, np.arange(len(raw.points)), _fields(arrays, "node"))
    return raw


def _load(data: bytes) -> dict[str, Array]:
    if b"<VTKFile" in data[: 2**16]:
        file_type = _xml_type(data)
        data = xml_as_utf8(data)
    else:
        file_type = "legacy"
        data = data.lstrip() + b"\n"
    # -P keeps the modules beside the script from hiding installed ones.
    command = [sys.executable, "-P", str(Path(__file__).with_name("vtk_worker.py")), file_type]
    worker = subprocess.run(command, input=data, capture_output=True)
    if missing := re.search(rb"(?m)^(ImportError|ModuleNotFoundError): .*", worker.stderr):
        raise InputError(f"VTK is needed to read it but does not load ({decode(missing[0])}). Install vtk.")
    if worker.returncode:
        raise ValueError("VTK's reader failed on it")
    with np.load(io.BytesIO(worker.stdout), allow_pickle=False) as archive:
        arrays = dict(archive)
    if complaint := decode(arrays["complaint"].item()).strip():
        # The first line says where in VTK's source, the second which object complains and why.
        raise ValueError(re.sub(r"^\w+ \(\w+\): ", "", complaint.splitlines()[:2][-1]))
    return arrays


def _xml_type(data: bytes) -> str:
    if b"</VTKFile>" not in data[-1000:]:
        raise InputError("the file is cut off before </VTKFile>. Copy or export it again.")
    declared = re.search(rb"<VTKFile[^>]*?\stype\s*=\s*[\"'](\w+)", data)
    name = declared[1].decode() if declared else "untyped"
    if name not in _XML_TYPES:
        raise InputError(f"this VTK file ({name}) does not hold a mesh itself. Name a single .vtu file.")
    return name


def _convert(number: int, nodes: Indices) -> tuple[str, Indices]:
    count = nodes.shape[1]
    if number == _POLYGON:
        if count not in (3, 4):
            raise InputError(f"polygons with {count} corners are not supported. Triangulate the mesh first.")
        return "triangle" if count == 3 else "quadrilateral", nodes
    if number in _CHAINS:
        count = _CHAINS[number]
        nodes = np.lib.stride_tricks.sliding_window_view(nodes, count, axis=1).reshape(-1, count)
    elif number in (_PIXEL, _VOXEL):
        nodes = nodes[:, [0, 1, 3, 2, 4, 5, 7, 6][:count]]
    for kind, (numbers, counts) in _KINDS.items():
        if number in numbers and count in counts:
            return kind, nodes
    raise unsupported_order(f"VTK's cell type {number} with {count} nodes")


def _fields(arrays: dict[str, Array], centre: str) -> dict[str, Array]:
    return {
        decode(bytes.fromhex(key.removeprefix(centre))): values
        for key, values in arrays.items()
        if key.startswith(centre)
    }
