"""Frames side by side under one colour scale."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from fegf.core.arrays import Array
from fegf.pictures.frames import PANELS, time_label
from fegf.pictures.views import View

#: It stands out on both colour maps.
CONTACT_COLOUR = "#ff3cb4"


def value_range(values: Array) -> tuple[float, float]:
    """The least and the greatest value, moved apart where only rounding separates them."""
    low = float(values.min())
    high = float(values.max())
    size = max(abs(low), abs(high))
    if high - low > 1e-12 * size:
        return low, high
    margin = size / 10 or 1.0
    return low - margin, high + margin


def colour_scale(values: Array) -> ScalarMappable:
    """Blue and red around zero if both signs matter about equally, and otherwise dark to light."""
    low, high = value_range(values)
    if min(-low, high) > max(-low, high) / 2:
        return ScalarMappable(Normalize(-max(-low, high), max(-low, high)), "RdBu_r")
    return ScalarMappable(Normalize(low, high), "viridis")


def grain_scale(grains: Array) -> ScalarMappable:
    """A colour for each order parameter."""
    count = grains.shape[-1]
    palette = "tab10" if count <= 10 else "tab20"
    colours = colormaps[palette](np.arange(count) % colormaps[palette].N)
    return ScalarMappable(Normalize(-0.5, count - 0.5), ListedColormap(colours))


class Panels(ABC):
    """A painter that gives each frame its own axes. Its scale covers the frames that it was made for."""

    #: A panel's height over its width.
    aspect: float

    def __init__(self, solution: View, frames: list[int]) -> None:
        self.solution = solution
        self.scale = (
            colour_scale(solution.states[frames]) if solution.grains is None else grain_scale(solution.grains)
        )

    @abstractmethod
    def paint(self, axes: Any, frame: int) -> None:
        """Draw one frame."""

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
            if column or row < rows - 1:
                axes.set(xticks=[], yticks=[])
        bar = add_axes(whole[0] - right + gap, bottom, 0.14, whole[1] - bottom - title)
        figure.colorbar(
            self.scale, cax=bar, ticks=None if self.solution.grains is None else MaxNLocator(integer=True)
        )
        bar.set_title(self.solution.label, fontsize=11)
        bar.tick_params(labelsize=9)
        if self.solution.obstacles:
            line = Line2D([], [], color=CONTACT_COLOUR, linewidth=2, label="edge of contact")
            figure.legend(handles=[line], loc="lower center", frameon=False, borderaxespad=0.1)
