"""Checks any solver's trajectory against a flow."""

import os
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from fegf.core.arrays import Array
from fegf.core.flow import Feature, Flow, Grid, Point
from fegf.errors import InputError, StepFailed, format_position, notify
from fegf.nonlinear.chart import Request, largest_value, open_chart
from fegf.output.matching import Matching
from fegf.output.series import Frame, open_series, require_increasing
from fegf.output.solution import Solution
from fegf.timestepping.error_bound import Estimate, why_no_bound

#: A state that misses a constraint by less than this share of its size was rounded on its way to a file.
ROUNDED = 1e-5


@dataclass(frozen=True, eq=False, repr=False)
class Audit:
    """What `audit` found. `residuals[i]` is G for the step from `times[i]` to `times[i + 1]`.

    `positive_residual` is Σ G⁺. `error_bound` bounds the distance, at all times, between the linear
    interpolant of the states and the exact flow on the same mesh; if it is None, `no_bound_reason`
    says why. It includes `initial_distance`, a bound on the first state's own error.
    """

    times: Array
    residuals: Array
    positive_residual: float
    energy_drop: float
    error_bound: float | None
    no_bound_reason: str | None
    initial_distance: float
    largest_norm: float

    @property
    def worst_steps(self) -> list[int]:
        """The steps with the largest positive G, five at most, counted from 1."""
        return [int(i) + 1 for i in np.argsort(-self.residuals, kind="stable")[:5] if self.residuals[i] > 0]

    def __repr__(self) -> str:
        count, positive = len(self.residuals), np.count_nonzero(self.residuals > 0)
        parts = [
            f"{count} steps from t = {self.times[0]:g} to {self.times[-1]:g}. The energy fell by "
            f"{self.energy_drop:.6g}."
        ]
        if positive:
            worst = ", ".join(
                f"step {i} to t = {self.times[i]:g} ({self.residuals[i - 1]:.2g})" for i in self.worst_steps
            )
            parts.append(
                f"Sum of G+ = {self.positive_residual:.4g}. In {positive} of {count} steps the energy fell "
                f"by less than the motion and the slope demand. The largest: {worst}. A solver that "
                "converges to this flow drives the sum to zero as its steps shrink; if the sum stays, it "
                "solves another problem."
            )
        else:
            parts.append(
                "Sum of G+ = 0. That is not proof: a long step can hide a wrong solver. Repeat with "
                "shorter steps; a solver that converges keeps the sum at zero, or drives it there."
            )
        if self.error_bound is None:
            parts.append(f"There is no error bound, because {self.no_bound_reason}.")
        else:
            start = f" Of this, {self.initial_distance:.3g} is the first frame's own error."
            parts.append(
                f"Error bound = {self.error_bound:.4g}, beside states of norm up to "
                f"{self.largest_norm:.4g}. At no time is the series, joined by straight lines, further than "
                "this from the exact flow on the same mesh. The mesh's own error is not included."
                + start
                * (self.initial_distance > 1e-3 * self.error_bound)
            )
        return "\n\n".join(textwrap.fill(part, 100) for part in parts)


def audit(flow: Flow, series: Any, field: str = "u", initial: Any = None) -> Audit:
    """Check a trajectory by the criterion Σ G⁺ and, for a convex energy, bound its error.

    `series` is a .pvd or .xdmf file with the point data `field`, a `Solution`, or a pair of times and
    states. The exact flow starts from `initial` if that is given, and otherwise from the first state.
    """
    if flow.features & {Feature.GENERIC, Feature.METRIC_SPACE}:
        raise InputError(
            "an audit needs a flow in a linear space. For this one, read the residuals in its ledger."
        )
    if flow.features >= {Feature.MOVING_BOUNDARY, Feature.NON_QUADRATIC}:
        raise InputError("with Dirichlet values that depend on time, an audit needs a quadratic dissipation.")
    if Feature.SUPPLY in flow.features:
        raise InputError("an audit cannot take an H-1 flow with a source. Read the residuals in its ledger.")
    flow.reset()
    is_file = isinstance(series, str | os.PathLike)
    try:
        with np.errstate(all="ignore"):
            return _Auditor(flow, initial).run(
                _from_file(flow, Path(series), field) if is_file else _from_memory(series)
            )
    except InputError as error:
        raise InputError(f"{series if is_file else 'the series'}: {error}") from None


def _from_memory(series: Any) -> Iterator[tuple[float, Array]]:
    try:
        times, states = (series.times, series.states) if isinstance(series, Solution) else series
        pairs = [(float(time), state) for time, state in zip(times, states, strict=True)]
    except (TypeError, ValueError):
        raise InputError(
            "give a file, a Solution, or a list of times and an equally long one of states."
        ) from None
    require_increasing([time for time, _ in pairs])
    yield from pairs


def _from_file(flow: Flow, path: Path, field: str) -> Iterator[tuple[float, Array]]:
    matching: Matching | None = None
    for entry in open_series(path):
        frame = entry.read()
        values = frame.field(field)
        if matching is None or not np.array_equal(frame.points, matching.points):
            grid = flow.grid(values)
            matching = Matching(grid.points, frame.points)
            _compare_cells(grid, frame)
        if len(bad := np.flatnonzero(~np.isfinite(values))):
            where = format_position(frame.points[bad[0]])
            raise InputError(
                f"{field} is not finite at {where} at t = {entry.time:g}. Audit the frames before that."
            )
        yield entry.time, matching.take(values)


