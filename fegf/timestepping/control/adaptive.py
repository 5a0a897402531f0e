"""Takes the next step of a run under step control."""

import math

from fegf.charts.opening import open_chart
from fegf.charts.request import Request
from fegf.core.functional import State
from fegf.core.statistics import logger
from fegf.errors import StepFailed, TooLong, notify
from fegf.timestepping import schema
from fegf.timestepping.control.allowance import FLOOR
from fegf.timestepping.control.controller import Controller
from fegf.timestepping.control.crawl import CrawlWatch, Headway, warn_of_many_steps
from fegf.timestepping.control.judge import ESTIMATE, Judge, Verdict
from fegf.timestepping.control.outlook import expected_variation
from fegf.timestepping.mobility import with_centred_mobility
from fegf.timestepping.taker import LOOSEST_NEWTON_RTOL, Run, StepTaker, Taken, vanishes

#: Attempts in a row that may fail. Tuned: they span some thirty powers of ten.
MAX_ATTEMPTS = 50
#: After this many rejections in a row, callables are searched for a jump within the step. Tuned.
ATTEMPTS_BEFORE_SEARCH = 2
#: The first step is at most this share of the run. Tuned.
LONGEST_FIRST_STEP = 0.01
#: A step after a switch is at least this many roundings of the time long. Tuned.
SHORTEST_RESTART = 1000
#: A step with less than this share of the allowed error was kept short by something else. Tuned.
FAR_WITHIN = 0.01
#: So was one where the data allow no more than this many times its length. Tuned.
NEAR_DATA_LIMIT = 100
LOOK_FOR_ROUGHNESS = "Look for a jump or a kink in the energy or the mobility near this state, and smooth it."


class AdaptiveSteps(StepTaker):
    remedy = "Check that the energy is smooth there, and list the jumps of callables in time.breaks"
    memory: Controller
    schema = schema.CONTROLLER

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self.span = run.stepping.end - run.stepping.start
        self.rtol = min(LOOSEST_NEWTON_RTOL, run.stepping.tolerance)
        self.controller = Controller()
        self.memory = self.controller
        self.judge = Judge(run)
        self.watch = CrawlWatch()
        self.last_restart = run.stepping.start
        self.trusts_proposal = False

    def resume_from_version_1_0(self) -> None:
        self.trusts_proposal = True

    def restart(self, state: State) -> None:
        """Propose a step that moves the state by about √tolerance of its scale."""
        run = self.run
        controller = self.controller
        layout = run.dynamics.layout
        self.last_restart = state.time
        if not controller.proposal:
            controller.proposal = LONGEST_FIRST_STEP * self.span
            warn_of_many_steps(run.timeline, run.stepping)
            run.variation.expected = expected_variation(run.dynamics, state, run.timeline)
        speed = layout.peak(open_chart(run.dynamics, state, Request(self.span, moment=0.0)).velocity())
        scale = max(layout.spread(state.values), run.variation.travelled, FLOOR * run.variation.largest)
        if not scale:
            controller.proposal *= run.stepping.tolerance
        elif 0 < speed < math.inf:
            natural = math.sqrt(run.stepping.tolerance) * scale / speed / 2
            shortest = SHORTEST_RESTART * math.ulp(state.time)
            controller.proposal = min(controller.proposal, max(natural, shortest))

    def advance(self, state: State) -> Taken:
        run = self.run
        controller = self.controller
        time = state.time
        longest = min(run.timeline.longest_step(time), run.stepping.max_step)
        failures: list[str] = []
        for attempt in range(MAX_ATTEMPTS):
            if vanishes(controller.proposal, time):
                break
            landing = run.timeline.landing(time, run.schedule.after(time))
            length = controller.length(landing - time, longest)
            try:
                taken = self._attempt(state, length, landing)
                verdict = self.judge.verdict(taken.chart, taken.step)
            except TooLong as limit:
                longest = self.within(limit, time)
                continue
            except StepFailed as failure:
                logger.info("  rejected tau = %.3g: %s", length, failure)
                failures.append(str(failure))
                controller.shrink(length)
            else:
                ratio = min(verdict.ratio, 1.0) if self.trusts_proposal else verdict.ratio
                if controller.accepts(ratio, taken.step.length or length, run.scheme.error_order):
                    self._accept(taken, verdict, failures)
                    return taken
                logger.info(
                    "  rejected tau = %.3g: %s is %.3g times too large", length, verdict.reason, ratio
                )
            run.dynamics.statistics.rejected_steps += 1
            if attempt + 1 == ATTEMPTS_BEFORE_SEARCH:
                run.timeline.look_closer(time, time + length)
        cause = failures[-1] if failures else "the error stays above the tolerance"
        raise StepFailed(f"{cause}, even for a step of {controller.proposal:.3g}")

    def _attempt(self, state: State, length: float, landing: float) -> Taken:
        run = self.run
        lands = length >= landing - state.time
        # A scheme that reads its own length off the step must not pass the longest either.
        target = landing if lands else min(landing, state.time + run.stepping.max_step)
        proposal = max(self.controller.proposal, length) if lands else length
        chart = run.chart(state, length, landing if lands else None, self.rtol)
        chart, step = with_centred_mobility(
            run.scheme, chart, lambda chart: run.scheme.free_step(chart, proposal, target)
        )
        return Taken(chart, step, target)

    def _accept(self, taken: Taken, verdict: Verdict, failures: list[str]) -> None:
        run = self.run
        chart = taken.chart
        step = taken.step
        self.trusts_proposal = False
        self.controller.proposal = min(self.controller.proposal, self.span)
        self.judge.accept(chart, step, verdict.motion)
        time = chart.previous.time
        data_set_the_pace = run.timeline.longest_step(time) < NEAR_DATA_LIMIT * chart.tau
        headway = Headway(
            tau=step.tau or chart.tau,
            motion=verdict.motion.size / verdict.allowed,
            progress=verdict.motion.size / (run.variation.largest or 1.0),
            is_cut=verdict.ratio < FAR_WITHIN or verdict.reason != ESTIMATE or data_set_the_pace,
            failures=failures,
        )
        if crawl := self.watch.observe(headway, time - self.last_restart, run.stepping.end - time):
            cause = run.dynamics.advisor.known_roughness() or LOOK_FOR_ROUGHNESS
            if not run.scheme.damps:
                cause += " The schemes gonzalez and euler cope best with a rough energy."
            notify(f"at t = {time:.6g} {crawl} {cause}")
