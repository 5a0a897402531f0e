"""What one step of any trajectory adds to the criterion Σ G⁺ and to the guaranteed error bound."""

import math
from dataclasses import dataclass

from fegf.core.arrays import free_part
from fegf.core.flow import Feature, Flow, Point
from fegf.nonlinear.chart import Chart
from fegf.nonlinear.conjugate import conjugate

#: For the mass solves here. The error of a squared norm is of second order in it.
TOLERANCE = 1e-5


def why_no_bound(flow: Flow) -> str | None:
    if Feature.SUPPLY in flow.features:
        return "a source changes the mass"
    if flow.metric_varies or flow.features - {Feature.OBSTACLE, Feature.MOVING_BOUNDARY}:
        return "the dissipation is not a fixed Hilbert metric"
    if flow.time_dependent:
        return "the data depend on time"
    if not flow.convex:
        return "the energy is not known to be convex (if it is, set energy.convex = true)"
    return None


@dataclass
class Estimate:
    """Running sums. With r = δ/τ + ξ and D = φ(v) − φ(u) + (ξ, δ), the bound is √(Σ τD) + Σ τ‖r‖."""

    positive_residual: float = 0.0
    gaps: float = 0.0
    drifts: float = 0.0
    #: Cleared by a negative D, which no convex energy has.
    convex: bool = True

    @property
    def bound(self) -> float | None:
        return math.sqrt(self.gaps) + self.drifts if self.convex else None

    def add_residual(self, chart: Chart, point: Point) -> float:
        """Add G⁺ for the step to `point`, and return G, or zero if it is only rounding."""
        if chart.moving:
            square, gap = _residual_and_gap(chart, point, chart.tau)
            value, size = chart.tau * square / 2 - gap, abs(gap)
        else:
            size = chart.split_dissipation(point)
            value = chart.change(point) + size
        if abs(value) <= 4 * chart.rounding(point) + 1e-11 * size:
            return 0.0
        self.positive_residual += max(value, 0.0)
        return value

    def add_bound(self, chart: Chart, point: Point, tau: float) -> None:
        square, gap = _residual_and_gap(chart, point, tau)
        if gap < 0:
            allowance = 1e-4 * chart.metric.potential(point.delta) / tau + 100 * chart.rounding(point)
            self.convex &= gap >= -allowance
        self.gaps += tau * max(gap, 0.0)
        self.drifts += tau * math.sqrt(square)


def _residual_and_gap(chart: Chart, point: Point, tau: float) -> tuple[float, float]:
    """‖r‖² and D, with the subgradient ξ that is nearest to −δ/τ."""
    metric, dot, delta = chart.metric, chart.flow.dot, point.delta
    momentum = metric.momentum(point)
    square, power = dot(delta, momentum), dot(delta, point.derivative)
    gap = power - chart.change(point)
    if square > 0 and not chart.bounds.obstructed and not chart.moving:
        # Euler and Gonzalez steps have r along δ, up to Newton's tolerance: no mass solve is needed.
        rest = momentum * (-power / square)
        rest += point.derivative
        across = metric.size(free_part(rest, chart.bounds.held, in_place=True)) ** 2
        if across <= (10 * TOLERANCE / tau) ** 2 * square:
            return (1 / tau + power / square) ** 2 * square + across, gap
    residual = momentum / tau + point.derivative
    dual = conjugate(metric, residual, chart.bounds.cone(delta), tolerance=TOLERANCE)
    if chart.bounds.obstructed:
        contact = free_part(-metric.force(dual.velocity) - residual, chart.bounds.held)
        gap += dot(delta - free_part(delta, chart.bounds.touching(delta)), contact)
    return 2 * dual.value, gap
