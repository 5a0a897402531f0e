"""The energy that drives the flow: the user's, less what sources and prescribed potentials supply."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from fegf.core.arrays import Array
from fegf.core.functional import Functional, State
from fegf.fem.differences import rate_of
from fegf.fem.model import FieldModel
from fegf.linalg.block_matrix import Hessian


class DrivenEnergy(Functional):
    """φ(u) − Fᵀ(u − background), for the load F of sources, or in H⁻¹ of prescribed potentials.

    Taking a typical value of each component as its `background` keeps that term small, and with it the
    rounding of the balance.
    """

    def __init__(self, model: FieldModel, background: Sequence[float]) -> None:
        self.model = model
        self.energy = model.energy
        self.rows = model.domain.rows
        self.dot = model.domain.algebra.dot
        self.background = background
        self.is_convex = model.is_convex
        self.degree = model.energy.degree
        #: By row.
        self.loads: dict[int, Callable[[float], Array]] = {}
        for row, part in enumerate(model.components):
            if part.conduction and part.potentials:
                self.loads[row] = part.conduction.load
            elif part.sources and not part.conduction:
                self.loads[row] = part.sources.load

    def stacked(self, rows: Mapping[int, Array]) -> Array:
        whole = np.zeros(self.model.domain.size)
        for row, values in rows.items():
            self.rows(whole)[row] = values
        return whole

    def load(self, time: float) -> Array:
        return self.stacked({row: load(time) for row, load in self.loads.items()})

    def _excess(self, values: Array, row: int) -> Array:
        return self.rows(values)[row] - self.background[row]

    def supplied(self, values: Array, time: float) -> float:
        return sum(self.dot(self._excess(values, row), load(time)) for row, load in self.loads.items())

    def rate_of_supplied(self, values: Array, time: float, tau: float) -> float:
        rate = 0.0
        for row, load in self.loads.items():
            part = self.model.components[row]
            if part.sources and not part.conduction:
                rate += part.sources.power_rate(self._excess(values, row), time, tau)
            elif part.is_time_dependent:
                rate += self.dot(self._excess(values, row), rate_of(load, time, tau))
        return rate

    def evaluate(self, values: Array, time: float) -> State:
        state = self.energy.evaluate(values, time)
        state.supplied = self.supplied(values, time)
        state.energy -= state.supplied
        state.magnitude += abs(state.supplied)
        for row, load in self.loads.items():
            self.rows(state.derivative)[row] -= load(time)
        for part, row_values in zip(self.model.components, self.rows(values), strict=True):
            if part.uniform_potential and part.dissipation:
                state.supplied += part.uniform_potential * part.dissipation.content(row_values)
        return state

    def hessian(self, values: Array, time: float) -> Hessian:
        return self.energy.hessian(values, time)
