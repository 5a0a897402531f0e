"""The dissipation of several components, which is the sum of their own. A static one adds nothing."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fegf.core.arrays import Array, Mask
from fegf.core.functional import Operator, State
from fegf.core.metric import Dissipation, LinearSystem, Metric, MetricSample, MixedForm, ReducedModel
from fegf.core.statistics import Statistics
from fegf.fem.coupled.step import StepSolvers, StepSystem
from fegf.fem.dissipation.conserved import CarriedPotential, ConservedMetric
from fegf.fem.dissipation.metrics import ComponentDissipation
from fegf.fem.layout import FieldLayout
from fegf.fem.model import FieldModel


class FieldDissipation(Dissipation):
    def __init__(self, model: FieldModel, layout: FieldLayout, statistics: Statistics) -> None:
        self.model = model
        self.layout = layout
        scalar = FieldLayout(model.domain, model.mass)
        #: By row, for the components that are not static.
        self.parts = {
            part.given.row: ComponentDissipation(part.dissipation, scalar, statistics)
            for part in model.components
            if part.dissipation
        }
        self.varies = any(part.varies for part in self.parts.values())
        self.solvers = StepSolvers(model, statistics)
        self._last: JointMetric | None = None

    def metric(self, values: Array) -> Metric:
        """One component is one block, which needs nothing around it."""
        metrics = self.metrics(values)
        if len(self.model.components) == len(metrics) == 1:
            return metrics[0]
        if self._last is None or self._last.parts != metrics:
            self._last = JointMetric(self.layout, metrics, self.solvers)
        return self._last

    def metrics(self, values: Array) -> dict[int, Metric]:
        return {row: part.metric(values) for row, part in self.parts.items()}

    @cached_property
    def mass_inverse(self) -> LinearSystem:
        return _EachAlone(
            {row: part.mass_inverse for row, part in self.parts.items()}, self.model.domain.rows
        )

    def skipped_motion(self, before: Array, after: Array) -> Array | float:
        rows = self.model.domain.rows
        skipped = {
            row: part.skipped_motion(rows(before)[row], rows(after)[row]) for row, part in self.parts.items()
        }
        moving = [shape for shape in self.model.domain.shapes if shape.metric != "static"]
        return np.array([max(skipped[row] for row in shape.rows) for shape in moving]) if moving else 0.0

    def reduced_model(self, state: State) -> ReducedModel | None:
        return (
            self.parts[0].reduced_model(state) if len(self.model.components) == len(self.parts) == 1 else None
        )

    def rms_per_norm(self) -> float:
        return max((part.rms_per_norm() for part in self.parts.values()), default=0.0)


def metrics_of(metric: Metric) -> dict[int, Metric]:
    """Each component's, by its row."""
    return metric.parts if isinstance(metric, JointMetric) else {0: metric}


