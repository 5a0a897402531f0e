"""Solves with shift·base + extra, by sweeps or by a factor: docs/performance.md has the measurements."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from fegf.core.arrays import Array, Mask
from fegf.errors import Indefinite
from fegf.linalg.direct import Factorizer, solve_with
from fegf.linalg.krylov import conjugate_gradients
from fegf.linalg.ssor import Ssor
from fegf.linalg.subspace import Subspace
from fegf.linalg.system import ShiftedSystem

if TYPE_CHECKING:
    from fegf.linalg.algebra import Algebra, Matrix

#: By dimension: the unknowns up to which a factor is preferred for a stiff matrix, and is possible.
FACTOR_PREFERRED = {1: math.inf, 2: 450_000, 3: 20_000}
FACTOR_POSSIBLE = {1: math.inf, 2: 3_000_000, 3: 150_000}
#: The stiffness, about 4τ/h², above which a factor beats sweeps if it can be kept, and if it cannot.
STIFF_IF_CONSTANT = 100
STIFF_IF_CHANGING = 20_000
#: Iterations after which sweeps give way to a factor, and an old factor to a new one.
SWEEP_LIMIT = 400
STALE_LIMIT = 10
#: Sets the over-relaxation ω from the stiffness.
RELAXATION = 2.5
#: Up to this many unknowns a new factor costs less than any reuse.
SMALL = 2000
#: The Krylov space grows least if its pole lies below the step's shift, toward the later times.
POLE = 0.35


@dataclass(frozen=True)
class Factor:
    """A factor, with the matrix that it was made from."""

    handle: Any
    shift: complex
    base: "Matrix"
    extra: "Matrix | None"
    held: Mask | None


class ShiftedSolver:
    """What outlives one matrix: the pattern's analysis, the last factors and the Krylov space."""

    def __init__(self, algebra: "Algebra") -> None:
        self.algebra = algebra
        self.factorizer = Factorizer(len(algebra.pattern.parts) - 1, algebra.counters)
        #: The last real and the last complex factor.
        self.factors: dict[bool, Factor] = {}
        self.subspace: Subspace | None = None
        self.sweeps_failed = self.subspace_failed = False

    def prepare(self, *arguments: Any, **options: Any) -> "Shifted":
        return Shifted(self, *arguments, **options)


class Shifted(ShiftedSystem):
    solver: ShiftedSolver

    def _solve(self, load: Array, tolerance: float, definite: bool) -> Array | None:
        unknowns, dimension, solver = self.algebra.unknowns, self.algebra.dimension, self.solver
        factorable = unknowns <= FACTOR_POSSIBLE[dimension]
        stiff = self.stiffness > (STIFF_IF_CONSTANT if self.constant else STIFF_IF_CHANGING)
        if not (
            dimension == 1 or solver.sweeps_failed or (stiff and unknowns <= FACTOR_PREFERRED[dimension])
        ):
            solution = self._by_sweeps(load, tolerance, definite, SWEEP_LIMIT * (1 if factorable else 50))
            if solution is not None or not factorable:
                return solution
            solver.sweeps_failed = self.shift.real >= 0
        return self._by_factor(load, tolerance, definite)

    @cached_property
    def _sweeps(self) -> Ssor:
        omega = max(2 / (1 + RELAXATION / math.sqrt(min(self.stiffness, 1e3))), 1.0)
        shift, extra = (self.shift, self.extra.data) if self.extra else (self.shift - 1, self.base.data)
        return Ssor(self.algebra.triangles, shift, self.base.data, extra, self.diagonal, omega)

    def _by_sweeps(self, load: Array, tolerance: float, definite: bool, limit: int) -> Array | None:
        counters = self.algebra.counters
        if not (self.diagonal.real > 0 if self.held is None else (self.diagonal.real > 0) | self.held).all():
            if definite:
                raise Indefinite("the step's matrix is not positive definite")
            return None
        if self.constants and self.shift.real <= 0:

            def precondition(residual: Array) -> Array:
                return self.deflated(self._sweeps.precondition(residual))

            return conjugate_gradients(self.apply, precondition, load, tolerance, definite, limit, counters)
        return self._sweeps.solve(load, tolerance, definite, limit, counters)

    def _by_factor(self, load: Array, tolerance: float, definite: bool) -> Array | None:
        solver, counters = self.solver, self.algebra.counters
        if (
            self.constant
            and self.extra is not None
            and self.algebra.unknowns > SMALL
            and not solver.subspace_failed
        ):
            solution = self._by_subspace(load, tolerance, definite)
            if solution is not None:
                return solution
            # Stiff modes that a scheme does not damp, or a load that changes, fit no small space.
            solver.subspace, solver.subspace_failed = None, True
        # Where the matrix may be singular, a positive shift makes the better preconditioner.
        shift = self.shift if self.shift.real > 0 or not self.constants else self.positive_shift
        factor = solver.factors.get(isinstance(shift, complex))
        if factor and not self._made(factor, shift) and self._resembles(factor, shift) and tolerance > 1e-8:
            solution = conjugate_gradients(
                self.apply, self._inverse(factor), load, tolerance, definite, STALE_LIMIT, counters
            )
            if solution is not None:
                return solution
        if not (factor and self._made(factor, shift)):
            factor = self._factor(shift)
        if definite and factor.handle.inertia[1] > 0:
            raise Indefinite("the step's matrix is not positive definite")
        if shift == self.shift:
            return solve_with(factor.handle, load)
        return conjugate_gradients(
            self.apply, self._inverse(factor), load, tolerance, definite, SWEEP_LIMIT, counters
        )

    def _by_subspace(self, load: Array, tolerance: float, definite: bool) -> Array | None:
        solver, shift = self.solver, self.positive_shift * POLE
        solver.subspace = solver.subspace or Subspace(len(load))

        def precondition(residual: Array) -> Array:
            factor = solver.factors.get(False)
            if not (factor and self._made(factor, factor.shift) and 1 / 16 < abs(shift / factor.shift) < 16):
                factor = self._factor(shift)
            return self._inverse(factor)(residual)

        return solver.subspace.solve(self, precondition, load, tolerance, definite)

    def _made(self, factor: Factor, shift: complex) -> bool:
        return (
            factor.shift == shift
            and factor.base is self.base
            and factor.extra is self.extra
            and self._same_held(factor)
        )

    def _resembles(self, factor: Factor, shift: complex) -> bool:
        worth_keeping = self.algebra.dimension > 1 and self.algebra.unknowns > SMALL
        definite = isinstance(shift, complex) or factor.handle.inertia[1] == 0
        return (
            worth_keeping
            and definite
            and abs(shift - factor.shift) < 0.5 * abs(shift)
            and self._same_held(factor)
        )

    def _same_held(self, factor: Factor) -> bool:
        return factor.held is self.held or np.array_equal(factor.held, self.held)  # type: ignore[arg-type]

    def _inverse(self, factor: Factor) -> Any:
        return lambda residual: self.deflated(solve_with(factor.handle, residual))

    def _factor(self, shift: complex) -> Factor:
        pattern, factors, data = self.algebra.pattern, self.solver.factors, self.entries(shift)
        factors.pop(isinstance(shift, complex), None)
        factor = Factor(
            self.solver.factorizer.factor(pattern.to_scipy(data)), shift, self.base, self.extra, self.held
        )
        factors[isinstance(shift, complex)] = factor
        return factor
