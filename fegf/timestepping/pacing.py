"""Takes the next step of a run on a fixed partition. `adaptive.py` does so under step control."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from fegf.core.flow import Point
from fegf.errors import StepFailed, notify
from fegf.nonlinear.chart import Chart
from fegf.schemes import Scheme, Step
from fegf.timestepping import schema
from fegf.timestepping.mobility import with_centred_mobility
from fegf.timestepping.partition import Partition
from fegf.timestepping.resolution import unresolved_data
from fegf.timestepping.timeline import Timeline

#: Fixed steps in a row that may be shortened. Tuned.
MAX_SHORTENED = 2000
#: A step of fewer roundings of the time than this has no length to speak of. Tuned.
SHORTEST_STEP = 64
#: Newton's tolerance by the scheme's order: its error must stay below the scheme's own. Tuned.
NEWTON_RTOL = {4: 1e-9, 2: 1e-7, 0: 2e-6}
#: Stands for the notice of unresolved data among those that were given.
UNRESOLVED = "unresolved data"

#: Opens the chart for a step's start, its length, its exact end if it has one, and whether it may be
#: shortened.
Charts = Callable[[Point, float, float | None, bool], Chart]


class Taken(NamedTuple):
    """An accepted step with its chart, and the time that it aimed for."""

    chart: Chart
    step: Step
    target: float


def vanishes(tau: float, time: float) -> bool:
    return tau < SHORTEST_STEP * math.ulp(time)


@dataclass
class FixedMemory:
    shortened_in_a_row: int = 0
    warnings: list[str] = field(default_factory=list)


class FixedPace:
    schema = schema.FIXED_STEPS
    remedy = "Shorten time.step, or set time.tolerance instead"

    def __init__(self, scheme: Scheme, partition: Partition, timeline: Timeline) -> None:
        self.scheme = scheme
        self.partition = partition
        self.timeline = timeline
        self.memory = FixedMemory()
        self.accuracy = next(rtol for order, rtol in NEWTON_RTOL.items() if scheme.order >= order)

    def restart(self, point: Point) -> None:
        """The data have switched, which changes nothing in a partition."""

    def advance(self, point: Point, charts: Charts) -> Taken:
        memory = self.memory
        end = self.partition.after(point.time)
        if UNRESOLVED not in memory.warnings:
            freezes_data = not self.scheme.integrates_data
            if missed := unresolved_data(self.timeline, point.time, end, freezes_data):
                memory.warnings.append(UNRESOLVED)
                notify(missed)
        chart, step = with_centred_mobility(
            self.scheme, charts(point, end - point.time, end, False), self.scheme.step
        )
        if step.tau is not None and step.tau < chart.tau:
            memory.shortened_in_a_row += 1
            if memory.shortened_in_a_row > MAX_SHORTENED or vanishes(step.tau, point.time):
                raise StepFailed("the steps keep getting shorter")
        else:
            memory.shortened_in_a_row = 0
        if step.warning and step.warning not in memory.warnings:
            memory.warnings.append(step.warning)
            notify(f"at t = {end:.6g} {step.warning}")
        return Taken(chart, step, end)
