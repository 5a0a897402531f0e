"""Solves (μ·M K⁻¹ M + H)x = b in mixed form: My + Hx = b and μMx − Ky = 0."""

import cmath
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from fegf.core.arrays import Array
from fegf.errors import Indefinite, StepFailed
from fegf.linalg.algebra import Algebra, Constants, Matrix
from fegf.linalg.direct import Factorizer
from fegf.linalg.shifted import FACTOR_POSSIBLE, STALE_LIMIT

#: Iterations after which the block preconditioner gives way to a factor of the whole system.
BLOCK_LIMIT = 60
INNER_TOLERANCE = 0.1
SMALL = 1500


class MixedSolver:
    """What outlives one matrix. `laplacian` has unit coefficients, and stands in for H's leading part."""

    def __init__(self, algebra: Algebra, mass: Matrix, laplacian: Matrix) -> None:
        self.algebra, self.mass, self.laplacian = algebra, mass, laplacian
        self.inner = algebra.solver(), algebra.solver()
        self.mass_inverse = [algebra.solver().prepare(one, mass) for one in (1.0, 1 + 0j)]
        self.factorizer = Factorizer(len(algebra.pattern.parts) - 1, algebra.counters, symmetric=False)
        self.factors: dict[bool, Any] = {}
        self.small = algebra.can_factor and (algebra.dimension == 1 or algebra.unknowns <= SMALL)
        self.factorable = algebra.can_factor and 2 * algebra.unknowns <= FACTOR_POSSIBLE[algebra.dimension]
        self.blocks_failed = False


@dataclass(eq=False)
class Mixed:
    """Scaled by σ, the system is [[M, H/σ], [−σK/μ, M]], whose off-diagonal blocks are of one size."""

    solver: MixedSolver
    shift: complex
    conductance: Matrix
    #: The mean mobility.
    mobility: float
    hessian: Matrix
    constants: Constants

    def __post_init__(self) -> None:
        trace = self.solver.laplacian.trace
        self.shift = self.shift or 1e-100
        # A Hessian that vanishes, as in a mushy zone, leaves any scale right.
        least = 1e-6 * abs(self.shift) / self.mobility * (self.solver.mass.total / trace) ** 2
        self.kappa = max(self.hessian.trace / trace, least)
        self.positive = self.shift if isinstance(self.shift, complex) else abs(self.shift)
        sigma = cmath.sqrt(self.positive * self.kappa / self.mobility)
        self.sigma = sigma if isinstance(self.shift, complex) else sigma.real
        # A prescribed potential makes its rows of K far larger than the others.
        usual = np.minimum(
            100 * self.mobility * self.solver.laplacian.diagonal / self.conductance.diagonal, 1
        )
        self.scale = np.tile(self.solver.mass.diagonal**-0.5, 2) * np.append(np.ones(len(usual)), usual**0.5)
        self.fresh: Any = None

    def solve(self, load: Array, tolerance: float, definite: bool = True) -> Array:
        solver, algebra = self.solver, self.solver.algebra
        algebra.counters["linear_solves"] += 1
        load = self.constants.project_load(load)
        # Starting from y = M⁻¹b makes the tolerance relative to x, which a short step leaves far below y.
        start = solver.mass_inverse[np.iscomplexobj(load)].solve(load, max(tolerance * 1e-3, 1e-14), False)
        rows = (load - solver.mass.times(start)) / self.sigma, self.conductance.times(start) / self.shift
        stacked = np.concatenate(rows) * self.scale
        tolerance, both = max(tolerance / 3, 1e-12), None
        if not (solver.small or solver.blocks_failed):
            limit = BLOCK_LIMIT if solver.factorable else 30 * BLOCK_LIMIT
            both = algebra.flexible_solve(self._apply, self._by_blocks, stacked, tolerance, limit)
            solver.blocks_failed = both is None and solver.factorable and self.shift.real > 0
        if both is None and solver.factorable:
            both = self._by_factor(stacked, tolerance)
        if both is None:
            raise StepFailed("the linear solver did not converge")
        solution = self.constants.project(both[len(load) :])
        if definite and not isinstance(self.shift, complex) and algebra.dot(solution, load) < 0:
            raise Indefinite("the step's matrix is not positive definite")
        return solution

    def _apply(self, both: Array) -> Array:
        mass, (y, x) = self.solver.mass, np.split(both, 2)
        first = mass.times(y) + self.hessian.times(x) * (1 / self.sigma)
        second = mass.times(x) - self.conductance.times(y) * (self.sigma / self.shift)
        return np.concatenate([first, second]) * self.scale

    @cached_property
    def _blocks(self) -> tuple[Any, Any]:
        solver = self.solver
        return (
            solver.inner[0].prepare(
                self.positive / self.sigma, solver.mass, self.conductance, recurring=False
            ),
            solver.inner[1].prepare(self.sigma / self.kappa, solver.mass, solver.laplacian, recurring=False),
        )

    def _by_blocks(self, both: Array) -> Array:
        """Invert [[M, B], [−C, M + B + C]], which takes one solve with M + C and one with M + B."""
        first, second = np.split(both / self.scale, 2)
        with_conductance, with_laplacian = self._blocks
        difference = with_conductance.solve(
            (first - second) * (self.positive / self.sigma), INNER_TOLERANCE, False
        )
        remainder = (first - self.solver.mass.times(difference)) * (self.sigma / self.kappa)
        x = with_laplacian.solve(remainder, INNER_TOLERANCE, False)
        return np.concatenate([difference + x, x])

    def _by_factor(self, stacked: Array, tolerance: float) -> Array | None:
        solver, kind = self.solver, isinstance(self.shift, complex)
        for limit in (STALE_LIMIT, BLOCK_LIMIT):
            if self.fresh is None and (solver.small or limit == BLOCK_LIMIT or kind not in solver.factors):
                self.fresh = solver.factors[kind] = solver.factorizer.factor(self._assembled()), self.sigma
            factor, sigma = self.fresh or solver.factors[kind]

            def precondition(both: Array, factor: Any = factor, ratio: Any = self.sigma / sigma) -> Array:
                both, half = both / self.scale, len(both) // 2
                both[:half] *= ratio
                both = factor.solve(both)
                both[:half] /= ratio
                return both

            both = solver.algebra.flexible_solve(self._apply, precondition, stacked, tolerance, limit)
            if both is not None:
                return both
        # Rounding can stop the iteration short of a tight tolerance. Newton's method sees what is left.
        return precondition(stacked)

    def _assembled(self) -> Any:
        sparse, mass = self.solver.algebra.pattern.to_scipy, self.solver.mass.data
        upper, lower = self.hessian.data / self.sigma, self.conductance.data * (-self.sigma / self.shift)
        return scipy.sparse.block_array(
            [[sparse(mass), sparse(upper)], [sparse(lower), sparse(mass)]], format="csr"
        )
