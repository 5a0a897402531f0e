"""The edge of contact with an obstacle, as the zero of a function on the nodes.

A line through the middles between touching and free nodes is a staircase. Blurring the two signs over a
few cells straightens it. Each node then gets its own sign back, so it stays on its side of the line.
"""

import numpy as np

from fegf.core.arrays import Array, Mask
from fegf.core.flow import Grid

#: It stands out on both colour maps.
CONTACT_COLOUR = "#ff3cb4"
#: The standard deviation of the blur and its reach, in spacings of the nodes. Tuned.
BLUR = 1.2
REACH = 2.9
#: No node's level is nearer to zero. Tuned: the line then passes beside it.
CLEARANCE = 0.02
#: A node whose blurred sign is wrong by more than this is a speck, and gets a wider ring. Tuned.
OUTVOTED = 0.5
#: Cells whose sizes are within this factor share one blur. Tuned.
SIZE_CLASS = 1.3
#: VTK numbers its cells of order 2 from here.
FIRST_QUADRATIC = 21


def contact_level(grid: Grid, is_touching: Mask) -> Array:
    """Positive at the nodes that touch, and negative at the others."""
    from scipy.spatial import KDTree

    signs = np.where(is_touching, 1.0, -1.0)
    crossed = grid.cells[np.ptp(signs[grid.cells], axis=1) > 0]
    if not len(crossed):
        return signs
    extents = np.ptp(grid.points[crossed], axis=1)
    usual = np.median(extents, axis=0)
    units = np.where(usual > 0, usual, usual.max())
    points = grid.points / units
    order = 2 if grid.cell_type >= FIRST_QUADRATIC else 1
    spacings = np.zeros(len(points))
    np.maximum.at(spacings, crossed, (extents / units).max(axis=1, keepdims=True) / order)

    beside = np.flatnonzero(spacings)
    classes = np.rint(np.log(spacings[beside]) / np.log(SIZE_CLASS))
    tree = KDTree(points, balanced_tree=False)
    level = signs.copy()
    for size_class in np.unique(classes):
        chosen = beside[classes == size_class]
        spacing = spacings[chosen].mean()
        pairs = KDTree(points[chosen]).sparse_distance_matrix(tree, REACH * spacing, np.inf, "ndarray")
        squares = sum((axis[chosen][pairs["i"]] - axis[pairs["j"]]) ** 2 for axis in points.T)
        weights = np.exp(-squares / (BLUR * spacing) ** 2 / 2)
        blurred = np.bincount(pairs["i"], weights * signs[pairs["j"]]) / np.bincount(pairs["i"], weights)
        agreement = signs[chosen] * blurred
        level[chosen] = signs[chosen] * np.maximum(agreement, -agreement - OUTVOTED).clip(CLEARANCE)
    return level
