"""Gathers the checks and notices of a field's run."""

import numpy as np

from fegf.core.advisor import Advisor
from fegf.core.functional import State
from fegf.errors import format_position
from fegf.fem.advice.interfaces import warn_if_coarse
from fegf.fem.advice.narrow_sources import warn_if_narrow
from fegf.fem.advice.states import StateWatch, bounded_terms, switching_terms
from fegf.fem.advice.terms import warn_of_smeared_jumps, warn_of_unused_parameters, warn_of_wall_energies
from fegf.fem.model import BULK, FieldModel


class FieldAdvisor(Advisor):
    def __init__(self, model: FieldModel) -> None:
        super().__init__(model.layout)
        self.model = model
        self.mobility = model.dissipation.mobility
        self.is_conserved = model.dissipation.conduction is not None
        self.watch = StateWatch(model.domain, model.densities[BULK], self.mobility, self.is_conserved)

    def check_start(self, state: State, end: float) -> None:
        model = self.model
        super().check_start(state, end)
        self.mobility.check_start(state.values)
        warn_if_coarse(model.densities[BULK], state.values)
        self.inspect(state)
        warn_of_unused_parameters(model.domain)
        interpolated = [data for data, _ in model.sources.interpolated] if model.sources else []
        warn_of_smeared_jumps([*model.domain.nodal.values(), *interpolated], state.time, end)
        if self.is_conserved:
            walls = {name: integrand for name, integrand in model.densities.items() if name != BULK}
            warn_of_wall_energies(model.densities[BULK], walls)
        for name, integrand in (model.densities | (model.sources.terms if model.sources else {})).items():
            warn_if_narrow(model.domain, name, integrand, state.time, end)

    def locate_fault(self, state: State) -> str:
        bad = np.flatnonzero(~np.isfinite(state.derivative))
        if not len(bad):
            bad = np.flatnonzero(self.model.energy.faults(state.values, state.time))
        return f", near {format_position(self.model.domain.space.positions[bad[0]])}" if len(bad) else ""

    def inspect(self, state: State) -> None:
        self.watch.inspect(state.values)

    def known_roughness(self) -> str:
        named = self.model.densities | {"dissipation.mobility": self.mobility.parsed}
        return self.watch.diagnosis or switching_terms(named)

    def is_rough(self) -> bool:
        return bool(self.known_roughness() or bounded_terms(self.model.densities[BULK]))
