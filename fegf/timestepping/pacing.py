"""Takes the next step of a run: on a fixed partition, or under step control."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from fegf.core.flow import Flow, Point
from fegf.errors import StepFailed, notify
from fegf.nonlinear.chart import Chart, Request, open_chart
from fegf.schemes import Scheme, Step
from fegf.timestepping import schema
from fegf.timestepping.controller import Controller, Partition
from fegf.timestepping.settings import Schedule, Stepping

#: Attempts in a row that may fail, and fixed steps in a row that may be shortened.
MOST_RETRIES = 50
MOST_SHORTENED = 2000
#: Step control sees data that depend on time only where it samples them, so it takes this many steps.
FEWEST_STEPS = 25

#: Opens the chart for a step's length, its exact end if it has one, and whether it may be shortened.
Charts = Callable[[float, float | None, bool], Chart]
#: An accepted step with its chart, and the time that it aimed for.
Taken = tuple[Chart, Step, float]


def _vanishes(tau: float, time: float) -> bool:
    return tau < 64 * math.ulp(time)


@dataclass
class FixedMemory:
    shortened_in_a_row: int = 0
    warnings: list[str] = field(default_factory=list)


class FixedPace:
    schema = schema.FIXED_STEPS
    remedy = "Shorten time.step, or set time.tolerance instead"

    def __init__(self, scheme: Scheme, partition: Partition) -> None:
        self.scheme, self.partition, self.memory = scheme, partition, FixedMemory()
        # Newton's error must stay below the scheme's own.
        self.accuracy = 2e-6 if scheme.order < 2 else 1e-7 if scheme.order < 4 else 1e-9

    def advance(self, point: Point, charts: Charts) -> Taken:
        end, memory = self.partition.after(point.time), self.memory
        chart = charts(end - point.time, end, False)
        step = self.scheme.step(chart)
        tau = chart.tau if step.tau is None else step.tau
        memory.shortened_in_a_row = memory.shortened_in_a_row + 1 if tau < chart.tau else 0
        if memory.shortened_in_a_row > MOST_SHORTENED or (tau < chart.tau and _vanishes(tau, point.time)):
            raise StepFailed("the steps keep getting shorter")
        if step.warning and step.warning not in memory.warnings:
            memory.warnings.append(step.warning)
            notify(f"at t = {end:.6g} {step.warning}")
        return chart, step, end


class ControlledPace:
    schema = schema.CONTROLLER
    remedy = "Check that the energy is smooth there, and that no Dirichlet value jumps"

    def __init__(self, flow: Flow, scheme: Scheme, stepping: Stepping, schedule: Schedule) -> None:
        self.flow, self.scheme, self.stepping, self.schedule = flow, scheme, stepping, schedule
        self.span = stepping.end - stepping.start
        longest = self.span / FEWEST_STEPS if flow.time_dependent else self.span
        self.controller = Controller(stepping.tolerance, stepping.absolute_tolerance, longest)
        self.accuracy = min(2e-6, stepping.tolerance)
        self.memory = self.controller.memory

    def advance(self, point: Point, charts: Charts) -> Taken:
        controller, memory, flow, scheme = self.controller, self.memory, self.flow, self.scheme
        if not memory.proposal:
            self._begin(point)
        target, cause = self.schedule.after(point.time), "the error stays above the tolerance"
        for _ in range(MOST_RETRIES):
            if _vanishes(memory.proposal, point.time):
                break
            length = controller.length(target - point.time)
            lands = length >= target - point.time
            chart = charts(length, target if lands else None, True)
            try:
                step = scheme.free_step(chart, max(memory.proposal, length) if lands else length, target)
                error = scheme.local_error(chart, step) if step.error is None else step.error
            except StepFailed as failure:
                cause = str(failure)
                controller.retreat(length)
            else:
                norm = max(flow.norm(step.point.values), flow.norm(point.values))
                if controller.judge(error, norm, step.length or length, scheme.error_order):
                    return chart, step, target
            flow.counters["rejected_steps"] += 1
        raise StepFailed(f"{cause}, even for a step of {memory.proposal:.3g}")

    def _begin(self, point: Point) -> None:
        flow = self.flow
        speed = flow.norm(open_chart(flow, point, Request(self.span, moment=0.0)).velocity())
        self.controller.begin(flow.norm(point.values), speed, self.span)
        if flow.time_dependent and not self.memory.largest_norm:
            # A start from zero has no size to measure errors by. See how far the data would push it.
            length = self.controller.longest
            for end in np.linspace(point.time + length, self.stepping.end, FEWEST_STEPS).tolist():
                with suppress(StepFailed):
                    pushed = open_chart(flow, point, Request(length, accuracy=1e-8, end=end)).euler_point()
                    self.memory.largest_norm = max(self.memory.largest_norm, flow.norm(pushed.values))
