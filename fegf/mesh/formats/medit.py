"""Medit's .mesh and .meshb files. meshio reads the binary ones; in text it lacks curved cells."""

import contextlib
import io
import re
from pathlib import Path

import numpy as np

from fegf.core.arrays import Array
from fegf.errors import InputError
from fegf.mesh.formats.fields import add_node_tags
from fegf.mesh.formats.text import parse_numbers, whole
from fegf.mesh.raw import RawMesh, groups_by_number

_ELEMENTS = {
    "edges": ("line", 2),
    "edgesp2": ("line", 3),
    "triangles": ("triangle", 3),
    "trianglesp2": ("triangle", 6),
    "quadrilaterals": ("quadrilateral", 4),
    "quadrilateralsq2": ("quadrilateral", 9),
    "tetrahedra": ("tetrahedron", 4),
    "tetrahedrap2": ("tetrahedron", 10),
    "hexahedra": ("hexahedron", 8),
    "hexaedra": ("hexahedron", 8),
    "prisms": ("wedge", 6),
    "pentahedra": ("wedge", 6),
    "pyramids": ("pyramid", 5),
}
_OTHER_CELLS = re.compile(
    r"(?i)(edges|triangles|quadrilaterals|hedra|prisms|pyramids)[pq]\d|poly(gons|hedra)"
)
_KEYWORD = re.compile(rb"[A-Za-z](?<![\w.+-].)[A-Za-z]\w*")
_MESHIO_KINDS = {"quad": "quadrilateral", "tetra": "tetrahedron"}


def read(data: bytes, path: Path) -> RawMesh:
    if b"\0" in data[:4]:
        return _read_binary(path)
    sections = _sections(re.sub(rb"#.*", b"", data))
    if "vertices" not in sections or "dimension" not in sections:
        raise ValueError("it lacks Dimension or Vertices")
    dimension = int(sections["dimension"][0].split()[0])
    if dimension not in (1, 2, 3):
        raise ValueError(f"its dimension is {dimension}")
    vertices = np.concatenate(
        [_table(body, float, dimension + 1, "vertices") for body in sections["vertices"]]
    )
    raw = RawMesh(vertices[:, :-1])
    add_node_tags(raw, np.arange(len(vertices)), whole(vertices[:, -1]))
    for keyword, bodies in sections.items():
        if keyword in _ELEMENTS:
            kind, count = _ELEMENTS[keyword]
            if keyword == "quadrilaterals":
                count = _quadrilateral_nodes(bodies[0])
            rows = np.concatenate([_table(body, int, count + 1, keyword) for body in bodies])
            raw.groups += groups_by_number(raw.add(kind, rows[:, :-1] - 1), rows[:, -1])
        elif _OTHER_CELLS.search(keyword):
            raise InputError(f"Medit's section '{keyword}' is not supported. Export order 1, or a Gmsh file.")
    if "end" not in sections:
        raw.doubt_ending(data.rstrip(b" \t").endswith(b"\n"))
    return raw


def _sections(text: bytes) -> dict[str, list[bytes]]:
    keywords = [found for found in _KEYWORD.finditer(text) if found[0].lower() not in (b"nan", b"inf")]
    ends = [*(found.start() for found in keywords[1:]), len(text)]
    sections: dict[str, list[bytes]] = {}
    for keyword, end in zip(keywords, ends, strict=True):
        sections.setdefault(keyword[0].decode().lower(), []).append(text[keyword.end() : end])
    if "end" not in sections and not text[keywords[-1].end() :].strip():
        raise ValueError("it stops at a keyword")
    return sections


def _table(body: bytes, kind: type, width: int, keyword: str) -> Array:
    numbers = parse_numbers(body, kind)
    if not len(numbers) or len(numbers) != 1 + numbers[0] * width:
        raise ValueError(f"it does not hold as many {keyword} as it announces")
    return numbers[1:].reshape(-1, width)


def _quadrilateral_nodes(body: bytes) -> int:
    """Gmsh writes curved quadrilaterals under the keyword of straight ones."""
    numbers = parse_numbers(body, int)
    return next((nodes for nodes in (8, 9) if len(numbers) == 1 + numbers[0] * (nodes + 1)), 4)


def _read_binary(path: Path) -> RawMesh:
    from meshio import ReadError
    from meshio.medit._medit import read_binary_buffer

    # meshio prints what it skips, and goes on.
    with contextlib.redirect_stderr(io.StringIO()) as printed, path.open("rb") as file:
        try:
            source = read_binary_buffer(file)
        except (ReadError, UnboundLocalError, AttributeError) as error:
            raise ValueError(str(error)) from error
    if "End-of-file" in printed.getvalue():
        raise InputError("the file is cut off before its end mark. Copy or export it again.")
    if _OTHER_CELLS.search(printed.getvalue()):
        raise InputError("curved cells in binary Medit files are not supported. Save the mesh as text.")
    raw = RawMesh(source.points)
    add_node_tags(raw, np.arange(len(raw.points)), source.point_data["medit:ref"])
    for cells, tags in zip(source.cells, source.cell_data["medit:ref"], strict=True):
        raw.groups += groups_by_number(raw.add(_MESHIO_KINDS.get(cells.type, cells.type), cells.data), tags)
    return raw
