"""Reads the measures after a step, and ends the run where its condition comes true."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from fegf.charts.quadrature import rule_between_switches
from fegf.charts.supplied import SUPPLY_POINTS
from fegf.core.arrays import Array
from fegf.core.functional import State
from fegf.core.ledger import Row
from fegf.core.observer import Passage, Reading
from fegf.errors import StepFailed
from fegf.schemes import Scheme
from fegf.timestepping.taker import Taken, vanishes

#: The time at which the condition comes true is found to this share of the step. Tuned.
NEAR_ENOUGH = 1e-3
#: A secant lands at least this share of the bracket inside it. Tuned.
INSIDE = 0.02
MAX_RETAKES = 30


class Outcome(NamedTuple):
    """A step with all that follows from it."""

    taken: Taken
    final: State
    row: Row
    reading: Reading


def passage_of(taken: Taken, scheme: Scheme, before: State, tau: float) -> Passage:
    chart = taken.chart
    point = taken.step.point

    def supply_rule() -> tuple[Array, Array]:
        rule = rule_between_switches(chart, 1, SUPPLY_POINTS)
        return chart.previous.time + chart.tau * rule.points, rule.weights

    def sample() -> list[tuple[float, State]]:
        dynamics = chart.dynamics
        if not (scheme.integrates_data and dynamics.drive.time_dependent):
            return [(1.0, point)] if scheme.order < 2 else [(0.5, chart.start), (0.5, point)]
        samples = []
        for time, weight in zip(*supply_rule(), strict=True):
            share = (time - chart.previous.time) / chart.tau
            values = dynamics.constraints.admit((1 - share) * chart.start.values + share * point.values, time)
            samples.append((float(weight), dynamics.evaluate(values, time)))
        return samples

    def without_multipliers() -> list[tuple[float, State]]:
        """A kept integral's force is a source of its own."""
        return [
            (
                weight,
                replace(
                    state,
                    derivative=chart.driving_force(
                        point if state is point else state.reached_by(point.delta)
                    ),
                ),
            )
            for weight, state in sample()
        ]

    return Passage(
        before, tau, chart.metric, chart.feasible.touching(point.delta), without_multipliers, supply_rule
    )


def first_to_stop(outcome: Outcome, start: float, retake: Callable[[float], Outcome | None]) -> Outcome:
    """A step that ends just after the condition has come true, given one that ends any time after it.

    The first try is the step's middle. Secants through the margins follow, in turn with bisections, since a
    margin may jump.
    """
    width = NEAR_ENOUGH * outcome.row.tau
    early = start
    early_margin = None
    for attempt in range(MAX_RETAKES):
        late = outcome.final.time
        if late - early <= width or vanishes(late - early, late):
            break
        share = 0.5
        if attempt % 3 and early_margin is not None and early_margin < outcome.reading.margin:
            share = min(max(early_margin / (early_margin - outcome.reading.margin), INSIDE), 1 - INSIDE)
        try:
            shorter = retake(early + share * (late - early))
        except StepFailed:
            break
        if shorter is None or not early < shorter.final.time < late:
            break
        if shorter.reading.stops:
            outcome = shorter
        else:
            early = shorter.final.time
            early_margin = shorter.reading.margin
    return outcome
