"""What the flow does near a step: how fast its motion decays, whether it grows, and how far rest is."""

from dataclasses import replace
from functools import singledispatch

from fegf.charts.chart import Chart
from fegf.charts.halving import HalvingChart
from fegf.charts.round_off import CLEAR_MOTION
from fegf.charts.supplied import SuppliedChart
from fegf.core.arrays import Array
from fegf.core.functional import Point
from fegf.core.layout import Layout
from fegf.errors import StepFailed
from fegf.nonlinear.stability import Linearization


class Stability:
    def __init__(self, chart: Chart) -> None:
        self.chart = chart

    def decay(self, point: Point, dissipation: float, part: Layout) -> float:
        """λτ for one field's Rayleigh quotient λ = δᵀHδ/‖δ‖². The dissipation stands in for ‖δ‖²/τ."""
        chart = self.chart
        if part is not chart.layout and dissipation > 0:
            momentum = self._momentum(point)
            whole = chart.layout.dot(chart.motion(point), momentum)
            dissipation *= part.dot(chart.motion(point), momentum) / whole if whole else 0.0
        if not dissipation > 0:
            return 0.0
        first = chart.start
        if chart.dynamics.drive.time_dependent and first.time != point.time:
            first = chart.dynamics.evaluate(first.values, point.time).reached_by(first.delta)
        return (
            part.dot(chart.motion(point), chart.driving_force(point) - chart.driving_force(first))
            / dissipation
        )

    def _momentum(self, point: Point) -> Array:
        return self.chart.metric.momentum(point)

    def hides_growth(self, point: Point, rate: float) -> bool:
        """Whether the motion at this point has a part that grows faster than `rate`."""
        return self._linearization(point).excites_growth(self.chart.driving_force(point), rate)

    def stiff_share(self) -> float:
        """The share of the field's variation that lies in modes which this step is too long for."""
        chart = self.chart
        start = chart.start
        stiff, motion = self._linearization(start).stiff_part(start.derivative, chart.tau)
        if stiff <= CLEAR_MOTION * chart.request.amplitude:
            return 0.0
        return stiff / max(chart.layout.spread(start.values), motion)

    def rests_within(self, distances: Array, horizon: float) -> bool:
        """Whether v is stable, and no node has further than its field's distance to go within the horizon."""
        chart = self.chart
        force = 0 * chart.origin.derivative if chart.at_rest() else chart.driving_force(chart.origin)
        return self._linearization(chart.origin).rests_within(force, distances, horizon, chart.tau)

    def _linearization(self, point: Point) -> Linearization:
        chart = self.chart
        return Linearization(
            metric=chart.feasible.along(chart.metric.linearized(point.delta / chart.tau), point.values),
            hessian=chart.hessian(point),
            fixed=chart.feasible.react(point, point.derivative).active,
            constraints=chart.dynamics.constraints,
            unknowns=len(point.delta),
        )


class _SuppliedStability(Stability):
    chart: SuppliedChart

    def decay(self, point: Point, dissipation: float, part: Layout) -> float:
        """A steady flux dissipates without any motion, so the motion's own norm is needed."""
        chart = self.chart
        return super().decay(point, 2 * chart.metric.potential(chart.motion(point)) / chart.tau, part)

    def _momentum(self, point: Point) -> Array:
        return self.chart.metric.force(self.chart.motion(point))

    def rests_within(self, distances: Array, horizon: float) -> bool:
        chart = self.chart
        source = chart.supply / chart.tau
        net_gain = horizon * chart.layout.peaks(source - chart.dynamics.constraints.conserve(source))
        if (net_gain > distances).any():
            return False
        force = chart.start.derivative - chart.metric.force(source)
        return self._linearization(chart.start).rests_within(force, distances, horizon, chart.tau)


class _JumpingStability(Stability):
    """No linearisation tells how far a plateau or a front will go, but a long step does."""

    def hides_growth(self, point: Point, rate: float) -> bool:
        return False

    def rests_within(self, distances: Array, horizon: float) -> bool:
        chart = self.chart.with_request(replace(self.chart.request, tau=horizon))
        try:
            return bool((chart.layout.peaks(chart.motion(chart.euler_point())) <= distances).all())
        except StepFailed:
            return False


@singledispatch
def stability_of(chart: Chart) -> Stability:
    """A chart of another kind registers its own."""
    return Stability(chart)


stability_of.register(SuppliedChart, _SuppliedStability)
stability_of.register(HalvingChart, _JumpingStability)
