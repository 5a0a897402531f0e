"""Finds a space's nodes among the points of a file, which may number and repeat them as it likes."""

import numpy as np

from fegf.core.arrays import Array, Indices
from fegf.errors import InputError, format_position
from fegf.mesh import match_positions

#: Files in single precision or in text keep about six digits.
PRECISION = 1e-5
REMEDY = "Use one mesh and order for both."


class Matching:
    """Unless the file may be `larger`, it must have no points but the nodes."""

    def __init__(self, nodes: Array, points: Array, larger: bool = False) -> None:
        self.nodes = np.pad(nodes, [(0, 0), (0, 3 - nodes.shape[1])])
        self.points = points
        padded = np.pad(points, [(0, 0), (0, 3 - points.shape[1])])
        self.tolerance = PRECISION * np.abs(nodes).max()
        self.matches = match_positions(self.nodes, padded, self.tolerance)
        missing = self.matches < 0
        if not missing.any():
            missing = ~self._near(np.arange(len(nodes)), padded[self.matches])
        if missing.any():
            where = format_position(nodes[np.argmax(missing)])
            raise InputError(f"it is on another mesh: it has no point at the node {where}. {REMEDY}")
        others = np.setdiff1d(np.arange(len(points)), self.matches)
        owners = match_positions(padded[others], self.nodes, self.tolerance)
        repeated = (owners >= 0) & self._near(owners, padded[others])
        if not (larger or repeated.all()):
            where = format_position(points[others[np.argmin(repeated)]])
            raise InputError(f"it is on another mesh: its point {where} is no node here. {REMEDY}")
        self.repeats = others[repeated]
        self.originals = self.matches[owners[repeated]]

    def _near(self, chosen: Indices, points: Array) -> Array:
        """Whether each point is far nearer to its node than the next node is. Far from the origin,
        or on a graded mesh, six digits alone do not tell nodes apart.
        """
        distances = np.linalg.norm(self.nodes[chosen] - points, axis=1)
        if not distances.any() or len(self.nodes) == 1:
            return distances <= self.tolerance
        from scipy.spatial import KDTree

        return distances <= 0.02 * KDTree(self.nodes).query(self.nodes[chosen], k=2)[0][:, 1]

    def take(self, values: Array) -> Array:
        """The values at the nodes, from the last axis of values at the points."""
        jumps = (
            np.abs(values[..., self.repeats] - values[..., self.originals]) > PRECISION * np.abs(values).max()
        )
        if jumps.any():
            where = format_position(self.points[self.repeats[np.nonzero(jumps)[-1][0]]])
            raise InputError(f"it has two different values at {where}. Write a continuous field.")
        return values[..., self.matches]
