"""Gonzalez's scheme with the derivative at the midpoint: μRδ + g((u + v)/2) = 0 and the equality."""

from contextlib import suppress

from fegf.core.flow import Feature, Point
from fegf.errors import StepFailed
from fegf.nonlinear.bordered import Balanced, Bordered
from fegf.nonlinear.chart import TINY, Chart, largest_value
from fegf.nonlinear.shift_search import search_shift
from fegf.schemes.base import Scheme, Step


class GonzalezMidpoint(Scheme):
    name = "gonzalez-midpoint"
    order = 2
    takes = frozenset({Feature.MOVING_BOUNDARY, Feature.SUPPLY})
    moment = 0.5
    damps = False
    centres_mobility = True

    def step(self, chart: Chart) -> Step:
        guess = chart.guess()
        if not chart.clearly_moves(guess) and chart.at_rest():
            return Step(chart.origin, 0.0)
        newton, solved = Bordered(chart, theta=0.5), None
        if guess is not None:
            with suppress(StepFailed):
                solved = newton.solve(newton.iterate(guess))
        if solved is None:
            # The midpoint rule is an Euler step of half the length, continued.
            half = chart.partway(0.5)
            problem = half.implicit(2 / chart.tau)
            start = chart.at(2 * problem.minimise(problem.trial(half.first_iterate)).delta)
            if largest_value(chart.flow, start.delta) < TINY:
                return Step(chart.origin, 0.0)
            solved = _from_start(newton, start)
        return Step(solved.point, solved.dissipation, solved.work)

    def local_error(self, chart: Chart, step: Step) -> float:
        """The chord's distance from the flow, τ²u″/8, which is a quarter of Euler's error."""
        chord = chart.local_error(step.point, chart.increment(step.point) / chart.tau) / 3
        return chord + chart.lag_error(step.point)


def _from_start(newton: Bordered, start: Point) -> Balanced:
    with suppress(StepFailed):
        return newton.solve(newton.iterate(start))
    with suppress(StepFailed):
        return search_shift(newton, start)
    return newton.within_rounding(start)
