"""Finds the cells that points lie in, or that are nearest to them."""

from typing import NamedTuple

import numpy as np

from fegf.core.arrays import Array, Indices
from fegf.mesh.shapes import Shape

#: A point this near to a cell, as a share of the cell's size, lies in it. Tuned: far above rounding.
INSIDE = 1e-7
#: How many cells with the nearest centres are tried, in turn. Tuned.
CANDIDATES = (1, 8, 64)
#: For Newton's method in a cell that is not affine. Tuned.
ITERATIONS = 8
#: Pairs of a point and a cell that are handled at a time, and at most in a search of all cells. Tuned.
CHUNK = 200_000
MAX_PAIRS = 200_000_000


class Located(NamedTuple):
    cells: Indices
    reference: Array
    #: From the point to that place, and the size of its cell.
    distances: Array
    sizes: Array


class Locator:
    def __init__(self, points: Array, cells: Indices, shape: Shape) -> None:
        self.points = points
        self.cells = cells
        self.shape = shape
        self.order = 1 if cells.shape[1] == shape.corners else 2
        self.low = np.column_stack([axis[cells].min(axis=1) for axis in points.T])
        self.high = np.column_stack([axis[cells].max(axis=1) for axis in points.T])
        self.sizes = (self.high - self.low).max(axis=1)

    def in_cells(self, cells: Indices, targets: Array) -> Located:
        """The place in each cell that is about nearest to its target."""
        shape = self.shape
        corners = self.points[self.cells[cells]]
        reference = np.tile(shape.nodes(1).mean(axis=0), (len(cells), 1))
        for _ in range(1 if shape.simplex and self.order == 1 else ITERATIONS):
            mapped = np.einsum("prn,pna->pra", shape.tabulate(self.order, reference), corners)
            tangents = mapped[:, 1:]
            misses = np.einsum("pra,pa->pr", tangents, targets - mapped[:, 0])
            steps = np.linalg.solve(np.einsum("pra,psa->prs", tangents, tangents), misses[..., None])
            reference = np.clip(reference + steps[..., 0], 0, None if shape.simplex else 1)
            if shape.simplex:
                reference /= np.maximum(reference.sum(axis=1, keepdims=True), 1)
        reached = np.einsum("pn,pna->pa", shape.tabulate(self.order, reference)[:, 0], corners)
        return Located(cells, reference, np.linalg.norm(reached - targets, axis=1), self.sizes[cells])

    def around(self, target: Array, margin: float) -> Located:
        """In every cell whose box, widened by this share of its size, holds the one target."""
        gaps = np.maximum(self.low - target, target - self.high).max(axis=1)
        cells = np.flatnonzero(gaps <= margin * self.sizes)
        return self.in_cells(cells, np.tile(target, (len(cells), 1)))

    def nearest(self, targets: Array) -> Located:
        from scipy.spatial import KDTree

        tree = KDTree((self.low + self.high) / 2)
        count = len(targets)
        best = Located(
            np.zeros(count, int),
            np.zeros((count, self.shape.dimension)),
            np.full(count, np.inf),
            np.ones(count),
        )
        for candidates in CANDIDATES:
            missing = np.flatnonzero(best.distances > INSIDE * best.sizes)
            candidates = min(candidates, len(self.cells))
            for chosen in np.array_split(missing, 1 + len(missing) * candidates // CHUNK):
                for cells in np.reshape(
                    tree.query(targets[chosen], candidates)[1], (len(chosen), candidates)
                ).T:
                    _keep_nearer(best, chosen, self.in_cells(cells, targets[chosen]))
        # A long, thin cell can have its centre far from the point.
        missing = np.flatnonzero(best.distances > INSIDE * best.sizes)
        for point in missing[: MAX_PAIRS // len(self.cells)]:
            found = self.around(targets[point], INSIDE)
            for place in np.argsort(found.distances)[:1]:
                _keep_nearer(best, np.array([point]), Located(*(column[[place]] for column in found)))
        return best


def _keep_nearer(best: Located, chosen: Indices, found: Located) -> None:
    is_nearer = found.distances < best.distances[chosen]
    for kept, column in zip(best, found, strict=True):
        kept[chosen[is_nearer]] = column[is_nearer]
