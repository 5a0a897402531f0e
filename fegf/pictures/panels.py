"""Frames side by side under one colour scale."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from fegf.core.arrays import Array
from fegf.pictures.contact import CONTACT_COLOUR
from fegf.pictures.frames import PANELS, time_label
from fegf.pictures.grains import grain_scale
from fegf.pictures.views import View

#: Values within this share of each other differ by rounding alone. Tuned: that of a solver's many steps.
ROUNDING = 1e-12
#: A name's letters times their size in points fit above the colour scale up to this. Tuned.
NAME_ROOM = 110


def value_range(values: Array) -> tuple[float, float]:
    """The least and the greatest value, moved apart where only rounding separates them."""
    finite = values[np.isfinite(values)]
    low = float(finite.min()) if finite.size else 0.0
    high = float(finite.max()) if finite.size else 0.0
    size = max(abs(low), abs(high))
    if high - low > ROUNDING * size:
        return low, high
    margin = size / 10 or 1.0
    return low - margin, high + margin


def colour_scale(values: Array) -> ScalarMappable:
    """Blue and red around zero if both signs matter about equally, and otherwise dark to light."""
    low, high = value_range(values)
    if min(-low, high) > max(-low, high) / 2:
        return ScalarMappable(Normalize(-max(-low, high), max(-low, high)), "RdBu_r")
    return ScalarMappable(Normalize(low, high), "viridis")


class Panels(ABC):
    """A painter that gives each frame its own axes. Its scale covers the frames that it was made for."""

    #: A panel's height over its width.
    aspect: float

    def __init__(self, solution: View, frames: list[int]) -> None:
        self.solution = solution
        if solution.has_grains and solution.components is not None:
            self.scale = grain_scale(solution.components.shape[-1])
        else:
            self.scale = colour_scale(solution.states[frames])

    @abstractmethod
    def paint(self, axes: Any, frame: int) -> None:
        """Draw one frame."""

    @abstractmethod
    def label(self, axes: Any) -> None:
        """Draw the axes of space, which one panel has for all."""

    def draw(self, figure: Figure, frames: list[int]) -> None:
        rows = -(-len(frames) // (PANELS if self.aspect > 0.7 else 2 if self.aspect > 0.25 else 1))
        columns = -(-len(frames) // rows)
        # In inches. A fixed layout keeps an animation from shaking.
        width = min(5.0, 9.2 / columns, 4.2 / self.aspect)
        height = width * self.aspect
        gap = 0.2
        title = 0.4
        left = 0.65
        right = 1.15
        bottom = 0.6 if self.solution.obstacles else 0.35
        whole = np.array([left + columns * (width + gap) - gap + right, bottom + rows * (height + title)])
        figure.set_size_inches(*np.ceil(whole * 10) / 10)

        def add_axes(*box: float) -> Any:
            return figure.add_axes(tuple(np.array(box) / np.tile(figure.get_size_inches(), 2)))

        for place, frame in enumerate(frames):
            row, column = divmod(place, columns)
            corner = left + column * (width + gap), bottom + (rows - 1 - row) * (height + title)
            axes = add_axes(*corner, width, height)
            self.paint(axes, frame)
            axes.set_title(time_label(self.solution.times, frame), fontsize=11)
            axes.set(xticks=[], yticks=[])
            if (row, column) == (rows - 1, 0):
                self.label(axes)
                axes.set_zorder(1)
        bar = add_axes(whole[0] - right + gap, bottom, 0.14, whole[1] - bottom - title)
        self._draw_scale(figure, bar)
        if self.solution.obstacles:
            line = Line2D([], [], color=CONTACT_COLOUR, linewidth=2, label="edge of contact")
            figure.legend(handles=[line], loc="lower center", frameon=False, borderaxespad=0.1)

    def _draw_scale(self, figure: Figure, bar: Any) -> None:
        ticks = MaxNLocator(integer=True) if self.solution.has_grains else None
        figure.colorbar(self.scale, cax=bar, ticks=ticks)
        bar.tick_params(labelsize=9)
        # A common factor of the numbers stands at the top too, and the name makes room for it.
        formatter = bar.yaxis.get_major_formatter()
        formatter.set_locs(bar.get_yticks())
        bar.yaxis.get_offset_text().set_fontsize(9)
        label = self.solution.label
        size = min(11, NAME_ROOM / len(label))
        bar.set_title(label, fontsize=size, loc="left", y=1, pad=16 if formatter.get_offset() else 6)
