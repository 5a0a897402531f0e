"""Inexact Newton with a line search and a primal-dual active set, for implicit steps."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from fegf.core.arrays import EPSILON, Array, Mask, free_part
from fegf.core.flow import Metric, Point, System
from fegf.errors import Indefinite, StepFailed
from fegf.nonlinear.bounds import Bounds

#: A matrix is kept while each iteration cuts the residual at least this much.
FAST_CONTRACTION = 0.05
#: An iteration that cuts the residual less than this may have met rounding.
STALL = 0.5
#: Full steps that change the contact set skip the descent test this many times.
ACTIVE_SET_STEPS = 20
BACKTRACKS = 40


def forcing(residual: float, reference: float, accuracy: float, linear: bool) -> float:
    """The tolerance of a linear solve: no tighter than the goal needs or the nonlinearity repays."""
    if not reference > 0:
        return accuracy / 5 if linear else 1e-2
    share = residual / reference
    return min(0.1, max(accuracy / share / 5, 1e-13 if linear else min(1e-2, max(share, 1e-4))))


@dataclass(frozen=True)
class Trial:
    """An iterate: the functional's value there, and its derivative off the active set."""

    point: Point
    value: float
    slack: float
    active: Mask | None
    residual: Array
    size: float
    reference: float


@dataclass(frozen=True)
class Implicit:
    """The problem of minimising φ(v + δ) + ψ(μδ)/μ, whose equation is Dψ(μδ) + g = 0.

    For μ = 1/τ it is the Euler step. If ψ is quadratic, μ may be zero or negative.
    """

    at: Callable[[Array], Point]
    hessian: Callable[[Point], Any]
    #: The residual that rounding excuses at a point, given the last update.
    floor: Callable[[Point, Array], float]
    metric: Metric
    bounds: Bounds
    mu: float
    tau: float
    accuracy: float
    patience: int
    linear: bool

    def trial(self, point: Point) -> Trial:
        metric, delta = self.metric, point.delta
        if metric.quadratic:
            momentum = metric.momentum(point)
            force, cost = self.mu * momentum, self.mu * metric.potential(delta, momentum)
            reference = metric.speed(delta, momentum) / self.tau
        else:
            force, cost = metric.force(self.mu * delta), metric.potential(self.mu * delta) / self.mu
            reference = metric.speed(delta, force)
        residual = force + point.derivative
        active = self.bounds.active(delta, residual)
        residual = free_part(residual, active, in_place=True)
        size = metric.size(residual) if math.isfinite(point.energy) else math.inf
        value = point.energy + cost if math.isfinite(size + cost) else math.inf
        return Trial(
            point, value, 16 * EPSILON * (point.magnitude + abs(cost)), active, residual, size, reference
        )

    def minimise(self, current: Trial, damped: bool = True) -> Point:
        """Iterate from `current`. Unless `damped`, negative curvature ends the attempt."""
        flow, quadratic = self.metric.flow, self.metric.quadratic
        system: System | None = None
        hessian, damping, lenient = None, 0.0, ACTIVE_SET_STEPS * self.bounds.obstructed
        for _ in range(self.patience):
            if not math.isfinite(current.value):
                raise StepFailed("the energy or its derivative is not finite")
            if current.size <= self.accuracy * current.reference:
                return current.point
            flow.counters["newton_iterations"] += 1
            hessian = self.hessian(current.point) if hessian is None else hessian
            tolerance = forcing(current.size, current.reference, self.accuracy, self.linear)
            try:
                if system is None:
                    metric = self.metric.linearized(self.mu * current.point.delta)
                    system = metric.system(self.mu + damping, hessian, current.active)
                update = -system.solve(current.residual, tolerance)
            except Indefinite:
                if not damped:
                    raise
                system, damping = None, max(3 * damping, 1 / self.tau)
                continue
            previous, current = current, self._search(current, update, lenient > 0)
            lenient -= current.value > previous.value + previous.slack
            if current.size > STALL * previous.size and self._settled(previous, current, update):
                return current.point
            if current.size > FAST_CONTRACTION * previous.size or damping or not quadratic:
                system = hessian = None
            elif self.bounds.obstructed and flow.team.any(current.active != previous.active):
                system = None
            damping = damping / 2 if damping * self.tau > 0.01 else 0.0
        raise StepFailed(f"Newton's method did not converge in {self.patience} iterations")

    def _settled(self, previous: Trial, current: Trial, update: Array) -> bool:
        decrement = -self.metric.flow.dot(update, previous.residual)
        # Below the power 2 the force is not Lipschitz, so a tiny error leaves a large residual.
        if not self.metric.quadratic and decrement <= 1e-13 * abs(current.value - current.point.energy):
            return True
        return current.size <= self.floor(current.point, update)

    def _search(self, current: Trial, update: Array, lenient: bool) -> Trial:
        """Backtrack along the projected path until the functional falls."""
        flow, length, slack = self.metric.flow, 1.0, current.slack
        slope = min(flow.dot(update, current.residual), 0.0)
        for attempt in range(BACKTRACKS):
            target = current.point.delta + length * update
            feasible = self.bounds.clip(target)
            trial = self.trial(self.at(feasible))
            clipped = self.bounds.obstructed and flow.team.any(feasible != target)
            ceiling = current.value + (0 if clipped else 1e-2 * length * slope)
            if attempt == 0 and not trial.value <= ceiling + slack:
                # Near a zero of the energy, the rounding of u is what limits its digits.
                slack += 8 * EPSILON * flow.dot(abs(current.point.values), abs(current.point.derivative))
            if trial.value <= ceiling + slack:
                return trial
            if lenient and clipped and length == 1 and math.isfinite(trial.value):
                return trial
            # Terms that cancel inside the energy can hide a descent that the residual shows.
            if trial.size < FAST_CONTRACTION * current.size and current.size < 1e-3 * current.reference:
                return trial
            length /= 2 ** max(attempt - 8, 1)
        if current.size <= self.floor(current.point, update):
            return current
        raise StepFailed("Newton's line search found no descent")
