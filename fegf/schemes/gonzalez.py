"""Gonzalez: μRδ + g(u) = 0 and φ(u) − φ(v) + ‖δ‖²/τ = 0. It is an Euler step of length 1/μ."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

from fegf.core.arrays import EPSILON
from fegf.core.flow import Feature, Point
from fegf.errors import StepFailed
from fegf.nonlinear.bordered import Balanced, Bordered
from fegf.nonlinear.chart import TINY, Chart, largest_value
from fegf.nonlinear.shift_search import search_shift
from fegf.schemes.base import Scheme, Step

TOO_LONG = (
    "the step is too long for these data (μτ < ½): the energy equality holds, but the state may be far "
    "from the true flow. Set time.tolerance instead of time.step."
)


class Gonzalez(Scheme):
    name = "gonzalez"
    order = 1
    takes = frozenset({Feature.OBSTACLE, Feature.MOVING_BOUNDARY, Feature.SUPPLY})
    stretches_clock = True
    cheap_audit = True

    def step(self, chart: Chart) -> Step:
        guess = chart.guess()
        if not chart.clearly_moves(guess) and chart.at_rest():
            return Step(chart.origin, 0.0)
        newton = Bordered(chart, theta=1.0)
        if guess is not None:
            with suppress(StepFailed):
                return self._report(chart, newton.solve(newton.iterate(guess), lowest=0.0))
        euler = chart.euler_point()
        with suppress(StepFailed):
            return self._report(chart, newton.solve(newton.iterate(euler), lowest=0.0))
        if largest_value(chart.flow, euler.delta) < TINY:
            return Step(chart.origin, 0.0)
        for safeguard in (partial(_at_any_length, chart, newton), newton.within_rounding):
            with suppress(StepFailed):
                return self._report(chart, safeguard(euler))
        return _shortened(chart, euler)

    def free_step(self, chart: Chart, proposal: float, target: float) -> Step:
        """Take an Euler step, and advance the clock by the τ for which it solves the scheme."""
        if chart.flow.time_dependent or chart.has_imposed_motion:
            return self.step(chart)
        gap = target - chart.previous.time
        if proposal >= gap:
            newton = Bordered(chart, theta=1.0)
            if (guess := chart.guess()) is not None and chart.clearly_moves(guess):
                with suppress(StepFailed):
                    return self._report(chart, newton.solve(newton.iterate(guess), lowest=0.75 / gap))
            chart = chart.retimed(min(proposal, 2 * gap))
        euler = chart.euler_point()
        step = _read_backwards(chart, euler)
        if step is None or not chart.clearly_moves(euler):
            # Near rest τ stays below 2/λ₁, however long the Euler step is.
            lagging = step is None or (step.tau or 0) < chart.tau / 2
            spent = largest_value(chart.flow, euler.delta) <= 8 * EPSILON * chart.request.amplitude
            if (lagging and spent) or chart.at_rest():
                return Step(chart.origin, 0.0, tau=gap, error=0.0, length=proposal)
        if step is None or step.tau is None:
            raise StepFailed("the Euler step did not lower the energy")
        if step.tau < 0.98 * gap:
            rate = euler.delta / chart.tau
            error = max(chart.local_error(euler, rate), chart.lag_error(euler))
            return replace(step, error=error, sample=rate, length=chart.tau)
        landing = chart.retimed(gap, target)
        landing.request = replace(landing.request, forecast=euler.delta / step.tau)
        step = self.step(landing)
        return replace(step, tau=step.tau or gap, error=self.local_error(landing, step), length=gap)

    @staticmethod
    def _report(chart: Chart, solved: Balanced) -> Step:
        rough = solved.mu * chart.tau < 0.5 and chart.clearly_moves(solved.point)
        return Step(solved.point, solved.dissipation, solved.work, warning=TOO_LONG if rough else None)


def _at_any_length(chart: Chart, newton: Bordered, euler: Point) -> Balanced:
    """The root for a long step. If δ is an eigenvector it lies on that line, whatever lower modes
    rounding has put into v. Otherwise search for it.
    """
    dot, delta = chart.flow.dot, euler.delta
    first, last = dot(delta, chart.start.derivative), dot(delta, euler.derivative)
    curvature = (last - first) / 2 + 2 * chart.metric.potential(delta) / chart.tau
    if curvature > 0 and not chart.has_imposed_motion:
        solved = newton.iterate(chart.at(-first / curvature * delta))
        if solved.size**2 <= 1e-8 * solved.dissipation / chart.tau:
            return newton.solve(solved, definite=False)
    return search_shift(newton, euler)


def _read_backwards(chart: Chart, euler: Point) -> Step | None:
    """Any Euler step solves the scheme for τ = ‖δ‖²/(φ(v) − φ(u))."""
    square, drop = chart.flow.dot(euler.delta, chart.metric.momentum(euler)), -chart.change(euler)
    if not (square > 0 and drop > 0):
        return None
    tau = square / drop
    return Step(euler, dissipation=square / tau, tau=tau)


def _shortened(chart: Chart, euler: Point) -> Step:
    """Where no root exists, an Euler step that reads backwards as a shorter step."""
    shorter = chart
    for _ in range(0 if chart.has_imposed_motion else 30):
        step = _read_backwards(shorter, euler)
        if step is not None and (step.tau or 0) <= chart.tau:
            return step
        shorter = type(chart)(
            chart.flow, chart.start, replace(chart.request, tau=shorter.tau / 2, moment=0.0)
        )
        euler = shorter.euler_point()
    raise StepFailed("no step of this length meets the energy equality")
