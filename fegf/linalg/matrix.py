"""A sparse symmetric matrix."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fegf.core.arrays import Array
from fegf.linalg.algebra import Algebra


@dataclass(eq=False)
class Matrix:
    """Its values on the algebra's pattern."""

    algebra: Algebra
    data: Array
    #: Set if it is the same at every step, which lets solvers reuse more.
    is_constant: bool = False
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
        return self.algebra.total(float(np.abs(self.algebra.owned(self.diagonal)).sum()))

    @cached_property
    def total(self) -> float:
        """The sum of all entries."""
        return self.algebra.total(float(self.data.sum()))
