"""Decides what share of the allowed error an attempted step has made."""

from typing import NamedTuple

from fegf.charts.chart import Chart
from fegf.charts.stability import stability_of
from fegf.schemes import Step
from fegf.timestepping.control.allowance import RESOLVED, allowed_error, round_off
from fegf.timestepping.control.intake import IntakeGuard
from fegf.timestepping.taker import Run
from fegf.timestepping.variation import Motion

#: Within a motion that is not resolved, nothing may grow by more e-folds in a step than this many
#: times tolerance^(1/error_order), which is what a resolved growth is allowed. Tuned.
HIDDEN_GROWTH = 2
#: Where something grows within such a motion, motions are resolved from then on, down to this share of
#: the error that hid it. That also damps stiff modes whose ringing only looked like growth. Tuned.
DEEPER = 0.01


class Verdict(NamedTuple):
    #: The error over what is allowed. The step passes at 1 or less.
    ratio: float
    #: What has set the ratio.
    reason: str
    motion: Motion
    allowed: float


class Judge:
    def __init__(self, run: Run) -> None:
        self.run = run
        guards_intake = run.scheme.stretches_clock and run.dynamics.drive.accumulates_load
        self.intake = IntakeGuard(run) if guards_intake else None

    def verdict(self, chart: Chart, step: Step) -> Verdict:
        run = self.run
        error = run.scheme.local_error(chart, step) if step.error is None else step.error
        error += run.dynamics.dissipation.skipped_motion(chart.previous.values, step.point.values)
        motion = Motion.of(chart, step)
        allowed = allowed_error(chart, step, motion, run.variation, run.stepping)
        noise = round_off(chart, run.variation)
        if max(motion.size, error) <= noise:
            return Verdict(0.0, "rounding", motion, allowed)

        verdict = Verdict(error / allowed, "the estimated error", motion, allowed)
        if verdict.ratio <= 1 and self.intake and chart.metric.is_quadratic:
            ratio = self.intake.error_ratio(chart, step, motion)
            if ratio > verdict.ratio:
                verdict = verdict._replace(ratio=ratio, reason="the missed intake")
        is_unresolved = motion.size > noise and error > RESOLVED * motion.size
        if is_unresolved and not run.dynamics.functional.is_convex:
            return self._with_growth(verdict, chart, step, error)
        return verdict

    def _with_growth(self, verdict: Verdict, chart: Chart, step: Step, error: float) -> Verdict:
        """A motion below the tolerance need not be resolved, unless it grows: a long step would stop it."""
        variation = self.run.variation
        order = self.run.scheme.error_order
        e_folds = min(HIDDEN_GROWTH * self.run.stepping.tolerance ** (1 / order), 1.0)
        if verdict.ratio <= 1 and stability_of(chart).hides_growth(step.point, e_folds / chart.tau):
            variation.resolution = min(variation.resolution, DEEPER * error)
            # This ratio halves the step.
            return verdict._replace(ratio=2**order, reason="a hidden growth")
        if verdict.ratio > 1 and verdict.motion.decay < 0:
            variation.resolution = min(variation.resolution, DEEPER * min(error, verdict.allowed))
        return verdict

    def accept(self, chart: Chart, step: Step) -> None:
        if self.intake and chart.metric.is_quadratic:
            self.run.variation.mean_travelled = self.intake.mean_travelled(chart, step)
