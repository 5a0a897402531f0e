"""Continuous Galerkin in time: a path û of degree k with ∫ wᵀ(Rû′ + g(û)) dt = 0 for w of degree k − 1.

Taking w = û′ gives φ(u) + ∫‖û′‖² dt = φ(v), at order 2k.
"""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from fegf.core.arrays import Array, free_part
from fegf.core.flow import Feature, Point
from fegf.errors import InputError, StepFailed
from fegf.nonlinear.chart import Chart, largest_value
from fegf.nonlinear.path_newton import solve_path, solve_path_safely
from fegf.nonlinear.stages import Path, Stages
from fegf.schemes.base import Scheme, Step

ORDERS = (2, 4, 6)
MOST_POINTS = 48
#: The equality is closed by rescaling the path, but by no more than this.
LARGEST_RESCALING = 1e-3


class Galerkin(Scheme):
    name = "galerkin"
    takes = frozenset({Feature.MOVING_BOUNDARY})
    moment = 0.0

    def __init__(self, order: int = 4) -> None:
        if order not in ORDERS:
            raise InputError(f"galerkin has no order {order!r}. Choose 2, 4 or 6.")
        self.order, self.degree = int(order), int(order) // 2
        self.error_order = self.degree + 1

    @property
    def options(self) -> dict[str, Any]:
        return {"order": self.order}

    @classmethod
    def variants(cls) -> list[Scheme]:
        return [cls(order) for order in ORDERS]

    def step(self, chart: Chart) -> Step:
        return self._solve(chart)[0]

    def free_step(self, chart: Chart, proposal: float, target: float) -> Step:
        step, stages, path = self._solve(chart)
        error = _error(stages, path, step.point)
        if not chart.flow.convex and error > 0.02 * max(map(chart.flow.norm, path.coefficients)):
            _check_growth(stages, path)
        return replace(step, error=error)

    def _solve(self, chart: Chart) -> tuple[Step, Stages, Path]:
        flow, k = chart.flow, self.degree
        # A polynomial energy needs degree·k/2 points. Otherwise add points until they are exact.
        polynomial = flow.degree is not None and not flow.time_dependent
        count = min(max(math.ceil((flow.degree or 4) * k / 2), k + 1) + (not polynomial), MOST_POINTS)
        stages, forecast = Stages(chart, k, count), chart.request.forecast
        powers = chart.tau ** np.arange(1.0, k + 1)[:, None]
        path = _solved(stages, None if forecast is None else forecast * powers)
        step = _step(stages, path)
        while not (polynomial or count >= MOST_POINTS or _quadrature_is_exact(stages, path, step)):
            count = min(2 * count, MOST_POINTS)
            systems, stages = stages.systems, Stages(chart, k, count)
            stages.systems = systems
            path = _solved(stages, path.coefficients)
            step = _step(stages, path)
        return replace(_closed(stages, path, step), sample=path.coefficients / powers), stages, path


def _solved(stages: Stages, guess: Array | None) -> Path:
    chart, still = stages.chart, np.zeros((stages.degree, len(stages.chart.start.values)))
    if guess is not None:
        path = stages.path(stages.admit(guess))
        # A guess that is no better than standing still comes from a stiff mode or a long step.
        if path.size < path.speed:
            with suppress(StepFailed):
                return solve_path(stages, path)
    stages.systems = []
    with suppress(StepFailed):
        return solve_path(stages, stages.path(stages.admit(still)))
    straight = Chart(chart.flow, chart.previous, replace(chart.request, moment=1.0, forecast=None))
    still[0] = straight.euler_point().delta
    # Where the state moves far, a shorter step is the cheaper remedy.
    if chart.request.can_shorten and largest_value(chart.flow, still) > 0.01 * chart.request.amplitude:
        raise StepFailed("Newton's method did not converge")
    return solve_path_safely(stages, stages.path(stages.admit(still)))


def _step(stages: Stages, path: Path) -> Step:
    end = stages.chart.at(path.coefficients[0], stages.chart.end)
    return Step(end, path.dissipation, stages.source_work(path, end) + path.boundary_work)


def _change(chart: Chart, point: Point) -> float:
    return point.energy - chart.start.energy if chart.flow.time_dependent else chart.change(point)


def _quadrature_is_exact(stages: Stages, path: Path, step: Step) -> bool:
    """Whether the rule reproduces the chain rule along the path, and a finer rule's load, to rounding."""
    chart = stages.chart
    integral = step.work - path.boundary_work + path.chain
    missed = abs(_change(chart, step.point) - integral)
    if chart.flow.time_dependent:
        finer = Stages(chart, stages.degree, len(stages.times) + 1)
        missed += abs(finer.load_integral(path) - stages.load_integral(path))
    return missed <= 4 * chart.rounding(step.point) + 1e-13 * (path.dissipation + abs(step.work))


def _closed(stages: Stages, path: Path, step: Step) -> Step:
    """Rescale the free part of the path to remove what Newton's method left of the balance."""
    chart, flow = stages.chart, stages.flow
    free = free_part(path.coefficients, flow.held)
    imbalance = _change(chart, step.point) + step.dissipation - step.work
    slope, stretch = flow.dot(free[0], step.point.derivative) + 2 * path.dissipation, 0.0
    for _ in range(6):
        if abs(imbalance) <= 2 * chart.rounding(step.point) or not slope:
            break
        move = -imbalance / slope
        if not abs(stretch + move) <= LARGEST_RESCALING:
            break
        stretch += move
        if flow.time_dependent:
            step = _step(stages, stages.path(path.coefficients + stretch * free))
        else:
            step = Step(chart.at((1 + stretch) * free[0], chart.end), (1 + stretch) ** 2 * path.dissipation)
        left = _change(chart, step.point) + step.dissipation - step.work
        slope, imbalance = (left - imbalance) / move, left
    return step


def _check_growth(stages: Stages, path: Path) -> None:
    """A motion below the tolerance need not be resolved, unless it grows: a long step would not let it."""
    chart = stages.chart
    if largest_value(chart.flow, path.coefficients) > 1e-12 * chart.request.amplitude:
        system = chart.metric.system(2 / chart.tau, stages.hessian(*stages.middle(path)), chart.flow.held)
        system.solve(chart.start.derivative, 1e-4, definite=True)


def _error(stages: Stages, path: Path, point: Point) -> float:
    """The size of the path's first missing term, damped in the stiff modes as the step damps it."""
    chart, k = stages.chart, stages.degree
    if not stages.systems:
        stages.linearize(path)
    # The term is ∫Pₖ times τ‖∫Pₖg‖, and |∫Pₖ| stays below this height.
    height = 0.75 / math.sqrt(2 * k + 1) / math.sqrt(k + 2)
    residuals = np.zeros_like(path.residuals)
    residuals[0] = free_part(height * path.leftover + chart.mobility_lag(point), chart.flow.held)
    return math.hypot(*map(chart.flow.norm, stages.correction(residuals, 0.02)))
