"""An energy, split so that each kind of term is evaluated the cheapest way."""

from collections.abc import Callable
from functools import cached_property, lru_cache

import numpy as np
import sympy

from fegf.core.arrays import Array, Mask
from fegf.core.functional import Functional, State
from fegf.expressions.calculus import degree, derivative, homogeneity, terms
from fegf.expressions.numeric import evaluate
from fegf.expressions.switches import switches_in
from fegf.expressions.symbols import POSITION, STATE, TEST_FUNCTION, TIME, Field
from fegf.fem.domain import Domain, Integrand, mapped
from fegf.fem.integral import Integral
from fegf.linalg.matrix import Matrix

#: The central difference of order 4: offsets and weights.
STENCIL = ((-2, 1 / 12), (-1, -2 / 3), (1, 2 / 3), (2, -1 / 12))
#: Its spacing as a share of the step. Derived: about ε^(1/5) of the data's time scale.
DIFFERENCE_SPACING = 2e-4
#: Loads are kept for this many times, which covers the Gauss points of an ordinary step. Tuned.
KEPT_LOADS = 24


def rate_of(function: Callable[[float], Array], time: float, tau: float) -> Array:
    """d/dt of data that are given as a callable, within a step of length `tau`."""
    spacing = 2.0 ** np.floor(np.log2(DIFFERENCE_SPACING * tau))
    return np.sum(
        [weight / spacing * function(time + offset * spacing) for offset, weight in STENCIL], axis=0
    )


def split_uniform_potential(integrand: Integrand) -> tuple[Integrand, float]:
    """The integrand without its terms c·u, and that c, if it is the same number everywhere."""
    rests = []
    potentials = set()
    for subdomain, density in integrand:
        numbers = subdomain.scope.numbers
        summands = terms(density, STATE.symbols)
        uniform = [term for term in summands if (term / STATE.value).free_symbols <= numbers.keys()]
        rests.append((subdomain, sympy.Add(*(term for term in summands if term not in uniform))))
        potentials.add(float(evaluate(sympy.Add(*uniform), numbers | {STATE.value: 1.0})))
    return (rests, potentials.pop()) if len(potentials) == 1 and any(potentials) else (integrand, 0.0)


