"""Fields in the plane, seen from above. This needs no OpenGL."""

from typing import Any

import numpy as np
from matplotlib.collections import LineCollection

from fegf.core.arrays import Array
from fegf.pictures.cells import outline, pieces, pixel_weights
from fegf.pictures.panels import CONTACT_COLOUR, Panels
from fegf.pictures.views import View

PIXELS = 600
#: Along the longer side.
ARROWS = 13


class Flat(Panels):
    def __init__(self, solution: View, frames: list[int]) -> None:
        super().__init__(solution, frames)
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
        """Each pixel in the colour of its largest order parameter, and the darker the smaller that is."""
        pixels = self.weights @ values
        colours = self.scale.to_rgba(pixels.argmax(axis=1))
        colours[:, :3] *= np.clip(pixels.max(axis=1, keepdims=True), 0, 1) ** 2
        colours[np.diff(self.weights.indptr) == 0, 3] = 0
        return np.asarray(colours).reshape(*self.shape, 4)

    def _draw_arrows(self, axes: Any, vectors: Array) -> None:
        """The longest of all frames spans the gap between two arrows."""
        gap = PIXELS // ARROWS
        chosen = np.s_[gap // 2 :: gap, gap // 2 :: gap]
        places = [self.pixels(axis)[chosen] for axis in self.solution.nodes[:, :2].T]
        components = [self.pixels(axis)[chosen] for axis in vectors.T]
        scale = self.scale.get_clim()[1] / (np.ptp(self.bounds, axis=1).max() / ARROWS)
        style = {"color": "white", "edgecolor": "0.15", "linewidth": 0.3, "width": 0.007, "pivot": "middle"}
        axes.quiver(*places, *components, angles="xy", scale_units="xy", scale=scale, **style)

    def paint(self, axes: Any, frame: int) -> None:
        state = self.solution.states[frame]
        place = {"extent": self.bounds.ravel(), "origin": "lower"}
        colours = {"cmap": self.scale.cmap, "norm": self.scale.norm}
        image = (
            self.pixels(state) if self.solution.grains is None else self._grains(self.solution.grains[frame])
        )
        axes.imshow(image, aspect="auto", interpolation="nearest", **place, **colours)
        if self.solution.arrows is not None:
            self._draw_arrows(axes, self.solution.arrows[frame])
        for bound in self.solution.obstacles.values():
            touching = state == bound
            if touching.any():
                contact = self.pixels(touching.astype(float))
                axes.contour(contact, [0.5], colors=CONTACT_COLOUR, linewidths=1.3, **place)
        axes.add_collection(LineCollection(list(self.edges), colors="0.25", linewidths=0.8, clip_on=False))
        axes.set(xlim=self.bounds[0], ylim=self.bounds[1], frame_on=False)
        for axis, ends in zip((axes.xaxis, axes.yaxis), self.bounds, strict=True):
            axis.set_ticks(ends, [f"{end:.4g}" for end in ends], fontsize=9)
