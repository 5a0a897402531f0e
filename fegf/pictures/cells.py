"""A grid as straight segments and triangles between its nodes, and these as pixels."""

import numpy as np
from scipy.sparse import csr_array

from fegf.core.arrays import Array, Indices
from fegf.core.flow import Grid

VERTEX = 1
#: For VTK's cell types, the local nodes of each straight piece.
PIECES = {
    3: "01",
    21: "02 21",
    5: "012",
    22: "035 314 542 345",
    9: "012 023",
    28: "048 087 415 458 852 826 786 763",
}
CANDIDATES_AT_ONCE = 1_000_000


def cell_dimension(grid: Grid) -> int:
    if grid.cell_type == VERTEX:
        return 0
    return len(PIECES[grid.cell_type].split()[0]) - 1 if grid.cell_type in PIECES else 3


def is_flat(grid: Grid) -> bool:
    """Whether the cells lie along the x axis or in a plane of constant z."""
    return not np.ptp(grid.points[:, cell_dimension(grid) :], axis=0).any()


def pieces(grid: Grid) -> Indices:
    local = [[int(digit) for digit in word] for word in PIECES[grid.cell_type].split()]
    return grid.cells[:, local].reshape(-1, len(local[0]))


def outline(triangles: Indices) -> Indices:
    """The edges that belong to one triangle only."""
    edges = np.sort(triangles[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2).astype(np.int64), axis=1)
    _, first, counts = np.unique(edges @ [edges.max() + 1, 1], return_index=True, return_counts=True)
    return edges[first[counts == 1]]


def pixel_weights(points: Array, triangles: Indices, columns: int, rows: int) -> csr_array:
    """The matrix from nodal values to the pixels of the bounding box. Rows off the mesh are empty.

    Matplotlib's own shading would blend colours, not values, and take as long again for every frame.
    """
    corners = ((points - points.min(axis=0)) / np.ptp(points, axis=0) * [columns, rows] - 0.5)[triangles]
    first = np.ceil(corners.min(axis=1)).astype(int)
    sizes = np.floor(corners.max(axis=1)).astype(int) - first + 1
    counts = sizes.prod(axis=1)
    nodes = np.zeros((rows * columns, 3), dtype=int)
    weights = np.zeros((rows * columns, 3))
    batches = np.flatnonzero(np.diff(np.cumsum(counts) // CANDIDATES_AT_ONCE)) + 1
    for batch in np.split(np.arange(len(triangles)), batches):
        # The candidates are the pixels in each triangle's own bounding box.
        owner = np.repeat(batch, counts[batch])
        place = np.arange(len(owner)) - np.repeat(np.cumsum(counts[batch]) - counts[batch], counts[batch])
        pixel = first[owner] + np.column_stack(np.divmod(place, sizes[owner, 1]))
        shares = _barycentric(corners[owner] - pixel[:, None])
        inside = (shares > -1e-9).all(axis=1)
        number = pixel[inside] @ [1, columns]
        nodes[number] = triangles[owner[inside]]
        weights[number] = shares[inside]
    matrix = csr_array(
        (weights.ravel(), nodes.ravel(), np.arange(0, weights.size + 1, 3)), (rows * columns, len(points))
    )
    matrix.eliminate_zeros()
    return matrix


def _barycentric(corners: Array) -> Array:
    """The coordinates of the origin in each triangle."""
    second = np.roll(corners, -1, axis=1)
    third = np.roll(corners, -2, axis=1)
    areas = second[..., 0] * third[..., 1] - second[..., 1] * third[..., 0]
    with np.errstate(divide="ignore", invalid="ignore"):
        return areas / areas.sum(axis=1, keepdims=True)