class Energy(Functional):
    """Constant and linear terms are integrated once for each time, and terms that are quadratic in
    grad(u) once for all, into a matrix. The rest goes through the kernel at every evaluation.
    """

    def __init__(self, domain: Domain, integrand: Integrand) -> None:
        self.domain = domain
        self.algebra = domain.algebra
        self.integrand = integrand
        kinds: dict[str, Integrand] = {"constant": [], "linear": [], "stiffness": [], "rest": []}
        for subdomain, density in integrand:
            summands = [(self._kind(term), term) for term in terms(density, STATE.symbols)]
            for kind, parts in kinds.items():
                parts.append((subdomain, sympy.Add(*(term for found, term in summands if found == kind))))
        self.constant, self.linear, stiffness, self.rest = (
            Integral(domain, parts) for parts in kinds.values()
        )
        self.zero = {STATE: np.zeros(self.algebra.pattern.size)}
        self.stiffness = stiffness.hessian(self.zero).data if stiffness else None
        self.is_time_dependent = (
            self.constant.is_time_dependent or self.linear.is_time_dependent or self.rest.is_time_dependent
        )
        degrees = [degree(density, dict.fromkeys(STATE.symbols, 1)) for _, density in integrand]
        self.degree = None if None in degrees else max(found or 0 for found in degrees)
        self._curved = kinds["rest"]
        curved = [term for _, rest in self._curved for term in terms(rest, STATE.symbols)]
        self._fixed_hessian = self.is_quadratic and not any(
            derivative(derivative(term, a), b).free_symbols & domain.time_symbols
            for term in curved for a in STATE.symbols for b in STATE.symbols
        )  # fmt: skip
        #: Whether adding a constant to u leaves the energy as it is.
        self.ignores_constants = not any(density.has(STATE.value) for _, density in integrand)
        self.only_load_sees_constants = STATE.value not in self.rest.symbols
        self._load = lru_cache(maxsize=KEPT_LOADS)(self._integrate_load)
        self._hessian: Matrix | None = None

    def _kind(self, term: sympy.Expr) -> str:
        power = homogeneity(term, STATE.symbols)
        if power == 2 and term.free_symbols.isdisjoint({STATE.value, *self.domain.time_symbols}):
            return "stiffness"
        return {0: "constant", 1: "linear", None: "rest"}.get(power, "rest")

    def _integrate_load(self, time: float) -> tuple[float, Array]:
        load = np.zeros(self.algebra.pattern.size)
        self.linear.add_derivative(self.zero, time, load)
        return self.constant.value(self.zero, time), self.algebra.accumulate(load)

    def constant_and_load(self, time: float) -> tuple[float, Array]:
        """The constant terms, and the load of the linear ones."""
        return self._load(time if self.constant.is_time_dependent or self.linear.is_time_dependent else 0.0)

    def evaluate(self, values: Array, time: float) -> State:
        algebra = self.algebra
        total = self.algebra.total
        if self.stiffness is None:
            assembled = np.zeros(len(values))
            parts = []
        else:
            assembled, square = algebra.pattern.multiply_differences(self.stiffness, values)
            parts = [total(square)]
        if self.rest:
            parts.append(total(self.rest.add_derivative({STATE: values}, time, assembled)))
        assembled = algebra.accumulate(assembled)
        if self.constant or self.linear:
            constant, load = self.constant_and_load(time)
            parts += [algebra.total(float(algebra.owned(load * values).sum())), constant]
            assembled += load
        return State(values, time, float(sum(parts)), assembled, float(sum(map(abs, parts))), supplied=0.0)

    def without_load(self, values: Array, time: float) -> float:
        """The terms that are neither constant nor linear, but for those in the fixed matrix."""
        return self.rest.value({STATE: values}, time)

    @cached_property
    def has_travelling_jumps(self) -> bool:
        """Whether a curved term jumps at times that differ from point to point."""
        return any(
            switch.can_jump and switch.argument.has(TIME) and switch.argument.has(*POSITION, *STATE.symbols)
            for _, density in self._curved
            for switch in switches_in(density)
        ) or bool(self.rest.symbols & (self.domain.time_symbols - {TIME}))

    def faults(self, values: Array, time: float) -> Mask:
        """The unknowns around which the density is not finite."""
        spread = np.zeros(len(values))
        tested = Integral(
            self.domain, mapped(self.integrand, lambda density: density * TEST_FUNCTION.value), TEST_FUNCTION
        )
        tested.add_derivative({STATE: values, TEST_FUNCTION: values}, time, spread)
        return ~np.isfinite(spread)

    def hessian(self, values: Array, time: float) -> Matrix:
        if self._hessian is not None:
            return self._hessian
        hessian = self.rest.hessian({STATE: values}, time, self.stiffness)
        if self._fixed_hessian:
            hessian.is_constant = True
            self._hessian = hessian
        return hessian

    def time_derivative(self, values: Array, time: float, tau: float) -> float:
        """∂/∂t of the terms that are neither constant nor linear, at a fixed state."""
        rate = self._time_derivative.value({STATE: values}, time)
        for field, integral in self._by_parameter.items():
            sensitivity = np.zeros(len(values))
            integral.add_derivative({STATE: values}, time, sensitivity)
            change = rate_of(self.domain.nodal[field].at, time, tau)
            rate += self.algebra.dot(change, self.algebra.accumulate(sensitivity))
        return rate

    @cached_property
    def _time_derivative(self) -> Integral:
        return Integral(self.domain, mapped(self._curved, lambda density: derivative(density, TIME)))

    @cached_property
    def _by_parameter(self) -> dict[Field, Integral]:
        moving = [field for field in self.domain.scope.nodal if field.value in self.domain.time_symbols]
        return {field: Integral(self.domain, self._curved, field) for field in moving}
