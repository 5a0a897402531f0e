"""The explicit form of a field's flow.

The kernel of a stage does the recurrence, the matrix of the terms that are quadratic in grad(u), and a
term in u alone. Any other term is assembled before it, and joins the load.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fegf.core.arrays import Array, free_part
from fegf.core.explicit import ExplicitFlow, ExplicitStep, Stage
from fegf.core.functional import State
from fegf.core.legendre import parabola_weights
from fegf.core.metric import Metric
from fegf.expressions.symbols import STATE
from fegf.fem.dissipation.conserved import ConservedMetric
from fegf.fem.dissipation.pointwise import MassMetric
from fegf.fem.drive import FieldDrive
from fegf.fem.explicit import kernels, radius
from fegf.linalg.links import GROUP, Links, links_of
from fegf.linalg.matrix import Matrix


@dataclass(frozen=True)
class _Frozen:
    """A metric as the diagonal W, and for H⁻¹ the conductance K."""

    metric: Metric
    diagonal: Array
    #: Zero at the Dirichlet nodes.
    inverse: Array
    conductance: Matrix | None
    links: Links | None

    def majorant(self, force: Array) -> Array:
        """|R⁻¹|·force, factor by factor."""
        image = self.inverse * force
        return self.inverse * radius.absolute_times(self.conductance, image) if self.conductance else image


class ExplicitField(ExplicitFlow):
    """It makes nothing until a step asks for it."""

    def __init__(self, drive: FieldDrive, initial: Array) -> None:
        self.drive = drive
        self.energy = drive.model.energy
        self.algebra = self.energy.algebra
        self.initial = initial
        self.parts = self.algebra.pattern.parts.copy()
        self.parts[:-1] -= self.parts[:-1] % GROUP
        self._frozen: _Frozen | None = None
        self._last_radius: tuple[_Frozen, Array, float, float] | None = None

    def over(self, start: State, end: float, tau: float, metric: Metric) -> ExplicitStep:
        return _FieldStep(self, self._freeze(metric), start, end, tau)

    def _freeze(self, metric: Metric) -> _Frozen:
        if self._frozen and self._frozen.metric is metric:
            return self._frozen
        if isinstance(metric, ConservedMetric):
            diagonal = metric.mass.diagonal
            links = links_of(self.algebra.pattern, metric.conductance.data)
            self._frozen = _Frozen(metric, diagonal, 1 / diagonal, metric.conductance, links)
        else:
            assert isinstance(metric, MassMetric)
            diagonal = metric.matrix.diagonal
            self._frozen = _Frozen(
                metric, diagonal, free_part(1 / diagonal, metric.solvers.dirichlet), None, None
            )
        return self._frozen

    @cached_property
    def stiffness(self) -> Links:
        return links_of(self.algebra.pattern, self.energy.stiffness)

    @cached_property
    def is_counted(self) -> Array:
        """The unknowns that no other process counts."""
        return self.algebra.shares(np.ones(self.algebra.pattern.size, dtype=bool))

    @cached_property
    def _scaling(self) -> Array:
        """From the initial state, which a resumed run knows too."""
        frozen = self._freeze(self.drive.dissipation.metric(self.initial))
        if self.energy.rest.has_diagonal_hessian and self.energy.stiffness is not None:
            # The rest hardly changes the scaling, and adding it would take a second matrix.
            hessian = Matrix(self.algebra, self.energy.stiffness)
        else:
            hessian = self.energy.hessian(self.initial, 0.0)
        return radius.good_scaling(self.algebra, lambda x: frozen.majorant(radius.absolute_times(hessian, x)))

    @cached_property
    def _stiffness_majorant(self) -> Array:
        if self.energy.stiffness is None:
            return 0 * self._scaling
        return radius.absolute_times(Matrix(self.algebra, self.energy.stiffness), self._scaling)

    def spectral_radius(self, frozen: _Frozen, state: State) -> float:
        """The last one is kept, since a step begins where the one before has ended."""
        time = state.time if self.energy.rest.is_time_dependent else 0.0
        last = self._last_radius
        if not (last and last[0] is frozen and last[1] is state.values and last[2] == time):
            last = frozen, state.values, time, self._new_radius(frozen, state)
            self._last_radius = last
        return last[3]

    def _new_radius(self, frozen: _Frozen, state: State) -> float:
        scaling = self._scaling
        rest = self.energy.rest
        if rest.has_diagonal_hessian:
            # Then no matrix need be assembled. A negative curvature can only lower the fastest rate.
            curvature = self.algebra.accumulate(rest.hessian_diagonal({STATE: state.values}, state.time))
            force = self._stiffness_majorant + np.maximum(curvature, 0.0) * scaling
        else:
            force = radius.absolute_times(self.energy.hessian(state.values, state.time), scaling)
        return self.algebra.largest(frozen.majorant(force) / scaling)

    def times_links(self, links: Links, vector: Array, row_scale: Array) -> Array:
        out = np.empty(len(vector))
        kernels.conduct(self.parts, tuple(links), vector, row_scale, out)
        return self.algebra.accumulate(out)


class _FieldStep(ExplicitStep):
    def __init__(self, flow: ExplicitField, frozen: _Frozen, start: State, end: float, tau: float) -> None:
        self.flow = flow
        self.algebra = flow.algebra
        self.frozen = frozen
        self.start = start
        self.end = end
        self.tau = tau
        self.rest = flow.energy.rest
        self.nodewise = self.rest.nodewise(start.time)
        self.first_rate = self.rate(start.derivative)

    def rate(self, derivative: Array) -> Array:
        rate = self.frozen.inverse * derivative
        return np.negative(rate, out=rate)

    def increment(self, unknown: Array) -> Array:
        frozen = self.frozen
        return self.flow.times_links(frozen.links, unknown, frozen.inverse) if frozen.links else unknown

    def momentum(self, unknown: Array) -> Array:
        return self.frozen.diagonal * unknown

    def spectral_radius(self, state: State) -> float:
        return self.flow.spectral_radius(self.frozen, state)

    def advance(self, stage: Stage, motion: Array, last: Array, before_last: Array) -> None:
        flow = self.flow
        origin = self.start.values
        time = self._time(stage.share)
        given = self._linear_force(stage.share)
        if self.rest.has_other_than_nodewise:
            assembled = np.zeros(len(origin))
            self.rest.add_derivative({STATE: origin + motion}, time, assembled, nodewise_too=False)
            given = self.algebra.accumulate(assembled) + given

        nodewise = self.rest.nodewise(time) if self.rest.is_time_dependent else self.nodewise
        kernels.advance(
            flow.parts,
            (stage.last, stage.before_last, self.tau * stage.rate, self.tau * stage.first_rate),
            tuple(flow.stiffness),
            nodewise.address,
            nodewise.constants,
            (
                origin,
                motion,
                nodewise.weights,
                given,
                self.frozen.inverse,
                self.first_rate,
                last,
                before_last,
            ),
            flow.is_counted,
        )
        self.algebra.accumulate(before_last)

    def _time(self, share: float) -> float:
        return min(self.start.time + share * self.tau, self.end)

    def _linear_force(self, share: float) -> Array:
        """Kv and the load. Assembling a load costs many stages, so it follows a parabola in time."""
        forces = self._linear_forces
        if len(forces) == 1:
            return forces[0]
        return self.flow.drive.model.layout.combine(parabola_weights(share)[None], forces)[0]

    @cached_property
    def _linear_forces(self) -> Array:
        """At the start of the step, and if the data change also in its middle and at its end."""
        flow = self.flow
        bending = flow.times_links(flow.stiffness, self.start.values, self.algebra.ones)
        times = (
            [self.start.time, self._time(0.5), self.end] if flow.drive.time_dependent else [self.start.time]
        )
        return np.array([bending + flow.drive.load(time) for time in times])
