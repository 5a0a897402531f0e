"""Gonzalez's original scheme, of order 2: μRδ + g((u + v)/2) = 0 and the energy equality."""

from fegf.charts.chart import Chart
from fegf.charts.quadrature import mobility_error
from fegf.core.arrays import TINY, Array
from fegf.core.flow import Feature
from fegf.schemes.base import Scheme, Step
from fegf.schemes.gonzalez.bordered import Balanced, Bordered
from fegf.schemes.gonzalez.safeguards import search_shift, within_rounding

#: The chord's distance from the flow, τ²u″/8, is a quarter of Euler's error. Tuned: a third leaves a
#: margin for the stiff modes, which this scheme does not damp.
CHORD_SHARE = 1 / 3


class GonzalezMidpoint(Scheme):
    name = "gonzalez-midpoint"
    order = 2
    takes = frozenset({Feature.MOVING_BOUNDARY, Feature.SUPPLY})
    moment = 0.5
    damps = False
    centres_mobility = True

    def step(self, chart: Chart) -> Step:
        predicted = chart.predicted()
        if not chart.round_off.clearly_moves(predicted) and chart.at_rest():
            return Step(chart.origin, 0.0)
        equations = Bordered(chart, theta=0.5)

        def from_prediction() -> Step | None:
            return _step_of(equations.solve(equations.iterate(predicted))) if predicted else None

        return chart.dynamics.statistics.first_success(
            [
                ("newton-from-prediction", from_prediction),
                ("newton-from-euler-point", lambda: _from_euler_point(equations)),
            ]
        )

    def local_error(self, chart: Chart, step: Step) -> Array:
        rate = chart.motion(step.point) / chart.tau
        return CHORD_SHARE * chart.first_order_error(step.point, rate, chart.tau) + mobility_error(
            chart, step.point
        )


def _from_euler_point(equations: Bordered) -> Step:
    """The midpoint rule is an Euler step of half the length, continued as far again."""
    chart = equations.chart
    half = chart.partway(0.5)
    problem = half.implicit(2 / chart.tau)
    start = chart.at(2 * problem.minimise(problem.trial(half.first_iterate)).delta)
    if chart.layout.peak(start.delta) < TINY:
        return Step(chart.origin, 0.0)
    solved = chart.dynamics.statistics.first_success(
        [
            ("newton-from-euler-point", lambda: equations.solve(equations.iterate(start))),
            ("shift-search", lambda: search_shift(equations, start)),
            ("within-rounding", lambda: within_rounding(equations, start)),
        ]
    )
    return _step_of(solved)


def _step_of(solved: Balanced) -> Step:
    return Step(solved.point, solved.dissipation, solved.work)
