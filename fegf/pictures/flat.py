"""Fields in the plane, seen from above. This needs no OpenGL."""

from functools import cached_property
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection

from fegf.core.arrays import Array
from fegf.pictures.cells import outline, pieces, pixel_weights
from fegf.pictures.contact import CONTACT_COLOUR, contact_level
from fegf.pictures.grains import grain_colours
from fegf.pictures.panels import Panels
from fegf.pictures.views import View

PIXELS = 600
#: Along the longer side.
ARROWS = 13


class Flat(Panels):
    def __init__(self, solution: View, frames: list[int]) -> None:
        super().__init__(solution, frames)
        self.frames = frames
        points = solution.nodes[:, :2]
        triangles = pieces(solution.grid)
        self.bounds = np.column_stack([points.min(axis=0), points.max(axis=0)])
        width, height = np.ptp(points, axis=0)
        # A sliver is stretched until it can be seen.
        self.aspect = float(np.clip(height / width, 0.12, 4))
        self.shape = round(PIXELS * min(self.aspect, 1)), round(PIXELS / max(self.aspect, 1))
        self.weights = pixel_weights(points, triangles, self.shape[1], self.shape[0])
        self.edges = points[outline(triangles)]

    def pixels(self, values: Array) -> Array:
        off_the_mesh = np.diff(self.weights.indptr) == 0
        return np.ma.array(self.weights @ values, mask=off_the_mesh).reshape(self.shape)

    def _grains(self, values: Array) -> Array:
        is_on_mesh = np.diff(self.weights.indptr) > 0
        return np.column_stack([grain_colours(self.weights @ values), is_on_mesh]).reshape(*self.shape, 4)

    def _at_arrows(self, values: Array) -> Array:
        """At the middles of a coarse grid of squares."""
        counts = [max(round(ARROWS * side / PIXELS), 1) for side in self.shape]
        middles = [
            (np.arange(count) + 0.5) * side / count for count, side in zip(counts, self.shape, strict=True)
        ]
        return self.pixels(values)[np.ix_(*(middle.astype(int) for middle in middles))]

    @cached_property
    def _longest_arrow(self) -> float:
        """Of those drawn in any frame. A peak between them, as at a corner, would shrink them all to dots."""
        lengths = np.ma.masked_invalid(
            [self._at_arrows(self.solution.states[frame]) for frame in self.frames]
        )
        return float(lengths.filled(0).max()) or 1.0

    def _draw_arrows(self, axes: Any, vectors: Array) -> None:
        """The longest spans the gap between two."""
        places = [self._at_arrows(axis) for axis in self.solution.nodes[:, :2].T]
        components = [self._at_arrows(axis) for axis in vectors.T]
        scale = self._longest_arrow / (np.ptp(self.bounds, axis=1).max() / ARROWS)
        style = {
            "color": "white",
            "edgecolor": "0.15",
            "linewidth": 0.3,
            "width": 0.007 * PIXELS / self.shape[1],
            "pivot": "middle",
        }
        axes.quiver(*places, *components, angles="xy", scale_units="xy", scale=scale, **style)

    def paint(self, axes: Any, frame: int) -> None:
        state = self.solution.states[frame]
        place = {"extent": self.bounds.ravel(), "origin": "lower"}
        colours = {"cmap": self.scale.cmap, "norm": self.scale.norm}
        components = self.solution.components
        if components is not None and self.solution.has_grains:
            image = self._grains(components[frame])
        else:
            image = self.pixels(state)
        axes.imshow(image, aspect="auto", interpolation="nearest", **place, **colours)
        if components is not None and self.solution.has_arrows:
            self._draw_arrows(axes, components[frame])
        for bound in self.solution.obstacles_in(frame).values():
            touching = state == bound
            if touching.any() and not touching.all():
                level = self.pixels(contact_level(self.solution.grid, touching))
                axes.contour(level, [0], colors=CONTACT_COLOUR, linewidths=1.3, **place)
        axes.add_collection(LineCollection(list(self.edges), colors="0.25", linewidths=0.8, clip_on=False))
        axes.set(xlim=self.bounds[0], ylim=self.bounds[1], frame_on=False)

    def label(self, axes: Any) -> None:
        for axis, ends in zip((axes.xaxis, axes.yaxis), self.bounds, strict=True):
            axis.set_ticks(ends, [f"{end:.4g}" for end in ends], fontsize=9)
