"""Finds the cells that points lie in, or that are nearest to them."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from fegf.core.arrays import Array, Indices
from fegf.mesh.shapes import Shape

#: A point this near to a cell, as a share of the cell's size, lies in it. Tuned: far above rounding.
INSIDE = 1e-7
#: How many cells with the nearest centres are tried, in turn. Tuned.
CANDIDATES = (1, 8)
#: The same for a point that lies in no cell. Tuned.
CANDIDATES_OUTSIDE = 12
#: For Newton's method in a cell that is not affine. Tuned.
ITERATIONS = 8
#: It ends after a step this short. Derived: the next would be about its square.
CONVERGED = 1e-9
#: Pairs of a point and a cell that are handled at a time. Tuned.
CHUNK = 100_000

#: Batches of targets' numbers, each with a cell to try.
Pairs = Iterator[tuple[Indices, Indices]]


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
            steps = _solved(np.einsum("pra,psa->prs", tangents, tangents), misses[..., None])
            previous = reference
            reference = np.clip(reference + steps[..., 0], 0, None if shape.simplex else 1)
            if shape.simplex:
                reference /= np.maximum(reference.sum(axis=1, keepdims=True), 1)
            if np.abs(reference - previous).max(initial=0) < CONVERGED:
                break
        reached = np.einsum("pn,pna->pa", shape.tabulate(self.order, reference)[:, 0], corners)
        return Located(cells, reference, np.linalg.norm(reached - targets, axis=1), self.sizes[cells])

    def around(self, target: Array, margin: float) -> Located:
        """In every cell whose box, widened by this share of its size, holds the one target."""
        gaps = np.maximum(self.low - target, target - self.high).max(axis=1)
        cells = np.flatnonzero(gaps <= margin * self.sizes)
        return self.in_cells(cells, np.tile(target, (len(cells), 1)))

    def nearest(self, targets: Array) -> Located:
        """The cell that holds each target, or else one that is about nearest."""
        count = len(targets)
        best = Located(
            np.zeros(count, int),
            np.zeros((count, self.shape.dimension)),
            np.full(count, np.inf),
            np.ones(count),
        )
        searches: tuple[Callable[[Array], Pairs], ...] = (
            *(partial(self._by_centres, candidates, self._usual_extents) for candidates in CANDIDATES),
            self._by_boxes,
            partial(self._by_centres, CANDIDATES_OUTSIDE, 1.0),
        )
        for search in searches:
            missing = np.flatnonzero(best.distances > INSIDE * best.sizes)
            if not len(missing):
                break
            for chosen, cells in search(targets[missing]):
                _keep_nearer(best, missing[chosen], self.in_cells(cells, targets[missing[chosen]]))
        return best

    @cached_property
    def _usual_extents(self) -> Array:
        """Along each axis. In these units the cells of a stretched box are about as long as wide."""
        extents = np.median(self.high - self.low, axis=0)
        return np.where(extents > INSIDE * self.sizes.max(), extents, self.sizes.max())

    def _by_centres(self, candidates: int, units: Array | float, targets: Array) -> Pairs:
        from scipy.spatial import KDTree

        tree = KDTree((self.low + self.high) / 2 / units, balanced_tree=False)
        candidates = min(candidates, len(self.cells))
        for chosen in np.array_split(np.arange(len(targets)), 1 + len(targets) * candidates // CHUNK):
            yield np.repeat(chosen, candidates), np.ravel(tree.query(targets[chosen] / units, candidates)[1])

    def _by_boxes(self, targets: Array) -> Pairs:
        """Each cell with the targets in its box. A long, thin cell can have its centre far from them."""
        from scipy.spatial import KDTree

        units = self._usual_extents
        tree = KDTree(targets / units)
        centres = (self.low + self.high) / 2
        reaches = (self.high - self.low) / 2 + INSIDE * self.sizes[:, None]
        radii = (reaches / units).max(axis=1)
        counts = tree.query_ball_point(centres / units, radii, p=np.inf, return_length=True)
        occupied = np.flatnonzero(counts)
        batches = np.flatnonzero(np.diff(np.cumsum(counts[occupied]) // CHUNK)) + 1
        for batch in filter(len, np.split(occupied, batches)):
            chosen = np.concatenate(tree.query_ball_point(centres[batch] / units, radii[batch], p=np.inf))
            cells = np.repeat(batch, counts[batch])
            is_in_box = (np.abs(targets[chosen] - centres[cells]) <= reaches[cells]).all(axis=1)
            yield chosen[is_in_box], cells[is_in_box]


def _solved(matrices: Array, right_sides: Array) -> Array:
    try:
        return np.linalg.solve(matrices, right_sides)
    except np.linalg.LinAlgError:
        # Another program's mesh may have cells without a volume.
        return np.linalg.pinv(matrices) @ right_sides


def _keep_nearer(best: Located, chosen: Indices, found: Located) -> None:
    """A target may have been `chosen` several times."""
    by_distance = np.argsort(found.distances)
    nearest = by_distance[np.unique(chosen[by_distance], return_index=True)[1]]
    nearer = nearest[found.distances[nearest] < best.distances[chosen[nearest]]]
    for kept, column in zip(best, found, strict=True):
        kept[chosen[nearer]] = column[nearer]
