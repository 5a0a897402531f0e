"""The order in which VTK lists the nodes of a cell. Readers bring every format into this order."""

from functools import cache

import numpy as np

from fegf.core.arrays import Array, Indices
from fegf.mesh.shapes import Shape

_SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
_TRIANGLE = [(0, 0), (1, 0), (0, 1)]

CORNERS: dict[str, list[tuple[int, ...]]] = {
    "vertex": [()],
    "line": [(0,), (1,)],
    "triangle": [*_TRIANGLE],
    "quadrilateral": [*_SQUARE],
    "tetrahedron": [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)],
    "hexahedron": [(x, y, z) for z in (0, 1) for x, y in _SQUARE],
    "wedge": [(x, y, z) for z in (0, 1) for x, y in _TRIANGLE],
    "pyramid": [*((x, y, 0) for x, y in _SQUARE), (0, 0, 1)],
}

#: The further nodes of second-order cells. Each word lists the corners that a node lies between.
BETWEEN = {
    "vertex": "",
    "line": "01",
    "triangle": "01 12 02",
    "quadrilateral": "01 12 23 03 0123",
    "tetrahedron": "01 12 02 03 13 23",
    "hexahedron": "01 12 23 03 45 56 67 47 04 15 26 37 0347 1256 0145 2367 0123 4567 01234567",
    "wedge": "01 12 02 34 45 35 03 14 25 0134 1245 0235",
    "pyramid": "01 12 23 03 04 14 24 34 0123",
}

_VTK_TYPES = {
    "line": (3, 21),
    "triangle": (5, 22),
    "quadrilateral": (9, 28),
    "tetrahedron": (10, 24),
    "hexahedron": (12, 29),
}


def reference_nodes(kind: str) -> Array:
    """The reference positions of all nodes of a second-order cell, in VTK's order."""
    corners = np.array(CORNERS[kind], dtype=float)
    further = [corners[[int(digit) for digit in word]].mean(axis=0) for word in BETWEEN[kind].split()]
    return np.array([*corners, *further])


@cache
def vtk_cells(shape: Shape, order: int) -> tuple[int, Indices]:
    """VTK's cell type, and the permutation that makes `cell_nodes[:, permutation]` its node order."""
    ours = shape.nodes(order)
    theirs = reference_nodes(shape.name)[: len(ours)]
    return _VTK_TYPES[shape.name][order - 1], np.abs(theirs[:, None] - ours).sum(axis=-1).argmin(axis=1)
