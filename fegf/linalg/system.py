"""The matrix shift·base + extra on the unknowns that are not held, apart from how it is solved."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from fegf.core.arrays import Array, Mask, free_part
from fegf.errors import StepFailed

if TYPE_CHECKING:
    from fegf.linalg.algebra import Algebra, Constants, Matrix


class ShiftedSystem(ABC):
    """`constants` lie in the kernel of `extra`, and are deflated. `recurring`: `held` never changes,
    and the loads are those of successive steps.
    """

    def __init__(
        self,
        solver: Any,
        shift: complex,
        base: "Matrix",
        extra: "Matrix | None" = None,
        held: Mask | None = None,
        constants: "Constants | None" = None,
        recurring: bool = True,
    ) -> None:
        self.solver, self.base, self.extra, self.held, self.constants = solver, base, extra, held, constants
        self.algebra: Algebra = solver.algebra
        self.shift = complex(shift) if isinstance(shift, complex) else float(shift)
        self.constant = recurring and base.constant and (extra is None or extra.constant)

    @cached_property
    def diagonal(self) -> Array:
        diagonal = self.shift * self.base.diagonal
        return self.free(diagonal if self.extra is None else diagonal + self.extra.diagonal)

    @cached_property
    def _trace(self) -> float:
        return abs(self.shift) * self.base.trace + (0.0 if self.extra is None else self.extra.trace)

    @property
    def stiffness(self) -> float:
        """The trace over the response to a constant, which estimates the condition number."""
        response = abs(self.shift) * self.base.total
        return self._trace / response if response > 1e-9 * self._trace else 1e9

    @property
    def positive_shift(self) -> float:
        """A shift of the same size at which the matrix makes a safe preconditioner."""
        return max(abs(self.shift), 1e-9 * self._trace / self.base.total)

    def entries(self, shift: complex) -> Array:
        """The values on the pattern at a shift, with the rows and columns of the identity where held."""
        pattern, data = self.algebra.pattern, shift * self.base.data
        if self.extra is not None:
            data += self.extra.data
        if self.held is not None:
            data[self.held[pattern.columns] | np.repeat(self.held, np.diff(pattern.starts))] = 0.0
            data[pattern.diagonal[self.held]] = 1.0
        return data

    def free(self, vector: Array) -> Array:
        return free_part(vector, self.held)

    def deflated(self, vector: Array) -> Array:
        return self.constants.project(vector) if self.constants else vector

    def apply(self, vector: Array) -> Array:
        image = self.base.times(vector).astype(type(self.shift), copy=False)
        image *= self.shift
        if self.extra is not None:
            image += self.extra.times(vector)
        return free_part(image, self.held, in_place=True)

    def solve(self, load: Array, tolerance: float, definite: bool = True) -> Array:
        self.algebra.counters["linear_solves"] += 1
        load = self.free(load).astype(type(self.shift), casting="safe", copy=False)
        if self.extra is None and self.base.is_diagonal:
            return load / (self.shift * self.base.diagonal)
        if self.constants:
            load = self.constants.project_load(load)
        solution = self._solve(load, tolerance, definite and not isinstance(self.shift, complex))
        if solution is None:
            raise StepFailed("the linear solver did not converge")
        return self.deflated(solution)

    @abstractmethod
    def _solve(self, load: Array, tolerance: float, definite: bool) -> Array | None:
        """The solution, or None if it was not reached."""
