"""Turns an accepted step into a row of the ledger."""

import math
from dataclasses import replace

from fegf.core.flow import Point
from fegf.core.ledger import EXACT, Row
from fegf.errors import StepFailed
from fegf.nonlinear.chart import Chart
from fegf.schemes import Step


def settle(number: int, chart: Chart, step: Step, target: float, has_equality: bool) -> tuple[Point, Row]:
    """Move the clock and the data to the step's end, add the work of that, and check the balance."""
    flow, previous, point = chart.flow, chart.previous, step.point
    tau = chart.tau if step.tau is None else step.tau
    now = target if tau >= target - previous.time else min(previous.time + tau, target)
    moves = flow.time_dependent and point.time != now
    final = flow.evaluate(point.values, now) if moves else replace(point, time=now)
    if not math.isfinite(final.energy + step.dissipation):
        raise StepFailed("the energy is not finite")
    moved_data = (chart.start.energy - previous.energy) + (final.energy - point.energy)
    work = step.work + moved_data + (final.supplied - previous.supplied)
    residual = final.reported + step.dissipation - work - previous.reported
    scale = max(final.magnitude, previous.magnitude, chart.request.energy_scale, abs(step.work))
    status = "exact"
    if not (has_equality and abs(residual) <= EXACT * scale):
        status = "inexact"
    elif now < target and not chart.request.can_shorten:
        status = "shortened"
    return final, Row(number, now, tau, final.reported, step.dissipation, work, residual, status)
