"""The vector space of a finite-element field."""

from functools import cached_property

from fegf.core.arrays import Array
from fegf.core.layout import Layout
from fegf.expressions.numeric import position_noise
from fegf.fem.domain import Domain
from fegf.linalg import vectors
from fegf.linalg.jit import row_parts
from fegf.linalg.matrix import Matrix


class FieldLayout(Layout):
    def __init__(self, domain: Domain, mass: Matrix) -> None:
        super().__init__(domain.algebra)
        self.domain = domain
        self.mass = mass

    def norm(self, vector: Array) -> float:
        return abs(self.dot(vector, self.mass.times(vector))) ** 0.5

    def spread(self, values: Array) -> float:
        return self.reductions.largest(values) - self.reductions.smallest(values)

    def middle(self, values: Array) -> float:
        return (self.reductions.largest(values) + self.reductions.smallest(values)) / 2

    def combine(self, weights: Array, rows: Array, offset: Array | None = None) -> Array:
        return vectors.combine(
            row_parts(rows.shape[1], self.domain.algebra.pattern.threads), weights, rows, offset
        )

    def rough_vector(self, size: int) -> Array:
        return self._noise

    @cached_property
    def _noise(self) -> Array:
        domain = self.domain
        return domain.algebra.agree(position_noise(0, domain.space.positions, domain.reach))