class JointMetric(Metric):
    layout: FieldLayout

    def __init__(self, layout: FieldLayout, parts: dict[int, Metric], solvers: StepSolvers) -> None:
        super().__init__(layout)
        self.parts = parts
        self.solvers = solvers
        self.rows = layout.domain.rows
        self.is_quadratic = all(part.is_quadratic for part in parts.values())
        self.has_weak_links = any(part.has_weak_links for part in parts.values())
        self.is_diagonal = all(part.is_diagonal for part in parts.values())

    def force(self, rate: Array) -> Array:
        force = np.zeros_like(rate)
        for row, part in self.parts.items():
            self.rows(force)[row] = part.force(self.rows(rate)[row])
        return force

    def potential(self, rate: Array, force: Array | None = None) -> float:
        return sum(
            part.potential(self.rows(rate)[row], None if force is None else self.rows(force)[row])
            for row, part in self.parts.items()
        )

    def dual_norm(self, force: Array) -> float:
        return math.hypot(*(part.dual_norm(self.rows(force)[row]) for row, part in self.parts.items()))

    def system(self, shift: complex, hessian: Operator | None, fixed: Mask | None) -> LinearSystem:
        if hessian is not None:
            return StepSystem(self.solvers, self.parts, shift, hessian, fixed)
        own = self.solvers.fixed_in
        systems = {row: part.system(shift, None, own([row], fixed)) for row, part in self.parts.items()}
        return _EachAlone(systems, self.rows)

    def linearized(self, rate: Array) -> Metric:
        if self.is_quadratic:
            return self
        parts = {row: part.linearized(self.rows(rate)[row]) for row, part in self.parts.items()}
        return JointMetric(self.layout, parts, self.solvers)

    def lag(self, samples: Sequence[MetricSample]) -> Array:
        missed = np.zeros_like(samples[0].rate)
        for row, part in self.parts.items():
            own = [
                MetricSample(metrics_of(other)[row], self.rows(rate)[row], weight)
                for other, rate, weight in samples
            ]
            if any(sample.metric is not part for sample in own):
                self.rows(missed)[row] = part.lag(own)
        return missed

    @cached_property
    def mixed_form(self) -> MixedForm | None:
        return (
            self._carrying(has_constant=False)
            if any(part.mixed_form for part in self.parts.values())
            else None
        )

    @cached_property
    def contact_form(self) -> MixedForm | None:
        return self._carrying(has_constant=True)

    def _carrying(self, has_constant: bool) -> MixedForm | None:
        conserved = {row: part for row, part in self.parts.items() if isinstance(part, ConservedMetric)}
        carried = {row: CarriedPotential(part, has_constant) for row, part in conserved.items()}
        return _CarriedPotentials(self, carried) if carried else None


@dataclass(frozen=True)
class _EachAlone:
    systems: dict[int, LinearSystem]
    rows: Callable[[Array], Array]

    def solve(self, rhs: Array, rtol: float, definite: bool = True) -> Array:
        solution = np.zeros_like(rhs)
        for row, system in self.systems.items():
            self.rows(solution)[row] = system.solve(self.rows(rhs)[row], rtol, definite)
        return solution


@dataclass(frozen=True)
class _CarriedPotentials(MixedForm):
    """A pair has all components, and then a potential for each conserved one."""

    metric: JointMetric
    carried: dict[int, CarriedPotential]

    def _own_pairs(self, pair: Array) -> tuple[Array, dict[int, Array]]:
        """The increment's rows, and the pair of each conserved component."""
        rows = pair.reshape(-1, self.metric.layout.domain.algebra.pattern.size)
        count = len(rows) - len(self.carried)
        return rows[:count], {
            row: rows[[row, count + place]].ravel() for place, row in enumerate(self.carried)
        }

    def pair(self, delta: Array, force: Array) -> Array:
        rows = self.metric.rows
        pairs = (form.pair(rows(delta)[row], rows(force)[row]) for row, form in self.carried.items())
        return np.concatenate([delta, *(pair.reshape(2, -1)[1] for pair in pairs)])

    def residual(self, pair: Array, shift: float, derivative: Array) -> Array:
        increments, pairs = self._own_pairs(pair)
        forces = self.metric.rows(derivative).copy()
        mismatches = []
        for row, part in self.metric.parts.items():
            if row in pairs:
                forces[row], mismatch = (
                    self.carried[row].residual(pairs[row], shift, forces[row]).reshape(2, -1)
                )
                mismatches.append(mismatch)
            else:
                forces[row] += shift * part.force(increments[row])
        return np.concatenate([forces.ravel(), *mismatches])

    def momentum(self, pair: Array) -> Array:
        increments, pairs = self._own_pairs(pair)
        momentum = np.zeros_like(increments)
        for row, part in self.metric.parts.items():
            momentum[row] = (
                self.carried[row].momentum(pairs[row]) if row in pairs else part.force(increments[row])
            )
        return momentum.ravel()
