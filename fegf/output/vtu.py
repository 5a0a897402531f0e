"""Writes VTK's XML files. Unlike meshio, it compresses the mesh once for a whole series."""

import base64
import zlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from xml.sax.saxutils import quoteattr

import numpy as np

from fegf.core.arrays import Array
from fegf.core.files import replacing, write_whole
from fegf.core.flow import Grid

HEADER = '<?xml version="1.0"?>\n<VTKFile type="{}" version="1.0" byte_order="LittleEndian"{}>\n'
ENCODING = ' header_type="UInt64" compressor="vtkZLibDataCompressor"'
TYPES = {"Float64": "<f8", "Int32": "<i4", "Int64": "<i8", "UInt8": "u1"}
COLLECTION_HEAD = HEADER.format("Collection", "") + "<Collection>\n"
COLLECTION_TAIL = "</Collection>\n</VTKFile>\n"
BLOCK = 1 << 20


def frame_fields(state: Array, obstacles: Mapping[str, Array]) -> dict[str, Array]:
    """The point data of a frame. `obstacle` is the lower one if there are two."""
    if not obstacles:
        return {"u": state}
    return {
        "u": state,
        "contact": np.any([state == bound for bound in obstacles.values()], axis=0).astype(float),
        "obstacle": next(iter(obstacles.values())),
        **{f"obstacle_{name}": bound for name, bound in obstacles.items()},
    }


def _data_array(name: str, kind: str, values: Array, level: int, components: int = 1) -> bytes:
    raw = np.ascontiguousarray(values, dtype=TYPES[kind]).tobytes()
    blocks = [zlib.compress(raw[start : start + BLOCK], level) for start in range(0, len(raw), BLOCK)]
    sizes = np.array(
        [len(blocks), BLOCK, len(raw) - BLOCK * (len(blocks) - 1), *map(len, blocks)], dtype="<u8"
    )
    shape = f' NumberOfComponents="{components}"' if components > 1 else ""
    tag = f'<DataArray type="{kind}" Name={quoteattr(name)}{shape} format="binary">'
    return (
        tag.encode()
        + base64.b64encode(sizes.tobytes())
        + base64.b64encode(b"".join(blocks))
        + b"</DataArray>\n"
    )


class FrameWriter:
    def __init__(self, grid: Grid) -> None:
        count, size = grid.cells.shape
        points = np.pad(grid.points, [(0, 0), (0, 3 - grid.points.shape[1])])
        opening = f'<UnstructuredGrid>\n<Piece NumberOfPoints="{len(points)}" NumberOfCells="{count}">\n'
        index = "Int32" if count * size < 2**31 else "Int64"
        self.head = b"".join(
            [
                (HEADER.format("UnstructuredGrid", ENCODING) + opening + "<Points>\n").encode(),
                _data_array("Points", "Float64", points, 1, components=3),
                b"</Points>\n<Cells>\n",
                _data_array("connectivity", index, grid.cells, 1),
                _data_array("offsets", index, np.arange(1, count + 1) * size, 1),
                _data_array("types", "UInt8", np.full(count, grid.cell_type), 1),
                b'</Cells>\n<PointData Scalars="u">\n',
            ]
        )

    def write(self, path: Path, fields: Mapping[str, Array]) -> None:
        with replacing(path) as file:
            file.write(self.head)
            for name, values in fields.items():
                # The digits of a state do not compress.
                file.write(_data_array(name, "Float64", values, 0 if name == "u" else 1))
            file.write(b"</PointData>\n</Piece>\n</UnstructuredGrid>\n</VTKFile>\n")


def write_index(path: Path, names: Iterable[str], pieces: Iterable[str]) -> None:
    """The .pvtu file that joins the pieces of one frame."""
    lines = [
        HEADER.format("PUnstructuredGrid", "") + '<PUnstructuredGrid GhostLevel="0">',
        '<PPoints><PDataArray type="Float64" Name="Points" NumberOfComponents="3"/></PPoints>',
        '<PPointData Scalars="u">',
        *(f'<PDataArray type="Float64" Name={quoteattr(name)}/>' for name in names),
        "</PPointData>",
        *(f"<Piece Source={quoteattr(piece)}/>" for piece in pieces),
        "</PUnstructuredGrid>\n</VTKFile>\n",
    ]
    write_whole(path, "\n".join(lines))


def collection_entry(time: float, file: str) -> str:
    return f'<DataSet timestep="{float(time)!r}" part="0" file={quoteattr(file)}/>\n'
