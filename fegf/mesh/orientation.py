"""Turns cells the way that VTK expects. It integrates over an inverted cell with a negative volume."""

import numpy as np

from fegf.core.arrays import Array, Indices
from fegf.mesh.shapes import Shape

#: Cells that are measured at a time, which bounds the memory. Tuned.
CHUNK = 100_000


def oriented(points: Array, cells: Indices, shape: Shape, order: int) -> Indices:
    """The same array if no cell is inverted. A curve or a surface in a larger space has no such side."""
    if shape.dimension != points.shape[1]:
        return cells
    centre = shape.nodes(1).mean(axis=0, keepdims=True)
    slopes = shape.tabulate(1, centre)[0, 1:]
    chunks = np.array_split(cells[:, : shape.corners], 1 + len(cells) // CHUNK)
    is_inverted = np.concatenate([np.linalg.det(slopes @ points[chunk]) < 0 for chunk in chunks])
    if not is_inverted.any():
        return cells

    # Mirroring the reference cell maps its nodes onto each other.
    nodes = shape.nodes(order)
    mirrored = nodes.copy()
    mirrored[:, 0] = 1 - (nodes.sum(axis=1) if shape.simplex else nodes[:, 0])
    mirror = np.abs(mirrored[:, None] - nodes).sum(axis=-1).argmin(axis=1)
    cells = cells.copy()
    cells[is_inverted] = cells[is_inverted][:, mirror]
    return cells
