"""Takes the next step of a run under step control."""

import math
from dataclasses import replace

from fegf.core.flow import Flow, Point
from fegf.errors import StepFailed, notify
from fegf.nonlinear.chart import Chart, Request, largest_value, open_chart
from fegf.schemes import Scheme, Step
from fegf.timestepping import intake, schema
from fegf.timestepping.allowance import FLOOR, RESOLVED, allowed_error, round_off
from fegf.timestepping.controller import Controller
from fegf.timestepping.crawl import CrawlWatch, Headway, warn_of_many_steps
from fegf.timestepping.mobility import with_centred_mobility
from fegf.timestepping.outlook import expected_variation
from fegf.timestepping.pacing import NEWTON_RTOL, Charts, Taken, vanishes
from fegf.timestepping.settings import Schedule, Stepping
from fegf.timestepping.timeline import Timeline
from fegf.timestepping.variation import Motion, Variation

#: Attempts in a row that may fail. Tuned: they span some thirty powers of ten.
MAX_ATTEMPTS = 50
#: After this many rejections in a row, callables are searched for a jump within the step. Tuned.
ATTEMPTS_BEFORE_SEARCH = 2
#: The first step is at most this share of the run. Tuned.
LONGEST_FIRST_STEP = 0.01
#: A step after a switch is at least this many roundings of the time long. Tuned.
SHORTEST_RESTART = 1000
#: Where something grows within a motion that is not resolved, motions are resolved from then on, down
#: to this share of the error that hid it. That also damps stiff modes whose ringing only looked like
#: growth. Tuned.
DEEPER = 0.01
#: Within a motion that is not resolved, nothing may grow by more e-folds in a step than this many
#: times tolerance^(1/error_order), which is what a resolved growth is allowed. Tuned.
HIDDEN_GROWTH = 2
#: A step with less than this share of the allowed error was kept short by something else. Tuned.
FAR_WITHIN = 0.01
LOOK_FOR_ROUGHNESS = "Look for a jump or a kink in the energy or the mobility near this state, and smooth it."


