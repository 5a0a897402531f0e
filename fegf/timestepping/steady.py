"""Decides whether a run has come near a stable steady state."""

import numpy as np

from fegf.charts.chart import Chart
from fegf.charts.opening import open_chart
from fegf.charts.request import Request
from fegf.charts.stability import stability_of
from fegf.core.functional import State
from fegf.schemes import Step
from fegf.timestepping.control.allowance import round_off
from fegf.timestepping.settings import Stepping
from fegf.timestepping.variation import Motion, Variation

#: A drift or a growth counts if it would show within this many times the length of the run. Without a
#: horizon, a direction in which the energy is flat would make any distance infinite. Tuned.
HORIZON = 100
#: The exact test costs several solves. It waits until the last step, extrapolated, is within this
#: many times the goal. Tuned.
WORTH_TESTING = 2


def is_steady(
    chart: Chart, step: Step, final: State, variations: list[Variation], stepping: Stepping
) -> bool:
    """Whether the distance that each field has still to go is below `steady` times its largest variation."""
    assert stepping.steady
    span = stepping.end - stepping.start
    goals = [max(stepping.steady * variation.largest, round_off(variation)) for variation in variations]
    tau = 0.0
    for variation, goal in zip(variations, goals, strict=True):
        motion = Motion.of(chart, step, variation.layout)
        is_slow = 0 < motion.decay < 1
        if (motion.reach if is_slow else motion.size) > WORTH_TESTING * goal:
            return False
        # A step as long as the slowest decay takes is a good preconditioner for the infinite one.
        tau = max(tau, min(chart.tau / motion.decay, span) if is_slow else chart.tau)
    request = Request(tau, moment=0.0, amplitude=chart.request.amplitude)
    return stability_of(open_chart(chart.dynamics, final, request)).rests_within(
        np.array(goals), HORIZON * span
    )
