"""A field's dissipation: checks what the user asked for, and makes the metric of each step."""

import math
from typing import Any

import numpy as np

from fegf.core.arrays import Array, is_number
from fegf.core.flow import Metric, System
from fegf.errors import InputError
from fegf.expressions.symbols import RATE, STATE
from fegf.fem.conserved import Conduction, ConservedMetric
from fegf.fem.domain import BoundaryValues, Domain, mapped
from fegf.fem.integral import Integral
from fegf.fem.metrics import MassMetric, Potential, PotentialMetric, mass_matrix
from fegf.fem.mobility import Mobility
from fegf.fem.mobility_peaks import MobilityTable
from fegf.linalg.algebra import Constants


class Dissipation:
    def __init__(
        self,
        domain: Domain,
        conserving: bool,
        mobility: Any,
        power: float,
        density: str | None,
        potentials: dict[str, Any],
    ) -> None:
        """`conserving` selects the H⁻¹ metric, and `density` is the user's own potential."""
        if not (is_number(power) and 1 < power <= 20):
            raise InputError(f"dissipation.power must be a number above 1 and at most 20, not {power!r:.40}.")
        if conserving and (power != 2 or density is not None):
            raise InputError("an H-1 flow has a quadratic dissipation. Use power = 2, or the metric L2.")
        if conserving and domain.space.dirichlet:
            raise InputError("an H-1 flow takes no boundary value. Prescribe Dφ with potential instead.")
        if potentials and not conserving:
            raise InputError('a boundary potential needs the metric "H-1". For an L2 flow give a value.')
        self.domain, self.mobility = domain, Mobility(domain, mobility)
        if density is not None and not (power == 2 and self.mobility.is_one):
            raise InputError("your own dissipation replaces mobility and power. Write them into it.")

        square, ones = RATE.value**2 / 2, np.ones(domain.algebra.pattern.size)
        self.mass = mass_matrix(
            domain, Integral(domain, [(zone, square) for zone in domain.zones], RATE), {RATE: ones}
        )
        self.mass.constant = True
        self._weighted = Integral(domain, mapped(self.mobility.integrand, lambda m: square / m), RATE)
        self.potential = None if power == 2 else Potential.of_power(domain, self.mobility, float(power))
        if density is not None:
            self.potential = Potential.of_density(domain, density)
        self.prescribed = BoundaryValues(domain, potentials, "potential") if potentials else None
        self.conduction = (
            Conduction(domain, self.mass, self.mobility, self.prescribed) if conserving else None
        )
        self.varies = self.mobility.varies or bool(self.potential and self.potential.varies)
        self.tables = [
            MobilityTable(zone, m if conserving else 1 / m)
            for zone, m in self.mobility.parsed
            if m.free_symbols - zone.scope.numbers.keys() == {STATE.value}
        ]
        #: What the flow's increments are orthogonal to, if it keeps its mass.
        self.constants = self.conduction.constants if self.conduction else None

    def keep_mean(self) -> None:
        """The plain L² flow of an energy that ignores constants keeps the mean, so deflate them."""
        if self.mobility.is_one and not (self.conduction or self.potential):
            self.constants = Constants(self.domain.algebra, self.mass.times(np.ones(len(self.mass.diagonal))))

    def reset(self, flow: Any) -> None:
        self._flow, self._plain = (
            flow,
            MassMetric(flow, self.mass, None if self.conduction else self.constants),
        )
        self._last: tuple[Array, Metric] | None = None
        if self.conduction:
            self.conduction.reset()

    @property
    def mass_inverse(self) -> System:
        return self._plain.system(1.0, None, None)

    def rms_per_norm(self) -> float:
        """A bound on the root mean square of a state whose norm is 1, for a mobility in position."""
        team, mobility = self.domain.algebra.team, self.mobility
        if not self.conduction:
            return math.sqrt(team.largest(mobility.largest()) / self.domain.measure)
        # In H⁻¹ the ratio is the largest eigenvalue of M⁻¹K, which Gershgorin's discs bound.
        algebra, ones = self.domain.algebra, np.ones(len(self.mass.diagonal))
        conductance = self.conduction.integral.hessian(mobility.inputs(ones))
        row_sums = algebra.accumulate(algebra.pattern.multiply(np.abs(conductance.data), ones))
        return math.sqrt(
            team.largest(float((row_sums * self._plain.inverse_bound).max())) / self.domain.measure
        )

    def drive(self, time: float) -> Array | None:
        """The load of the prescribed potentials."""
        if self.conduction and self.prescribed:
            return self.conduction.load(time if self.prescribed.moves else 0.0)
        return None

    def metric(self, values: Array) -> Metric:
        if self._last is None or (self.varies and self._last[0] is not values):
            self._last = values, self._new_metric(values)
        return self._last[1]

    def _new_metric(self, values: Array) -> Metric:
        if self.conduction:
            return ConservedMetric(self._flow, self.conduction, values, self._plain)
        if self.potential:
            return PotentialMetric(self._flow, self.potential, self.mobility.inputs(values), self._plain)
        if self.mobility.is_one:
            return self._plain
        matrix = mass_matrix(self.domain, self._weighted, self.mobility.inputs(values))
        matrix.constant = not self.varies
        return MassMetric(self._flow, matrix)
