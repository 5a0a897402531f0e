"""Takes the next step of a run on a fixed partition."""

from dataclasses import dataclass, field

from fegf.core.functional import State
from fegf.errors import StepFailed, notify
from fegf.timestepping import schema
from fegf.timestepping.events.resolution import unresolved_data
from fegf.timestepping.mobility import with_centred_mobility
from fegf.timestepping.partition import Partition
from fegf.timestepping.taker import NEWTON_RTOL_BY_ORDER, Run, StepTaker, Taken, vanishes

#: Fixed steps in a row that may be shortened. Tuned.
MAX_SHORTENED = 2000
#: Stands for the notice of unresolved data among those that were given.
UNRESOLVED = "unresolved data"


@dataclass
class FixedMemory:
    shortened_in_a_row: int = 0
    notices_given: list[str] = field(default_factory=list)


class FixedSteps(StepTaker):
    remedy = "Shorten time.step, or set time.tolerance instead"
    memory: FixedMemory
    schema = schema.FIXED_STEPS

    def __init__(self, run: Run, partition: Partition) -> None:
        super().__init__(run)
        self.partition = partition
        self.memory = FixedMemory()
        self.rtol = min(rtol for order, rtol in NEWTON_RTOL_BY_ORDER.items() if run.scheme.order >= order)

    def advance(self, state: State) -> Taken:
        run = self.run
        memory = self.memory
        end = self.partition.after(state.time)
        if UNRESOLVED not in memory.notices_given:
            missed = unresolved_data(run.timeline, state.time, end, run.scheme)
            if missed:
                memory.notices_given.append(UNRESOLVED)
                notify(missed)

        chart = run.chart(state, end - state.time, end, self.rtol)
        chart, step = with_centred_mobility(run.scheme, chart, run.scheme.step)
        if step.tau is not None and step.tau < chart.tau:
            memory.shortened_in_a_row += 1
            if memory.shortened_in_a_row > MAX_SHORTENED or vanishes(step.tau, state.time):
                raise StepFailed("the steps keep getting shorter")
        else:
            memory.shortened_in_a_row = 0
        if step.warning and step.warning not in memory.notices_given:
            memory.notices_given.append(step.warning)
            notify(f"at t = {end:.6g} {step.warning}")
        return Taken(chart, step, end)
