"""VTK's integration skips quadratic lines, so a frame holds each as its two straight halves.

VTK draws them so anyway. A mark in the file's field data lets fegf put them together again.
"""

from dataclasses import replace

import numpy as np

from fegf.core.flow import Grid
from fegf.output.frame import Frame

LINE = 3
#: Its nodes are the two ends, and then the middle.
QUADRATIC_LINE = 21
MARK = "halved_quadratic_lines"
MARK_XML = (
    f'<FieldData><DataArray type="Int32" Name="{MARK}" NumberOfTuples="1" format="ascii">1</DataArray>'
    "</FieldData>\n"
)


def halved(grid: Grid) -> Grid:
    regions = None if grid.regions is None else np.repeat(grid.regions, 2)
    return Grid(grid.points, grid.cells[:, [0, 2, 2, 1]].reshape(-1, 2), LINE, regions)


def rejoined(frame: Frame) -> Frame:
    """The frame as it is if its cells are no longer pairs of halves: ParaView's filters keep the mark."""
    if frame.cells is None or frame.cell_type != LINE or len(frame.cells) % 2:
        return frame
    pairs = frame.cells.reshape(-1, 4)
    if not np.array_equal(pairs[:, 1], pairs[:, 2]):
        return frame
    regions = None if frame.regions is None else frame.regions[::2]
    return replace(frame, cells=pairs[:, [0, 3, 1]], cell_type=QUADRATIC_LINE, regions=regions)
