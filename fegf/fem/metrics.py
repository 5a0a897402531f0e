"""Dissipation potentials that act point by point: ψ(v, w) = ∫ |w|^p / (p·m(v)), or the user's own."""

from functools import cached_property
from typing import Any

import numpy as np
import sympy

from fegf.core.arrays import Array, Mask
from fegf.core.flow import Flow, Metric, System
from fegf.errors import InputError
from fegf.expressions import build, functions
from fegf.expressions.calculus import derivative
from fegf.expressions.symbols import PROBE, RATE, STATE
from fegf.fem.domain import Domain, Integrand, mapped
from fegf.fem.integral import Integral
from fegf.fem.mobility import Mobility
from fegf.fem.quadrature import rule
from fegf.linalg.algebra import Constants, Matrix

SMOOTHING = sympy.Symbol("smoothing")


def mass_matrix(domain: Domain, integral: Integral, inputs: dict[Any, Any]) -> Matrix:
    """The Hessian of an integral of weight·w²/2, with its rows summed if the mass is lumped."""
    matrix, pattern = integral.hessian(inputs), domain.algebra.pattern
    if domain.lumped:
        sums = pattern.multiply(matrix.data, np.ones(pattern.size))
        matrix.data[:], matrix.is_diagonal = 0.0, True
        matrix.data[pattern.diagonal] = sums
    return matrix


class MassMetric(Metric):
    """ψ(w) = wᵀMw/2 for a mass matrix M."""

    def __init__(self, flow: Any, matrix: Matrix, constants: Constants | None = None) -> None:
        super().__init__(flow)
        self.matrix, self.constants, self.pointwise = matrix, constants, matrix.is_diagonal
        self.solvers = flow.solvers

    def force(self, rate: Array) -> Array:
        return self.matrix.times(rate)

    @cached_property
    def inverse_bound(self) -> Array:
        """M ≥ c·diag(M) with the reference cell's c, so these weights bound M⁻¹ from above."""
        if self.matrix.is_diagonal:
            return 1 / self.matrix.diagonal
        space = self.flow.space  # type: ignore[attr-defined]
        points, weights = rule(space.mesh.shape, 2 * space.order)
        basis = space.mesh.shape.tabulate(space.order, points)[:, 0] * np.sqrt(weights)[:, None]
        basis /= np.linalg.norm(basis, axis=0)
        return 1 / (np.linalg.eigvalsh(basis.T @ basis)[0] * self.matrix.diagonal)

    def size(self, force: Array) -> float:
        return self.matrix.algebra.weighted_square(self.inverse_bound, force) ** 0.5

    def system(self, shift: complex, hessian: Any, held: Mask | None) -> System:
        steady = held is self.flow.held
        if hessian is not None:
            return self.solvers["step"].prepare(shift, self.matrix, hessian, held, self.constants, steady)
        if not (steady and shift == 1):
            return self.solvers["mass"].prepare(shift, self.matrix, None, held, None, steady)
        return self._inverse

    @cached_property
    def _inverse(self) -> System:
        return self.solvers["mass"].prepare(1.0, self.matrix, None, self.flow.held)


class Potential:
    """A density in the rate w that is not quadratic."""

    def __init__(
        self, domain: Domain, density: Integrand, curvature: Integrand, smoothing: float = 1e-15
    ) -> None:
        """The curvature is taken no nearer to w = 0 than the share `smoothing` of the largest rate."""
        self.domain, self.smoothing = domain, smoothing
        self.integral = Integral(domain, density, RATE)
        self.curvature = Integral(domain, mapped(curvature, lambda c: c * PROBE.value**2 / 2), PROBE)
        self.varies = not self.integral.symbols.isdisjoint(STATE.symbols)

    @staticmethod
    def of_power(domain: Domain, mobility: Mobility, power: float) -> "Potential":
        size = build.raise_to(functions.absolute(RATE.value), build.number(power))
        smoothed = (RATE.value**2 + SMOOTHING**2) ** ((power - 2) / 2)
        # Newton's method overshoots a zero of w unless the factor p − 1 is kept above ½.
        weight = max(power - 1, 0.6)
        return Potential(
            domain,
            mapped(mobility.integrand, lambda m: size / (power * m)),
            mapped(mobility.integrand, lambda m: weight * smoothed / m),
            max(1e-10 ** (1 / (power - 2)), 1e-15) if power > 2 else 1e-15,
        )

    @staticmethod
    def of_density(domain: Domain, text: str) -> "Potential":
        density = domain.integrand(text, "the dissipation", "w", "u", "grad")
        if any(potential.free_symbols & domain.clocks for _, potential in density):
            raise InputError("the dissipation cannot depend on time. Put that dependence into the energy.")
        second = mapped(density, lambda d: derivative(derivative(d, RATE.value), RATE.value))
        away = functions.maximum(functions.absolute(RATE.value), SMOOTHING)
        away *= functions.where_not_negative(RATE.value, 1, -1)
        return Potential(domain, density, mapped(second, lambda c: c.xreplace({RATE.value: away})))


class PotentialMetric(Metric):
    quadratic = False

    def __init__(self, flow: Flow, potential: Potential, inputs: dict[Any, Any], plain: MassMetric) -> None:
        super().__init__(flow)
        self.source, self.inputs, self.plain = potential, inputs, plain

    def force(self, rate: Array) -> Array:
        force = np.zeros(len(rate))
        self.source.integral.add_derivative(self.inputs | {RATE: rate}, 0.0, force)
        return self.source.domain.algebra.accumulate(force)

    def potential(self, rate: Array, force: Array | None = None) -> float:
        return self.source.integral.value(self.inputs | {RATE: rate})

    def size(self, force: Array) -> float:
        return self.plain.size(force)

    def linearized(self, rate: Array) -> Metric:
        largest = self.flow.team.largest(float(np.abs(rate).max()))
        inputs = self.inputs | {RATE: rate, PROBE: rate, SMOOTHING: self.source.smoothing * largest or 1.0}
        return MassMetric(self.flow, mass_matrix(self.source.domain, self.source.curvature, inputs))

    def system(self, shift: complex, hessian: Any, held: Mask | None) -> System:
        raise TypeError("only a linearized potential has a matrix")
