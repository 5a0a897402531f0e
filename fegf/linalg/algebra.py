"""The linear algebra of one space. A distributed space overrides these methods and no others."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from fegf.core.arrays import Array, Indices, Mask
from fegf.core.team import Team
from fegf.linalg import krylov, vectors
from fegf.linalg.pattern import Pattern
from fegf.linalg.shifted import ShiftedSolver
from fegf.linalg.ssor import Triangles


class Algebra:
    team = Team()
    #: Whether whole matrices are at hand to be factored.
    can_factor = True

    def __init__(self, pattern: Pattern, dimension: int) -> None:
        self.pattern, self.dimension = pattern, dimension
        self.counters: Counter[str] = Counter()

    @property
    def unknowns(self) -> int:
        return self.pattern.size

    def dot(self, left: Array, right: Array) -> float:
        return float(vectors.dot(left, right))

    def weighted_square(self, weights: Array, vector: Array) -> float:
        return float(vectors.weighted_square(weights, vector))

    def accumulate(self, assembled: Array) -> Array:
        """Add the contributions of cells that other processes hold, in place."""
        return assembled

    def owned(self, vector: Array) -> Array:
        """The entries that no other process counts."""
        return vector

    def agree(self, values: Array) -> Array:
        """Give each shared node its owner's value."""
        return values

    def solver(self) -> Any:
        """A solver for one family of matrices. It keeps factors from one solve to the next."""
        return ShiftedSolver(self)

    def flexible_solve(
        self, apply: krylov.Map, precondition: krylov.Map, load: Array, tolerance: float, limit: int
    ) -> Array | None:
        return krylov.flexible_gmres(apply, precondition, load, tolerance, limit, self.counters)

    @cached_property
    def triangles(self) -> Triangles:
        return Triangles(self.pattern)

    @cached_property
    def bodies(self) -> Indices | None:
        """Each unknown's connected piece of the mesh, or None if there is only one."""
        count, labels = connected_components(self.pattern.to_scipy(), connection="strong")
        return labels if count > 1 else None

    def body_sums(self, values: Array) -> Array:
        assert self.bodies is not None
        return np.bincount(self.bodies, values)

    def anchors(self) -> Mask:
        """One unknown of each connected piece."""
        anchors = np.zeros(self.pattern.size, dtype=bool)
        anchors[0 if self.bodies is None else np.unique(self.bodies, return_index=True)[1]] = True
        return anchors


@dataclass(eq=False)
class Matrix:
    """A symmetric matrix: its values on the algebra's pattern."""

    algebra: Algebra
    data: Array
    #: Set if it is the same at every step, which lets solvers reuse more.
    constant: bool = False
    is_diagonal: bool = False

    def times(self, vector: Array) -> Array:
        if self.is_diagonal:
            return self.diagonal * vector
        return self.algebra.accumulate(self.algebra.pattern.multiply(self.data, vector))

    @cached_property
    def diagonal(self) -> Array:
        return self.algebra.accumulate(self.data[self.algebra.pattern.diagonal])

    @cached_property
    def trace(self) -> float:
        """The sum of the diagonal's absolute values."""
        return self.algebra.team.total(float(np.abs(self.algebra.owned(self.diagonal)).sum()))

    @cached_property
    def total(self) -> float:
        """The sum of all entries."""
        return self.algebra.team.total(float(self.data.sum()))


class Constants:
    """The functions that are constant on each connected piece, and the projections that remove them."""

    def __init__(self, algebra: Algebra, weights: Array, anchored: Mask | None = None) -> None:
        """`weights` is M·1. A piece with an `anchored` node has no constant to remove."""
        self.algebra, self.weights, self.ones = algebra, weights, np.ones(len(weights))
        self.inverse_measures = 1 / self._sums(weights, self.ones)
        if anchored is not None:
            self.inverse_measures = self.inverse_measures * (
                self._sums(anchored.astype(float), self.ones) == 0
            )

    def _sums(self, vector: Array, weights: Array) -> Any:
        """For each unknown, the weighted sum over its piece."""
        if np.iscomplexobj(vector):
            return self._sums(vector.real.copy(), weights) + 1j * self._sums(vector.imag.copy(), weights)
        if self.algebra.bodies is None:
            return self.algebra.dot(vector, weights)
        return self.algebra.body_sums(vector * weights)[self.algebra.bodies]

    def project(self, vector: Array) -> Array:
        return vector - self._sums(vector, self.weights) * self.inverse_measures

    def project_load(self, load: Array) -> Array:
        return load - self._sums(load, self.ones) * self.inverse_measures * self.weights
