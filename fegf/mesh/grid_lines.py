"""An order for the nodes of quadratic elements on a box, in which neighbouring rows look alike.

Along a line of the grid, corners of cells take turns with midpoints, and the two have different
neighbours. With each line's corners first and its midpoints after them, the neighbours of nodes that follow
each other do so too. A product with a matrix then reads whole runs of memory.
"""

import math

import numpy as np

from fegf.core.arrays import Array, Indices

#: Coordinates that differ by less than this share of their range are the same. Tuned: far above rounding.
SAME_COORDINATE = 1e-9


def order_by_grid_lines(positions: Array) -> Indices | None:
    """None unless the positions fill a grid whose lines follow the axes."""
    indices = [_grid_indices(coordinates) for coordinates in positions.T]
    if math.prod(int(index.max()) + 1 for index in indices) != len(positions):
        return None
    along, *across = indices
    is_midpoint = along % 2
    return np.lexsort((along, is_midpoint, *across)).astype(np.int32)


def _grid_indices(coordinates: Array) -> Indices:
    """For each coordinate, how many distinct ones lie below it."""
    rising = np.sort(coordinates)
    is_new = np.diff(rising) > SAME_COORDINATE * (rising[-1] - rising[0])
    return np.searchsorted(rising[1:][is_new], coordinates, side="right")
