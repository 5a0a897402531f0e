"""The reduced energy Φ(u) = φ(u, p(u)), in which the static fields p are in equilibrium.

Since ∂φ/∂p = 0 there, the derivative of Φ is just ∂φ/∂u, and an error in p enters Φ only by its square.
A state keeps rows for p. Whatever they hold is the first guess, so a scheme that predicts or corrects
them along with u makes the next equilibrium cheap.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from fegf.core.arrays import EPSILON, Array
from fegf.core.functional import Functional, State
from fegf.core.statistics import Statistics, logger
from fegf.errors import InputError, NotConverged, StepFailed
from fegf.expressions.calculus import degree, derivative
from fegf.fem.driven_energy import DrivenEnergy
from fegf.fem.fields import FieldShape
from fegf.fem.static.system import StaticSolvers, StaticSystem
from fegf.linalg.block_matrix import BlockMatrix

#: The residual falls to this share of the first one, and of Newton's tolerance for the steps. Tuned.
LOOSEST_RTOL = 1e-9
NEWTON_SHARE = 1e-2
#: For each linear solve, where the matrix changes. Tuned: an old factor reaches it.
INNER_RTOL = 1e-5
#: A residual below this share of the matrix's diagonal times the field is rounding. Tuned.
ROUND_OFF = 8 * EPSILON
#: An iteration may stall below this many times that. Tuned.
STALLED = 1e4
MAX_ITERATIONS = 100
MAX_BACKTRACKS = 30
#: New Dirichlet values are approached in at most this many attempts. Tuned.
MAX_APPROACHES = 60
#: A load does not balance if its net part is this share of it, and more than a disturbance of the state by
#: this share would make. Tuned: above the quadrature's error.
UNBALANCED = 1e-3
DISTURBANCE = 1e-9


class Equilibrated(Functional):
    def __init__(
        self, whole: DrivenEnergy, first: Array, time: float, newton_rtol: float, statistics: Statistics
    ) -> None:
        self.whole = whole
        self.model = model = whole.model
        self.rows = model.domain.rows
        self.rtol = min(LOOSEST_RTOL, NEWTON_SHARE * newton_rtol)
        self.statistics = statistics
        hessian = model.energy.blocks(first, time)
        self.solvers = StaticSolvers(model, hessian, statistics)
        self._constant = StaticSystem(self.solvers, hessian) if self.solvers.is_constant else None
        self.is_convex = whole.is_convex
        self.degree = self._degree()
        #: The last equilibrium.
        self._last: State | None = None

    def _degree(self) -> int | None:
        """With a fixed matrix, p is as much a polynomial in u as its load is."""
        domain = self.model.domain
        if self.whole.degree is None or not self._constant:
            return None
        static = [symbol for row in self.solvers.rows for symbol in domain.unknowns[row].symbols]
        forces = [
            derivative(density, symbol) for _, density in self.model.energy.integrand for symbol in static
        ]
        loads = [degree(force, dict.fromkeys(domain.state_symbols, 1)) or 0 for force in forces]
        return max(self.whole.degree, 2 * max(loads))

    def _with_dirichlet(self, values: Array, time: float) -> Array:
        values = values.copy()
        for row in self.model.static_rows:
            if dirichlet := self.model.components[row].constraints.dirichlet:
                self.rows(values)[row, dirichlet.mask] = dirichlet.at(time)
        return values

    def _system(self, values: Array, time: float) -> StaticSystem:
        return self._constant or StaticSystem(self.solvers, self.model.energy.blocks(values, time))

    def evaluate(self, values: Array, time: float) -> State:
        values = self.solvers.free_motions.project(values)
        guess = self._with_dirichlet(values, time)
        try:
            state = self.statistics.first_success(
                [
                    ("equilibrium-from-guess", lambda: self._from_guess(values, guess, time)),
                    ("approach-dirichlet-values", lambda: self._approached(values, time)),
                ]
            )
        except StepFailed as failure:
            state = self.whole.evaluate(guess, time)
            if self._last is None and math.isfinite(self.whole.evaluate(values, time).energy):
                raise InputError(
                    f"the static fields have no equilibrium near their initial values: {failure}. Give "
                    "better ones, and check that the energy is convex or concave in each."
                ) from None
            logger.debug("    no static equilibrium: %s", failure)
            return replace(state, energy=math.nan)
        self._last = state
        self.rows(state.derivative)[self.solvers.rows] = 0.0
        return state

    def _from_guess(self, values: Array, guess: Array, time: float) -> State:
        if not self.solvers.is_linear and self.model.domain.algebra.any(guess != values):
            guess = values + self._extended(self._finite(values, time), guess - values)
        return self._equilibrium(self._finite(guess, time))

    def _finite(self, values: Array, time: float) -> State:
        state = self.whole.evaluate(values, time)
        if not math.isfinite(state.energy):
            raise StepFailed("the energy is not finite")
        return state

    def _extended(self, state: State, motion: Array) -> Array:
        """A motion of the Dirichlet nodes with the linear answer of the rest.

        Alone it would crush the first cells.
        """
        hessian = self.model.energy.blocks(state.values, state.time)
        force = hessian.times(motion, self.solvers.rows) * ~self.solvers.dirichlet
        return motion - StaticSystem(self.solvers, hessian).solve(force, INNER_RTOL)

    def _approached(self, values: Array, time: float) -> State | None:
        """From the last equilibrium, in as many parts as keep the energy defined."""
        if self.solvers.is_linear:
            return None
        values = values.copy()
        if self._last:
            self.rows(values)[self.solvers.rows] = self.rows(self._last.values)[self.solvers.rows]
        state = self._equilibrium(self._finite(values, time))
        share = 1.0
        for _ in range(MAX_APPROACHES):
            motion = self._with_dirichlet(state.values, time) - state.values
            try:
                guess = state.values + share * self._extended(state, motion)
                state = self._equilibrium(
                    self._finite(self._with_dirichlet(guess, time) if share == 1 else guess, time)
                )
            except StepFailed:
                share /= 2
                continue
            if share == 1:
                return state
            share = min(2 * share, 1.0)
        raise StepFailed("no path leads to the Dirichlet values")

    def _residual(self, state: State) -> Array:
        return self.solvers.free_motions.project_force(state.derivative * ~self.solvers.dirichlet)

    def _norm(self, weights: Array, vector: Array) -> float:
        static = self.rows(vector)[self.solvers.rows].ravel()
        return float(self.model.domain.algebra.weighted_square(weights, static) ** 0.5)

    def _equilibrium(self, state: State) -> State:
        """Newton's method, with its residuals measured as energies."""
        system = self._system(state.values, state.time)
        weights = 1 / np.where(system.sizes > 0, system.sizes, np.inf)
        residual = self._residual(state)
        first = norm = self._norm(weights, residual)
        for iteration in range(MAX_ITERATIONS):
            noise = ROUND_OFF * self._norm(system.sizes, state.values)
            goal = max(self.rtol * first, noise)
            if norm <= goal:
                return state
            self.statistics.newton_iterations += 1
            if self._constant:
                return self.whole.evaluate(state.values - system.solve(residual, goal / norm), state.time)
            if iteration and not self.solvers.is_linear:
                system = self._system(state.values, state.time)
            improved = self._along(
                state, -system.solve(residual, max(goal / norm, INNER_RTOL)), norm, weights
            )
            if improved is None:
                if norm <= STALLED * noise:
                    return state
                break
            state = improved
            residual = self._residual(state)
            norm = self._norm(weights, residual)
        raise NotConverged("Newton's method for the static fields", norm / first, iteration + 1)

    def _along(self, state: State, update: Array, norm: float, weights: Array) -> State | None:
        """Shorten the update until the residual falls, or the energy clearly moves the right way."""
        signs = set(self.solvers.signs)
        for attempt in range(MAX_BACKTRACKS):
            trial = self.whole.evaluate(state.values + update / 2**attempt, state.time)
            gain = (state.energy - trial.energy) * self.solvers.signs[0] if len(signs) == 1 else 0.0
            round_off = STALLED * EPSILON * state.magnitude
            if gain > round_off or (gain >= -round_off and self._norm(weights, self._residual(trial)) < norm):
                return trial
        return None

    def hessian(self, values: Array, time: float) -> "SchurComplement":
        """At values that `evaluate` has given, or nearly."""
        whole = self.model.energy.blocks(values, time)
        return SchurComplement(whole, self._constant or StaticSystem(self.solvers, whole), self.rtol)

    def check_balance(self, state: State) -> None:
        """A floating field has an equilibrium only under a load with no net force or moment."""
        motions = self.solvers.free_motions.motions
        if not motions:
            return
        dot = self.model.domain.algebra.dot
        unloaded = state.values.copy()
        self.rows(unloaded)[self.solvers.rows] = 0.0
        load = self.whole.evaluate(self._with_dirichlet(unloaded, state.time), state.time).derivative
        disturbed = self.whole.evaluate(
            self._with_dirichlet((1 + DISTURBANCE) * unloaded, state.time), state.time
        )
        allowed = UNBALANCED * np.abs(load) + np.abs(disturbed.derivative - load)
        for motion, _, shape in motions:
            # A load across the free motion leaves rounding along it.
            largest = self.model.domain.algebra.largest(np.abs(self.rows(load)[list(shape.rows)]))
            if abs(dot(motion, load)) > dot(np.abs(motion), allowed + DISTURBANCE * largest):
                raise InputError(
                    f"the static field {shape.name} has no equilibrium at t = {state.time:g}: "
                    f"{self._freedom(motion, shape)}, and its load does not balance. Give it a value on some "
                    "boundary, or take the mean off the load."
                )

    def _freedom(self, motion: Array, shape: FieldShape) -> str:
        algebra = self.model.domain.algebra
        sizes = np.array([algebra.largest(np.abs(self.rows(motion)[row])) for row in shape.rows])
        moving = [f"{shape.name}[{index}]" for index in np.flatnonzero(sizes > UNBALANCED * sizes.max())]
        return (
            f"it is free to move as a whole in {' and '.join(moving)}"
            if shape.components
            else "nothing holds it"
        )


@dataclass(frozen=True)
class SchurComplement:
    """The Hessian of Φ: that of φ, applied to an increment of u with the change of p that it causes."""

    whole: BlockMatrix
    static: StaticSystem
    rtol: float

    def times(self, vector: Array) -> Array:
        solvers = self.static.solvers
        moving = vector.reshape(-1, solvers.size).copy()
        moving[solvers.rows] = 0.0
        increment = moving.ravel()
        increment -= self.static.solve(self.whole.times(increment, solvers.rows), self.rtol)
        return self.whole.times(increment, set(range(len(moving))) - set(solvers.rows))

    @property
    def diagonal(self) -> Array:
        """Roughly: without what the static fields add."""
        return self.whole.diagonal

    def plus_diagonal(self, added: Array) -> "SchurComplement":
        return replace(self, whole=self.whole.plus_diagonal(added))

    def plus(self, factor: float, added: BlockMatrix) -> "SchurComplement":
        """For blocks in the fields that move."""
        return replace(self, whole=self.whole.plus(factor, added))
