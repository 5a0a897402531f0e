"""Scales an explicit increment by the γ for which φ(v + γδ) − φ(v) + γ²‖δ‖²/τ = 0.

An increment of order 2 misses that equality by O(τ³), and the dissipation is O(τ). So γ − 1 = O(τ²), and
the order stays. A γ far from 1 shows that δ is no such increment, and the step is refused.

With data that change, both the change of the energy and the work are the means of those with the data of
the step's two ends. Unlike data frozen in the middle, that leaves γ near 1 however stiff the response is.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

from fegf.charts.chart import Chart
from fegf.charts.round_off import STALLED_IMBALANCE
from fegf.core.arrays import Array, free_part
from fegf.core.functional import Point
from fegf.core.statistics import logger
from fegf.errors import StepFailed
from fegf.nonlinear.implicit import SUM_ROUND_OFF
from fegf.nonlinear.newton import STALL

#: A γ further from 1 than this is refused. Tuned: a single mode gets there at λτ = 1.5.
FAR = 0.3
#: Derived: from there, Newton's method needs five iterations to reach rounding.
MAX_ITERATIONS = 8
#: An increment below this share of the state may have too few digits to give a γ. Tuned.
LAST_DIGITS = 1e-11
#: So may one below this size, as in the tail of a pulse. Derived: its square is near underflow.
UNDERFLOWING = 1e-140


@dataclass(frozen=True)
class Relaxed:
    gamma: float
    #: The new state, as each of the segment's charts sees it.
    points: list[Point]
    dissipation: float
    #: That of the Dirichlet nodes.
    reaction_work: float
    imbalance: float


class Segment:
    """The states v + γδ, each with all of the imposed motion."""

    def __init__(self, chart: Chart, delta: Array, momentum: Array) -> None:
        self.chart = chart
        self.delta = delta
        self.momentum = momentum
        #: With the data of the start, and with those of the end if they differ.
        self.charts = [chart]
        if chart.dynamics.drive.time_dependent:
            self.charts.append(chart.with_request(replace(chart.request, moment=1.0)))
        self.square = chart.layout.dot(delta, momentum)
        self.unrelaxed = self.at(1.0)

    def at(self, gamma: float) -> Relaxed:
        chart = self.chart
        dot = chart.layout.dot
        points = [each.at(gamma * self.delta) for each in self.charts]
        delta = points[-1].delta
        # The state is rounded, so its increment is γδ + e. The square of that is γ²‖δ‖² + 2eᵀR(γδ).
        square = max(2 * gamma * dot(delta, self.momentum) - gamma**2 * self.square, 0.0)
        work = 0.0
        if chart.imposed.does_work:
            on_boundary = delta - free_part(delta, chart.dynamics.constraints.dirichlet)
            if chart.layout.peak(on_boundary):
                momentum = chart.metric.force(delta)
                square = dot(delta, momentum)
                ends = [each.start for each in self.charts] + points
                force = sum(end.derivative for end in ends) / len(ends)
                work = chart.imposed.reaction_work(delta, momentum / chart.tau + force)
        change = sum(map(lambda each, point: each.change(point), self.charts, points)) / len(points)
        dissipation = square / chart.tau
        return Relaxed(gamma, points, dissipation, work, change + dissipation - work)

    def work(self, relaxed: Relaxed) -> float:
        """Of the boundary, of a conserved flow's source, and of the data by the trapezoidal rule."""
        charts = self.charts
        points = relaxed.points
        supplied = sum(map(lambda each, point: each.supply_work(point), charts, points)) / len(points)
        at_start = charts[-1].start.energy - charts[0].start.energy
        at_end = points[-1].energy - points[0].energy
        return relaxed.reaction_work + supplied + (at_start + at_end) / 2

    def relax(self) -> Relaxed:
        if not math.isfinite(self.unrelaxed.imbalance):
            raise StepFailed("the explicit stages left the energy's domain")
        try:
            return self._search()
        except StepFailed:
            least = max(LAST_DIGITS * self.chart.request.amplitude, UNDERFLOWING)
            if self.chart.layout.peak(self.delta) > least:
                raise
            return self.unrelaxed

    def _search(self) -> Relaxed:
        chart = self.chart
        current = self.unrelaxed
        for iteration in range(MAX_ITERATIONS):
            logger.debug("    relaxation, iteration %d: gamma - 1 = %.2e", iteration, current.gamma - 1)
            if abs(current.imbalance) <= min(self._round_off(current), chart.rtol * current.dissipation):
                return current
            improved = self.at(self._next_gamma(current))
            if not abs(improved.imbalance) < STALL * abs(current.imbalance):
                break
            current = improved
        round_off = self._round_off(current) + chart.round_off.of_state(current.points[-1])
        if abs(current.imbalance) > STALLED_IMBALANCE * current.dissipation + round_off:
            raise StepFailed("no multiple of the explicit step meets the energy equality")
        return current

    def _round_off(self, relaxed: Relaxed) -> float:
        of_energy = self.chart.round_off.of_energy(relaxed.points[-1])
        return 2 * of_energy + SUM_ROUND_OFF * abs(relaxed.reaction_work)

    def _next_gamma(self, current: Relaxed) -> float:
        """Newton's method for the imbalance over γ. That is nearly linear, and lacks the false root 0."""
        chart = self.chart
        dot = chart.layout.dot
        slope = sum(dot(self.delta, point.derivative) for point in current.points) / len(current.points)
        slope += 2 * current.gamma * self.square / chart.tau - self._work_slope
        slope -= current.imbalance / current.gamma
        gamma = current.gamma - current.imbalance / slope if slope else math.inf
        size = math.sqrt(abs(self.square))
        if not abs(gamma - 1) <= FAR and not abs(gamma - 1) * size <= FAR * size + self._stirring:
            raise StepFailed(f"the explicit step meets the energy equality only if scaled by {gamma:.2g}")
        return gamma

    @cached_property
    def _work_slope(self) -> float:
        chart = self.chart
        slope = chart.imposed.work_slope(lambda: chart.hessian(self.unrelaxed.points[-1]), 1 / chart.tau, 0.5)
        return 0.0 if slope is None else chart.layout.dot(self.delta, slope)

    @cached_property
    def _stirring(self) -> float:
        """How far the change of the data could move the state in this step.

        Where they start a motion or turn it round, δ is smaller than that, and γ says little of its error.
        """
        chart = self.chart
        change = self.charts[-1].origin.derivative - chart.start.derivative
        return chart.tau * chart.metric.dual_norm(free_part(change, chart.dynamics.constraints.dirichlet))
