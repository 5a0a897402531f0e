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
from fegf.nonlinear.chart import ESTIMATE_RTOL, Chart, largest_value, open_chart
from fegf.nonlinear.path_newton import follow_valley, solve_path, solve_path_safely
from fegf.nonlinear.stages import Path, Stages
from fegf.schemes.base import Scheme, Step

ORDERS = (2, 4, 6)
MOST_POINTS = 48
#: The equality is closed by rescaling the path, but by no more than this.
LARGEST_RESCALING = 1e-3


class Galerkin(Scheme):
    name = "galerkin"
    takes = frozenset({Feature.MOVING_BOUNDARY, Feature.SUPPLY})
    moment = 0.0
    damps = False
    integrates_data = True
    centres_mobility = True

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
        return replace(step, error=_error(stages, path, step.point))

    def _solve(self, chart: Chart) -> tuple[Step, Stages, Path]:
        flow, k = chart.flow, self.degree
        # A polynomial energy needs degree·k/2 points. Otherwise add points until they are exact.
        polynomial = flow.degree is not None and not flow.time_dependent
        count = min(max(math.ceil((flow.degree or 4) * k / 2), k + 1) + (not polynomial), MOST_POINTS)
        stages, forecast = Stages(chart, k, count), chart.request.forecast
        powers = chart.tau ** np.arange(1.0, k + 1)[:, None]
        path = _solved(stages, None if forecast is None else forecast * powers)
        step = _step(stages, path)
        while (
            not (is_exact := polynomial or _quadrature_is_exact(stages, path, step)) and count < MOST_POINTS
        ):
            count = min(2 * count, MOST_POINTS)
            systems, stages = stages.systems, Stages(chart, k, count)
            stages.systems = systems
            path = _solved(stages, path.coefficients)
            step = _step(stages, path)
        # The work of a jump between two Gauss points is missing. Bending the path would only hide that.
        if is_exact or not flow.has_hidden_jumps:
            step = _closed(stages, path, step)
        return replace(step, sample=path.coefficients / powers), stages, path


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
    if guess is not None:
        with suppress(StepFailed):
            return follow_valley(stages, stages.path(stages.admit(guess)))
    straight = open_chart(chart.flow, chart.previous, replace(chart.request, moment=1.0, forecast=None))
    still[0] = straight.increment(straight.euler_point())
    # Where the state moves far, a shorter step is the cheaper remedy.
    if chart.request.can_shorten and largest_value(chart.flow, still) > 0.01 * chart.request.amplitude:
        raise StepFailed("Newton's method did not converge")
    return solve_path_safely(stages, stages.path(stages.admit(still)))


def _step(stages: Stages, path: Path) -> Step:
    end = stages.chart.at(stages.own(path.coefficients)[0], stages.chart.end)
    return Step(end, path.dissipation, stages.source_work(path, end) + path.boundary_work)


def _change(chart: Chart, point: Point) -> float:
    return point.energy - chart.start.energy if _is_driven(chart) else chart.change(point)


def _is_driven(chart: Chart) -> bool:
    return chart.flow.time_dependent or chart.has_imposed_motion


def _quadrature_is_exact(stages: Stages, path: Path, step: Step) -> bool:
    """Whether the rule reproduces the chain rule along the path, and a finer rule's load, to rounding."""
    chart = stages.chart
    integral = step.work - path.boundary_work + path.chain
    missed = abs(_change(chart, step.point) - integral)
    if chart.flow.time_dependent:
        finer = Stages(chart, stages.degree, stages.count + 1)
        missed += abs(finer.load_integral(path) - stages.load_integral(path))
    return missed <= 4 * chart.rounding(step.point) + chart.resolution(step.point) + 1e-13 * (
        path.dissipation + abs(step.work)
    )


def _closed(stages: Stages, path: Path, step: Step) -> Step:
    """Rescale the free part of the path to remove what Newton's method left of the balance."""
    chart, flow = stages.chart, stages.flow
    free = free_part(stages.own(path.coefficients), flow.held)
    imbalance = _change(chart, step.point) + step.dissipation - step.work
    slope, stretch = flow.dot(free[0], step.point.derivative) + 2 * path.dissipation, 0.0
    for _ in range(6):
        if abs(imbalance) <= 2 * chart.rounding(step.point) or not slope:
            break
        move = -imbalance / slope
        if not abs(stretch + move) <= LARGEST_RESCALING:
            break
        stretch += move
        if _is_driven(chart):
            step = _step(stages, stages.path(path.coefficients + stretch * free))
        else:
            step = Step(chart.at((1 + stretch) * free[0], chart.end), (1 + stretch) ** 2 * path.dissipation)
        left = _change(chart, step.point) + step.dissipation - step.work
        slope, imbalance = (left - imbalance) / move, left
    return step


def _error(stages: Stages, path: Path, point: Point) -> float:
    """The size of the path's first missing term, damped in the stiff modes as the step damps it."""
    chart, k = stages.chart, stages.degree
    if not stages.systems:
        stages.linearize(path)
    # The term is ∫Pₖ times τ‖∫Pₖg‖, and |∫Pₖ| stays below this height.
    height = 0.75 / math.sqrt(2 * k + 1) / math.sqrt(k + 2)
    residuals = np.zeros_like(path.residuals)
    residuals[0] = height * path.leftover
    error = _damped(stages, residuals)
    if chart.flow.metric_varies:
        residuals[0] = stages.mobility_lag(path, point)
        error += _damped(stages, residuals)
    return error


def _damped(stages: Stages, residuals: Array) -> float:
    correction = stages.correction(free_part(residuals, stages.flow.held), ESTIMATE_RTOL)
    return math.hypot(*map(stages.flow.peak, correction))