def _compare_cells(grid: Grid, frame: Frame) -> None:
    if frame.cells is not None and frame.cells.shape == grid.cells.shape:
        try:
            Matching(grid.points[grid.cells].mean(axis=1), frame.points[frame.cells].mean(axis=1))
        except InputError:
            notify(
                "the series has this mesh's nodes but other cells. It is checked against this mesh's flow."
            )


class _Auditor:
    def __init__(self, flow: Flow, initial: Any) -> None:
        self.flow, self.initial = flow, initial
        self.reason, self.estimate = why_no_bound(flow), Estimate()
        #: The largest distance by which a state had to be moved to obey the constraints.
        self.moved = 0.0
        self.told = False

    def run(self, states: Iterator[tuple[float, Array]]) -> Audit:
        flow, first, previous = self.flow, None, None
        times, residuals, largest, distance = [], [], 0.0, 0.0
        for time, state in states:
            point = self._admitted(state, time, first)
            if first is None or previous is None:
                first = point
                if self.initial is not None and not self.reason:
                    distance = self._distance_at_start(point)
            else:
                residuals.append(self._step(previous, point))
            times.append(time)
            previous, largest = point, max(largest, flow.norm(point.values))
        if first is None or previous is None or not residuals:
            raise InputError("it has fewer than two frames. An audit needs at least one step.")
        bound = self.estimate.bound
        if bound is None:
            self.reason = "the series shows that the energy is not convex"
        bound = None if self.reason or bound is None else bound + distance + self.moved
        drop = first.energy + first.supplied - previous.energy - previous.supplied
        total = self.estimate.positive_residual
        return Audit(np.array(times), np.array(residuals), total, drop, bound, self.reason, distance, largest)

    def _distance_at_start(self, first: Point) -> float:
        """A bound on the first state's distance from the exact flow, which starts at t = 0."""
        start = self.flow.evaluate(self.flow.initial(self.initial, 0.0), 0.0)
        distance = self._distance(first, start.values)
        if first.time < 0:
            self.reason = "the series begins before t = 0, where the problem starts"
        if first.time <= 0 or self.reason:
            return distance
        chart, leap = open_chart(self.flow, start, Request(first.time, accuracy=1e-8)), Estimate()
        leap.add_bound(chart, replace(first, delta=first.values - start.values), first.time)
        return leap.bound or 0.0

    def _admitted(self, state: Array, time: float, first: Point | None) -> Point:
        flow = self.flow
        given = flow.nodal(state, time)
        if (
            np.size(state) == len(flow.export(given))
            and np.abs(flow.export(given) - np.ravel(state)).max() > ROUNDED * np.abs(given).max()
        ):
            raise InputError(
                f"at t = {time:g} it differs on two sides that are periodic here. Check mesh.periodic."
            )
        values = flow.admit(given, time)
        size = ROUNDED * max(
            largest_value(flow, given), 0.0 if first is None else largest_value(flow, first.values)
        )
        for bound in (flow.lower, flow.upper):
            if bound is not None:
                # Rounding in a file lifts nodes off the obstacle, which would make the slope jump.
                precision = 1e-7 if np.array_equal(given, given.astype("f4")) else 1e-13
                close = np.abs(values - bound) <= precision * np.abs(bound)
                values = np.where(close & np.isfinite(bound), bound, values)
        if first is not None and flow.conserves_mass:
            kept = first.values + flow.conserve(values - first.values)
            if largest_value(flow, kept - values) > size:
                self._breaks(f"at t = {time:g} the series has not kept its mass, as this flow does")
            values = kept
        elif largest_value(flow, values - given) > size:
            self._breaks(f"at t = {time:g} the series misses the Dirichlet values or crosses an obstacle")
        point = flow.evaluate(values, time)
        if not np.isfinite(point.energy):
            raise InputError(f"the energy is not finite at t = {time:g}. Audit the frames before that.")
        if not self.reason and (values != given).any():
            self.moved = max(self.moved, self._distance(point, given))
        return point

    def _breaks(self, fault: str) -> None:
        if not self.told:
            self.told = True
            notify(f"{fault}. The nearest admissible states are audited instead.")

    def _distance(self, point: Point, values: Array) -> float:
        difference = values - point.values
        lost = self.flow.conserve(difference) - difference
        if self.flow.conserves_mass and largest_value(self.flow, lost) > ROUNDED * largest_value(
            self.flow, values
        ):
            self.reason = "the series does not have the flow's mass"
        return float(2 * abs(self.flow.metric(point.values).potential(difference))) ** 0.5

    def _step(self, previous: Point, point: Point) -> float:
        tau = point.time - previous.time
        chart = open_chart(self.flow, previous, Request(tau, accuracy=1e-8, end=point.time))
        point.delta = point.values - previous.values
        try:
            if not self.reason:
                self.estimate.add_bound(chart, point, tau)
            return self.estimate.add_residual(chart, point)
        except StepFailed as failure:
            raise InputError(f"the slope at t = {point.time:g} cannot be computed: {failure}.") from None
