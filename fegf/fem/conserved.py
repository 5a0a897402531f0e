"""The H⁻¹ metric, u′ = div(m∇Dφ). Its conjugate is ψ*(ξ) = ξᵀKξ/2, so that R = M K⁻¹ M."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from fegf.core.arrays import Array, Mask
from fegf.core.flow import Metric, System
from fegf.errors import InputError
from fegf.expressions.symbols import RATE
from fegf.fem.domain import BoundaryValues, Domain, mapped
from fegf.fem.integral import Integral
from fegf.fem.metrics import MassMetric, Mobility
from fegf.linalg.algebra import Constants, Matrix
from fegf.linalg.mixed import Mixed, MixedSolver

#: A prescribed potential is a contact this many times as conductive as the mesh. A strict constraint
#: would make the slope infinite at every state that misses it, which De Giorgi's G cannot take.
CONTACT = 1e6


class Conduction:
    """What the H⁻¹ metrics of all steps share."""

    def __init__(
        self, domain: Domain, mass: Matrix, mobility: Mobility, potentials: BoundaryValues | None
    ) -> None:
        self.domain, self.algebra, self.mass = domain, domain.algebra, mass
        self.mobility, self.potentials = mobility, potentials
        square = sum(part**2 for part in RATE.gradient[: domain.scope.dimension]) / 2
        self.integral = Integral(domain, mapped(mobility.integrand, lambda m: m * square), RATE)
        ones = np.ones(self.algebra.pattern.size)
        self.laplacian = Integral(domain, mapped(mobility.integrand, lambda _: square), RATE).hessian(
            {RATE: ones}
        )
        self.constants = Constants(self.algebra, mass.times(ones), potentials.mask if potentials else None)
        #: Without a prescribed potential K is singular, so one node of each piece is held.
        self.anchors = self.algebra.anchors() & (self.constants.inverse_measures * ones > 0)
        self.load = lru_cache(maxsize=16)(self._load)
        self.reset()

    def reset(self) -> None:
        self.mixed, self.poisson = MixedSolver(self.algebra, self.mass, self.laplacian), self.algebra.solver()

    def _load(self, time: float) -> Array:
        """Mℓ, where ℓ is the potential that the boundary alone sustains."""
        assert self.potentials
        mask, team, values = self.potentials.mask, self.algebra.team, self.potentials.at(time)
        highest = team.largest(float(values.max(initial=-np.inf)))
        lift = np.full(len(mask), highest)
        if team.any(values != highest):
            if self.mobility.varies:
                raise InputError("with a mobility that depends on u, give one potential for all boundaries.")
            lift[mask] = values
            conductance, system = self._harmonic
            lift -= system.solve(conductance.times(lift), 1e-13)
        return self.mass.times(lift)

    @cached_property
    def _harmonic(self) -> tuple[Matrix, System]:
        assert self.potentials
        conductance = self.integral.hessian(self.mobility.inputs(np.zeros(self.algebra.pattern.size)))
        held = self.potentials.mask
        return conductance, self.algebra.solver().prepare(0.0, self.mass, conductance, held, recurring=False)


class ConservedMetric(Metric):
    def __init__(self, flow: Any, shared: Conduction, values: Array, plain: MassMetric) -> None:
        super().__init__(flow)
        self.shared, self.mass_inverse = shared, plain.system(1.0, None, None)
        algebra, plain_conductance = shared.algebra, shared.integral.hessian(shared.mobility.inputs(values))
        data, self.mobility = plain_conductance.data, plain_conductance.trace / shared.laplacian.trace
        if shared.potentials:
            contacts = algebra.pattern.diagonal[shared.potentials.mask]
            data[contacts] += CONTACT * self.mobility * shared.laplacian.data[contacts]
        self.conductance = Matrix(algebra, data)
        self.poisson = shared.poisson.prepare(
            0.0, shared.mass, self.conductance, shared.anchors, recurring=False
        )

    def force(self, rate: Array) -> Array:
        mass, constants = self.shared.mass, self.shared.constants
        potential = self.poisson.solve(constants.project_load(mass.times(rate)), 1e-12, definite=False)
        return mass.times(constants.project(potential))

    def potential_of(self, force: Array, tolerance: float) -> Array:
        return self.mass_inverse.solve(self.shared.constants.project_load(force), tolerance, definite=False)

    def size(self, force: Array) -> float:
        if not np.isfinite(self.flow.dot(force, force)):
            return np.inf
        potential = self.potential_of(force, 0.03)
        return 1.1 * abs(self.flow.dot(potential, self.conductance.times(potential))) ** 0.5

    def system(self, shift: complex, hessian: Any, held: Mask | None) -> System:
        if hessian is None:
            return _Inverse(self, shift.real)
        shift = shift if isinstance(shift, complex) else float(shift)
        return Mixed(
            self.shared.mixed, shift, self.conductance, self.mobility, hessian, self.shared.constants
        )


@dataclass
class _Inverse:
    """R⁻¹ = M⁻¹ K M⁻¹."""

    metric: ConservedMetric
    shift: float

    def solve(self, load: Array, tolerance: float, definite: bool = True) -> Array:
        # Two solves in a row make the error of ψ* first order in their tolerance.
        metric, tolerance = self.metric, max(tolerance**2 / 100, 1e-14)
        flux = metric.conductance.times(metric.potential_of(load, tolerance))
        return metric.shared.constants.project(metric.potential_of(flux, tolerance)) / self.shift
