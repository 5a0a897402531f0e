"""The H⁻¹ metric, u′ = div(m∇Dφ). Its conjugate is ψ*(ξ) = ξᵀKξ/2, so that R = M K⁻¹ M."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from fegf.core.arrays import Array, Mask
from fegf.core.flow import Metric, System
from fegf.errors import InputError, notify
from fegf.expressions.symbols import RATE
from fegf.fem.domain import BoundaryValues, Domain, mapped
from fegf.fem.integral import Integral
from fegf.fem.islands import WEAKEST_LINK, has_floating_island
from fegf.fem.metrics import MassMetric
from fegf.fem.mobility import Mobility
from fegf.linalg.algebra import Constants, Matrix
from fegf.linalg.mixed import Mixed, MixedSolver

#: A prescribed potential is a contact this many times as conductive as the mesh. A strict constraint
#: would make the slope infinite at every state that misses it, which De Giorgi's G cannot take.
CONTACT = 1e6
#: For the solves that estimate the error of a frozen mobility. Tuned.
LAG_RTOL = 1e-6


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
        if not (mobility.varies or mobility.is_one):
            self._guard_against_contrast()
        self.load = lru_cache(maxsize=16)(self._load)
        self.reset()

    def _guard_against_contrast(self) -> None:
        algebra = self.algebra
        conductance = self.integral.hessian(self.mobility.inputs(self.constants.ones))
        if not 0 < conductance.trace < np.inf:
            return
        if algebra.can_factor and algebra.bodies is None and self.anchors.any():
            # Held at its best conductor, a body's potential keeps its digits there.
            self.anchors = np.arange(len(self.anchors)) == conductance.diagonal.argmax()
        grounded = self.anchors | self.potentials.mask if self.potentials else self.anchors
        if has_floating_island(conductance, grounded):
            shares = (
                conductance.diagonal / self.laplacian.diagonal / (conductance.trace / self.laplacian.trace)
            )
            is_zero = shares < 10 * self.mobility.floor
            self.mobility.floor = WEAKEST_LINK
            if algebra.team.any((shares < WEAKEST_LINK) & ~is_zero):
                notify(
                    f"the mobility is raised to {WEAKEST_LINK:g} of its mean, since floating point cannot "
                    "join the conductive parts across a weaker layer. If its leak matters, lower the "
                    "mobility of those parts: they stay uniform all the same."
                )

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
            # A mobility in the state may vanish at the boundary, which must still be wetted.
            beside = self.mobility * shared.laplacian.data if shared.mobility.varies else data
            data[contacts] += CONTACT * beside[contacts]
        self.conductance = Matrix(algebra, data)
        self.poisson = shared.poisson.prepare(
            0.0, shared.mass, self.conductance, shared.anchors, recurring=False
        )

    def _driving_potential(self, rate: Array, tolerance: float) -> Array:
        """The w with Kw = M·rate."""
        mass, constants = self.shared.mass, self.shared.constants
        potential = self.poisson.solve(constants.project_load(mass.times(rate)), tolerance, definite=False)
        return constants.project(potential)

    def force(self, rate: Array) -> Array:
        return self.shared.mass.times(self._driving_potential(rate, 1e-12))

    def lag(self, samples: Sequence[tuple[Metric, Array, float]]) -> Array:
        """From the flux that the frozen conductance misses, which stays finite where a mobility vanishes."""
        missed = np.zeros_like(samples[0][1])
        for other, rate, weight in samples:
            assert isinstance(other, ConservedMetric)
            potential = self._driving_potential(rate, LAG_RTOL)
            missed += weight * (self.conductance.times(potential) - other.conductance.times(potential))
        return self.force(self.potential_of(missed, LAG_RTOL))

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
