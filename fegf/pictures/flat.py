"""Fields in the plane, seen from above. This needs no OpenGL."""

from typing import Any

import numpy as np
from matplotlib.collections import LineCollection

from fegf.core.arrays import Array
from fegf.core.trajectory import Trajectory
from fegf.pictures.cells import outline, pieces, pixel_weights
from fegf.pictures.panels import CONTACT_COLOUR, Panels

PIXELS = 600


class Flat(Panels):
    def __init__(self, solution: Trajectory, frames: list[int]) -> None:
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

    def paint(self, axes: Any, frame: int) -> None:
        state = self.solution.states[frame]
        place = {"extent": self.bounds.ravel(), "origin": "lower"}
        colours = {"cmap": self.scale.cmap, "norm": self.scale.norm}
        axes.imshow(self.pixels(state), aspect="auto", interpolation="nearest", **place, **colours)
        for bound in self.solution.obstacles.values():
            touching = state == bound
            if touching.any():
                contact = self.pixels(touching.astype(float))
                axes.contour(contact, [0.5], colors=CONTACT_COLOUR, linewidths=1.3, **place)
        axes.add_collection(LineCollection(list(self.edges), colors="0.25", linewidths=0.8, clip_on=False))
        axes.set(xlim=self.bounds[0], ylim=self.bounds[1], frame_on=False)
        for axis, ends in zip((axes.xaxis, axes.yaxis), self.bounds, strict=True):
            axis.set_ticks(ends, [f"{end:.4g}" for end in ends], fontsize=9)
