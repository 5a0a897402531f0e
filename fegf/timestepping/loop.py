"""The one time loop."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from fegf.core import clock
from fegf.core.arrays import Array
from fegf.core.flow import Feature, Flow, Point
from fegf.core.ledger import Row, defect
from fegf.errors import InputError, SolverError, StepFailed, notify
from fegf.nonlinear.chart import Chart, Request, largest_value, open_chart
from fegf.schemes import Scheme, Step, check_scheme
from fegf.timestepping import schema
from fegf.timestepping.adaptive import AdaptivePace
from fegf.timestepping.balance import settle
from fegf.timestepping.error_bound import Estimate, why_no_bound
from fegf.timestepping.jumps import Jump, meet_potentials, move_data
from fegf.timestepping.pacing import FixedPace
from fegf.timestepping.predictor import Predictor
from fegf.timestepping.rehearsal import rehearse
from fegf.timestepping.settings import Schedule, Stepping
from fegf.timestepping.steady import is_steady
from fegf.timestepping.timeline import Timeline
from fegf.timestepping.variation import Variation

COUNTERS = (
    "newton_iterations",
    "linear_solves",
    "krylov_iterations",
    "factorizations",
    "evaluations",
    "rejected_steps",
)


@dataclass(frozen=True)
class Snapshot:
    """The state after a step, its row of the ledger, and whether it is one of the frames."""

    row: Row
    is_frame: bool
    flow: Flow = field(repr=False)
    values: Array = field(repr=False)

    @property
    def time(self) -> float:
        return self.row.time

    @cached_property
    def state(self) -> Array:
        return np.array(self.flow.export(self.values))


@dataclass
class Tally:
    """What the loop remembers of the steps so far."""

    step: int = 0
    tau: float = 0.0
    amplitude: float = 0.0
    largest_energy: float = 0.0
    #: The same for `Point.energy`, which leaves out the terms that do not enter a step.
    largest_driving_energy: float = 0.0
    largest_work: float = 0.0
    largest_residual: float = 0.0
    inexact_steps: int = 0
    shortened_steps: int = 0
    seconds: float = 0.0
    steady: bool = False

    def add_seconds(self, seconds: float) -> None:
        self.seconds += seconds


class Stepper:
    """Iterates over a run's snapshots, from step 0 or from a checkpoint."""

    def __init__(
        self,
        flow: Flow,
        initial: Any,
        scheme: Scheme,
        stepping: Stepping,
        schedule: Schedule,
        error_bound: bool | None,
    ) -> None:
        check_scheme(scheme, flow)
        if error_bound and (reason := why_no_bound(flow)):
            raise InputError(f"there is no error bound, because {reason}.")
        if stepping.steady and flow.time_dependent:
            raise InputError("no state is steady while the data depend on time. Remove steady.")
        self.scheme, self.stepping, self.schedule = scheme, stepping, schedule
        self.tally, self.estimate, self.predictor = Tally(), Estimate(), Predictor(flow)
        flow.reset()
        with clock.working(self.tally.add_seconds):
            values = flow.initial(initial, stepping.start)
            self.flow = flow = flow.around(values)
            start = flow.evaluate(values, stepping.start)
            flow.check_start(start)
            flow.check_data(stepping.start, stepping.end)
            self.variation = Variation(flow, start.values)
            self.timeline = Timeline(flow.signals(stepping.start, stepping.end), stepping, scheme.order < 2)
            self._move_to(start)
        self.pace = (
            FixedPace(scheme, stepping.partition, self.timeline)
            if stepping.partition
            else AdaptivePace(scheme, stepping, schedule, self.timeline, self.variation)
        )
        if error_bound is None and not why_no_bound(flow):
            error_bound = scheme.cheap_audit and (
                Feature.OBSTACLE not in flow.features or flow.metric(start.values).pointwise
            )
        self.bounded, self._announced = bool(error_bound), False

    def __iter__(self) -> Iterator[Snapshot]:
        if not self._announced:
            self._announced = True
            row = Row(0, self.point.time, 0.0, self.point.reported, 0.0, 0.0, 0.0, "exact", self._columns())
            yield Snapshot(row, True, self.flow, self.point.values)
        while not self.finished:
            frame_time = self.schedule.after(self.point.time, self.tally.tau)
            try:
                with clock.working(self.tally.add_seconds):
                    row = self._advance()
            except StepFailed as failure:
                self.flow.raise_hidden_error()
                raise SolverError(self._explain(failure)) from None
            every, due = self.schedule.every, self.schedule.after(row.time, row.tau) > frame_time
            is_frame = self.finished or (row.step % every == 0 if every else due)
            yield Snapshot(row, is_frame, self.flow, self.point.values)

    @property
    def finished(self) -> bool:
        return self.tally.steady or self.point.time >= self.stepping.end

    @property
    def defect(self) -> float:
        return defect(self.tally.largest_residual, self.tally.largest_energy, self.tally.largest_work)

    def _advance(self) -> Row:
        tally, previous = self.tally, self.point
        entry = self._enter()
        taken = self.pace.advance(entry.point, self._chart)
        chart, step, _ = taken
        final, row = settle(tally.step + 1, previous, entry, taken, self.scheme)
        self._audit(chart, step, row.tau)
        length = step.length or row.tau
        sample = chart.increment(step.point) / length if step.sample is None else step.sample
        self.predictor.record(previous.time + length / 2, sample)
        self._move_to(final)
        self.flow.inspect(final)
        if self.stepping.steady:
            tally.steady = is_steady(chart, step, final, self.variation, self.stepping)
        tally.step = row.step
        tally.tau = row.tau
        tally.largest_residual = max(tally.largest_residual, abs(row.residual))
        tally.largest_work = max(tally.largest_work, abs(row.work))
        tally.inexact_steps += row.status == "inexact"
        tally.shortened_steps += row.status == "shortened"
        return replace(row, extra=self._columns())

    def _enter(self) -> Jump:
        """Cross a switch of the data, if the last step ended on one. The past then predicts nothing."""
        point = self.point
        self.timeline.advance_to(point.time)
        before, after = self.timeline.sides(point.time)
        if before == after and self.tally.step:
            return Jump(point)
        entry = move_data(self.flow, point, after, with_boundary=True)
        # A fixed step of a scheme that damps settles the contacts by itself.
        if not (self.stepping.partition and self.scheme.damps):
            entry = meet_potentials(self.flow, entry)
        if before < after:
            self.predictor = Predictor(self.flow)
        self.pace.restart(entry.point)
        return entry

    def _audit(self, chart: Chart, step: Step, tau: float) -> None:
        if self.bounded:
            self.estimate.add_bound(chart, step.point, tau)
            if not self.estimate.convex:
                self.bounded = False
                notify(
                    f"the step from t = {chart.previous.time:.6g} shows that the energy is not convex: no "
                    "error bound."
                )
        if self.flow.always_audited:
            self.estimate.add_residual(chart, step.point)

    def _chart(self, point: Point, tau: float, end: float | None, can_shorten: bool) -> Chart:
        request = Request(
            tau=tau,
            moment=self.scheme.moment,
            accuracy=self.pace.accuracy,
            can_shorten=can_shorten,
            last_sample=next(iter(self.predictor.differences), None),
            amplitude=self.tally.amplitude,
            energy_scale=self.tally.largest_driving_energy,
            end=None if end is None else self.timeline.sides(end)[0],
            switches=self.timeline.between(point.time, point.time + tau).tolist(),
            uses_slope=self.scheme.uses_slope,
        )
        forecast = None if can_shorten else rehearse(self.flow, self.scheme, point, request)
        if forecast is None:
            forecast = self.predictor.forecast(point.time + tau / 2)
        return open_chart(self.flow, point, replace(request, forecast=forecast))

    def _move_to(self, point: Point) -> None:
        tally = self.tally
        self.point = point
        self.variation.record(point.values)
        tally.amplitude = max(tally.amplitude, largest_value(self.flow, point.values))
        tally.largest_energy = max(tally.largest_energy, abs(point.reported))
        tally.largest_driving_energy = max(tally.largest_driving_energy, abs(point.energy))

    def _columns(self) -> dict[str, float]:
        audited = {"positive_residual": self.estimate.positive_residual} if self.flow.always_audited else {}
        return self.flow.columns(self.point) | audited

    def _explain(self, failure: StepFailed) -> str:
        return (
            f"the step from t = {self.point.time:.9g} failed: {failure}. There |u| reaches "
            f"{largest_value(self.flow, self.point.values):.3g} and the energy is {self.point.reported:.3g}. "
            f"{self.pace.remedy}. If the energy has no lower bound, the flow blows up: end earlier. "
            f"{self.flow.known_roughness(self.point)}"
        ).strip()

    def summary(self) -> dict[str, Any]:
        tally = self.tally
        bound = self.estimate.bound if self.bounded else None
        return {
            "status": "steady" if tally.steady else "done" if self.finished else "running",
            "scheme": self.scheme.name,
            "scheme_options": self.scheme.options,
            "steps": tally.step,
            "time": self.point.time,
            "dofs": self.flow.dofs(self.point.values),
            "defect": self.defect,
            "inexact_steps": tally.inexact_steps,
            "shortened_steps": tally.shortened_steps,
            "seconds": tally.seconds + self.flow.setup_seconds,
            "error_bound": bound,
            "error_bound_rms": None if bound is None else bound * self.flow.rms_per_norm,
            "variation": max(self.variation.travelled, self.variation.largest_spread),
            **{name: self.flow.counters[name] for name in COUNTERS},
        }

    def checkpoint(self) -> tuple[dict[str, Any], Array]:
        """Plain numbers, and rows of nodal values: the state, then the predictor's table."""
        table = self.predictor.differences
        numbers = {
            "time": self.point.time,
            "tally": schema.store(schema.TALLY, self.tally),
            "variation": schema.store(schema.VARIATION, self.variation),
            "estimate": schema.store(schema.ERROR_BOUND, self.estimate),
            "pace": schema.store(self.pace.schema, self.pace.memory),
            "counters": dict(self.flow.counters),
            "predictor": schema.store(schema.PREDICTOR, self.predictor),
            "sample_shape": table[0].shape[:-1] if table else (),
        }
        rows = [row for array in (self.point.values, *table) for row in np.atleast_2d(array)]
        kind = np.dtype((float, self.flow.export(rows[0]).shape))
        return numbers, np.fromiter(map(self.flow.export, rows), kind, len(rows))

    def restore(self, numbers: dict[str, Any], rows: Array) -> None:
        flow = self.flow
        values, *table = (flow.restore(row) for row in rows)
        self.point = flow.evaluate(values, numbers["time"])
        schema.recall(schema.TALLY, self.tally, numbers["tally"])
        schema.recall(schema.VARIATION, self.variation, numbers.get("variation", {}))
        self._move_to(self.point)
        if "variation" not in numbers and isinstance(self.pace, AdaptivePace):
            self.pace.trusts_proposal = True
        schema.recall(schema.ERROR_BOUND, self.estimate, numbers["estimate"])
        schema.recall(self.pace.schema, self.pace.memory, numbers["pace"])
        schema.recall(schema.PREDICTOR, self.predictor, numbers["predictor"])
        self.predictor.differences = list(np.reshape(table, (-1, *numbers["sample_shape"], len(values))))
        self.bounded &= self.estimate.convex
        flow.counters.clear()
        flow.counters.update(numbers["counters"])
        self._announced = True