class AdaptivePace:
    schema = schema.CONTROLLER
    remedy = "Check that the energy is smooth there, and list the jumps of callables in time.breaks"

    def __init__(
        self, scheme: Scheme, stepping: Stepping, schedule: Schedule, timeline: Timeline, variation: Variation
    ) -> None:
        self.flow: Flow = variation.flow
        self.scheme = scheme
        self.stepping = stepping
        self.schedule = schedule
        self.timeline = timeline
        self.variation = variation
        self.span = stepping.end - stepping.start
        self.accuracy = min(NEWTON_RTOL[0], stepping.tolerance)
        self.memory = Controller()
        self.watch = CrawlWatch()
        #: Set when a run is resumed whose proposal was made by another measure of the error.
        self.trusts_proposal = False

    def restart(self, point: Point) -> None:
        """At the start and after a switch: a step that moves the state by about √tolerance of its scale."""
        flow, variation, controller = self.flow, self.variation, self.memory
        if not controller.proposal:
            controller.proposal = LONGEST_FIRST_STEP * self.span
            warn_of_many_steps(self.timeline, self.stepping)
            variation.expected = expected_variation(flow, point, self.timeline)
        speed = largest_value(flow, open_chart(flow, point, Request(self.span, moment=0.0)).velocity())
        scale = max(flow.spread(point.values), variation.travelled, FLOOR * variation.largest)
        if not scale:
            controller.proposal *= self.stepping.tolerance
        elif 0 < speed < math.inf:
            natural = math.sqrt(self.stepping.tolerance) * scale / speed / 2
            shortest = SHORTEST_RESTART * math.ulp(point.time)
            controller.proposal = min(controller.proposal, max(natural, shortest))

    def advance(self, point: Point, charts: Charts) -> Taken:
        controller, time = self.memory, point.time
        longest = min(self.timeline.longest_step(time), self.stepping.max_step)
        failures: list[str] = []
        for attempt in range(MAX_ATTEMPTS):
            if vanishes(controller.proposal, time):
                break
            landing = self.timeline.landing(time, self.schedule.after(time))
            length = controller.length(landing - time, longest)
            try:
                taken = self._attempt(point, charts, length, landing)
                ratio, headway = self._judge(taken.chart, taken.step)
            except StepFailed as failure:
                failures.append(str(failure))
                controller.shrink(length)
            else:
                if controller.accepts(ratio, taken.step.length or length, self.scheme.error_order):
                    self._accept(taken, replace(headway, failures=failures))
                    return taken
            self.flow.counters["rejected_steps"] += 1
            if attempt + 1 == ATTEMPTS_BEFORE_SEARCH:
                self.timeline.look_closer(time, time + length)
        cause = failures[-1] if failures else "the error stays above the tolerance"
        raise StepFailed(f"{cause}, even for a step of {controller.proposal:.3g}")

    def _attempt(self, point: Point, charts: Charts, length: float, landing: float) -> Taken:
        lands = length >= landing - point.time
        # A scheme that reads its own length off the step must not pass the longest either.
        target = landing if lands else min(landing, point.time + self.stepping.max_step)
        proposal = max(self.memory.proposal, length) if lands else length
        chart, step = with_centred_mobility(
            self.scheme,
            charts(point, length, landing if lands else None, True),
            lambda chart: self.scheme.free_step(chart, proposal, target),
        )
        return Taken(chart, step, target)

    def _judge(self, chart: Chart, step: Step) -> tuple[float, Headway]:
        """The step's error over what is allowed."""
        scheme, variation, tolerance = self.scheme, self.variation, self.stepping.tolerance
        error = scheme.local_error(chart, step) if step.error is None else step.error
        error += self.flow.skipped_mobility(chart.previous.values, step.point.values)
        motion = Motion.of(chart, step)
        allowed = allowed_error(chart, step, motion, variation, self.stepping)
        is_motion = motion.size > round_off(chart, variation)
        ratio = error / allowed if is_motion or error > round_off(chart, variation) else 0.0
        if ratio <= 1 and intake.is_at_risk(chart, scheme):
            elapsed = chart.previous.time - self.stepping.start
            ratio = max(ratio, intake.error_ratio(chart, scheme, step, motion, variation, tolerance, elapsed))
        if self.trusts_proposal:
            ratio = min(ratio, 1.0)
        elif is_motion and error > RESOLVED * motion.size and not self.flow.convex:
            if ratio <= 1 and self._hides_growth(chart, step):
                ratio = 2**scheme.error_order
                variation.resolution = min(variation.resolution, DEEPER * error)
            elif ratio > 1 and motion.decay < 0:
                variation.resolution = min(variation.resolution, DEEPER * min(error, allowed))
        progress = motion.size / (variation.largest or 1.0)
        return ratio, Headway(step.tau or chart.tau, motion.size / allowed, progress, ratio < FAR_WITHIN, [])

    def _hides_growth(self, chart: Chart, step: Step) -> bool:
        e_folds = min(HIDDEN_GROWTH * self.stepping.tolerance ** (1 / self.scheme.error_order), 1.0)
        return chart.hides_growth(step.point, e_folds / chart.tau)

    def _accept(self, taken: Taken, headway: Headway) -> None:
        chart, step, _ = taken
        self.trusts_proposal = False
        self.memory.proposal = min(self.memory.proposal, self.span)
        if intake.is_at_risk(chart, self.scheme):
            self.variation.mean_travelled = intake.mean_travelled(chart, step, self.variation)
        time = chart.previous.time
        if crawl := self.watch.observe(headway, time - self.stepping.start, self.stepping.end - time):
            cause = self.flow.known_roughness(step.point) or LOOK_FOR_ROUGHNESS
            if not self.scheme.damps:
                cause += " The schemes gonzalez and euler cope best with a rough energy."
            notify(f"at t = {time:.6g} {crawl} {cause}")
