"""What drives a field in one run: its sources, its prescribed potentials, and its data in time."""

from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np

from fegf.core.arrays import Array
from fegf.core.drive import Drive
from fegf.core.functional import Functional, State
from fegf.core.signals import Signal
from fegf.fem.dissipation.contacts import Contacts
from fegf.fem.dissipation.metrics import FieldDissipation
from fegf.fem.model import FieldModel
from fegf.fem.signals import signals_of_data, signals_of_integrand
from fegf.linalg.matrix import Matrix

#: The mass that a source supplies is as exact as this solve. Derived: about the attainable.
SUPPLY_RTOL = 1e-14


class DrivenEnergy(Functional):
    """φ(u) − Fᵀ(u − background), for the load F of an L² flow's sources or an H⁻¹ flow's potentials.

    Taking a typical value of the state as the `background` keeps that term small, and with it the
    rounding of the balance.
    """

    def __init__(self, model: FieldModel, background: float) -> None:
        self.model = model
        self.energy = model.energy
        self.background = background
        self.is_convex = model.is_convex
        self.degree = model.energy.degree
        self.load: Callable[[float], Array] | None = model.sources.load if model.sources else None
        if conduction := model.dissipation.conduction:
            self.load = conduction.load if conduction.potentials else None

    def evaluate(self, values: Array, time: float) -> State:
        state = self.energy.evaluate(values, time)
        if self.load:
            load = self.load(time)
            state.supplied = self.energy.algebra.dot(values - self.background, load)
            state.energy -= state.supplied
            state.magnitude += abs(state.supplied)
            state.derivative -= load
        if self.model.uniform_potential:
            state.supplied += self.model.uniform_potential * self.model.dissipation.content(values)
        return state

    def hessian(self, values: Array, time: float) -> Matrix:
        return self.energy.hessian(values, time)


class FieldDrive(Drive):
    def __init__(self, functional: DrivenEnergy, dissipation: FieldDissipation) -> None:
        model = functional.model
        self.model = model
        self.functional = functional
        self.dissipation = dissipation
        self.potentials = model.dissipation.potentials
        data = (model.constraints, model.energy, self.potentials, model.sources)
        self.time_dependent = any(each.is_time_dependent for each in data if each)
        is_insulated = model.energy.only_load_sees_constants and not model.constraints.dirichlet
        has_load = bool(model.sources or model.energy.linear) and not model.dissipation.conduction
        self.accumulates_load = has_load and (self.time_dependent or is_insulated)
        self.has_hidden_jumps = model.energy.has_travelling_jumps

    def signals(self, start: float, end: float) -> list[Signal]:
        return list(self._signals(start, end)) if self.time_dependent else []

    def _signals(self, start: float, end: float) -> Iterable[Signal]:
        model = self.model
        if model.sources:
            yield from model.sources.signals(start, end)
        for name, integrand in model.densities.items():
            yield from signals_of_integrand(name, integrand, start, end)
        for data in model.domain.nodal.values():
            yield from signals_of_data(data, start, end)
        for boundary in (model.constraints.dirichlet, self.potentials):
            for _, data in boundary.parts if boundary else ():
                yield from signals_of_data(data, start, end)

    def settle_contacts(self, state: State) -> Array | None:
        if not self.potentials:
            return None
        size = self.model.domain.algebra.largest(np.abs(self.potentials.at(state.time)))
        return Contacts(self.functional, self.dissipation, self.potentials.mask).settled(state, size)

    def supply(self, times: Array, weights: Array) -> Array:
        sources = self.model.sources
        assert sources
        if not sources.is_time_dependent:
            return np.outer(weights.sum(axis=1), self._steady_supply)
        loads = self.model.layout.combine(weights, np.array([sources.load(time) for time in times.tolist()]))
        return np.array([self._rate_of(load) for load in loads])

    @cached_property
    def _steady_supply(self) -> Array:
        assert self.model.sources
        return self._rate_of(self.model.sources.load(0.0))

    def _rate_of(self, load: Array) -> Array:
        return self.dissipation.mass_inverse.solve(load, SUPPLY_RTOL, definite=False)

    def load(self, time: float) -> Array:
        _, own = self.model.energy.constant_and_load(time)
        return own - self.functional.load(time) if self.functional.load else own

    def load_term(self, values: Array, time: float) -> float:
        dot = self.model.layout.dot
        constant, own = self.model.energy.constant_and_load(time)
        outer = self.functional.load
        supplied = dot(values - self.functional.background, outer(time)) if outer else 0.0
        return constant + dot(values, own) - supplied

    def rest(self, values: Array, time: float) -> float:
        return self.model.energy.without_load(values, time)

    def rate_of_rest(self, values: Array, time: float, tau: float) -> float:
        energy = self.model.energy
        return energy.time_derivative(values, time, tau) if energy.rest.is_time_dependent else 0.0
