"""The mobility m: checked, and kept positive so that the dissipation stays finite."""

from typing import Any

import numpy as np
import sympy

from fegf.core.arrays import Array
from fegf.errors import InputError, format_position
from fegf.expressions import functions
from fegf.expressions.numeric import evaluate
from fegf.expressions.symbols import POSITION, RATE, STATE
from fegf.fem.assembly.quadrature import rule
from fegf.fem.domain import Domain, mapped
from fegf.fem.integral import Integral

#: A mobility in the state is kept above this share of its mean. It may vanish wherever the state
#: takes it, and the linear solvers must cope with the contrast. Tuned.
FLOOR_IN_STATE = 1e-9
#: A mobility in position is taken as given. This share of the mean stands in only where it is zero
#: or too small for its inverse to be squared. Tuned.
FLOOR_IN_POSITION = 1e-60
#: A negative part of less than this share of the integral is rounding. Tuned.
NEGATIVE_ROUNDING = 1e-12
FLOOR = sympy.Symbol("floor")


class Mobility:
    def __init__(self, domain: Domain, text: Any) -> None:
        self.domain = domain
        self.parsed = parsed = domain.integrand(text, "dissipation.mobility", "u", "grad")
        domain.mark_coefficients(density for _, density in parsed)
        symbols = set().union(*(mobility.free_symbols for _, mobility in parsed))
        if symbols & domain.time_symbols:
            raise InputError("the mobility cannot depend on time. Put that dependence into the energy.")
        self.varies = not symbols.isdisjoint(STATE.symbols)
        #: The least mobility, as a share of the mean.
        self.floor = FLOOR_IN_STATE if self.varies else FLOOR_IN_POSITION
        self.is_one = all(mobility == 1 for _, mobility in parsed)
        self.integrand = parsed if self.is_one else mapped(parsed, lambda m: functions.maximum(m, FLOOR))
        if not self.is_one:
            self._size = Integral(domain, mapped(parsed, functions.absolute))
            self._negative_part = Integral(domain, mapped(parsed, lambda m: functions.minimum(m, 0)))

    def inputs(self, values: Array) -> dict[Any, Any]:
        """What an integral of `integrand` needs at this state."""
        inputs: dict[Any, Any] = {STATE: values, RATE: values}
        if self.is_one:
            return inputs
        mean = self._size.value(inputs) / self.domain.measure
        return inputs | {FLOOR: self.floor * mean}

    def is_negative(self, values: Array) -> bool:
        inputs = {STATE: values}
        return not self._negative_part.value(inputs) >= -NEGATIVE_ROUNDING * self._size.value(inputs)

    def largest(self) -> float:
        """Of a mobility in position, at this process's nodes and at the quadrature points."""
        largest = 0.0
        for subdomain, mobility in self.parsed:
            known = subdomain.scope.numbers | {
                symbol: data[subdomain.nodes] for symbol, data in subdomain.nodal_values(0.0).items()
            }
            samples = [known] if mobility.free_symbols <= known.keys() else []
            if mobility.has(*POSITION) and mobility.free_symbols <= {*POSITION, *subdomain.scope.numbers}:
                positions = subdomain.patch.positions(
                    rule(subdomain.patch.shape, 2 * subdomain.space.order + 2)[0]
                )
                samples.append(subdomain.scope.numbers | dict(zip(POSITION, positions.T, strict=False)))
            for sample in samples:
                values = np.asarray(evaluate(mobility, sample))
                largest = float(values.max(initial=largest, where=np.isfinite(values)))
        return largest

    def check_start(self, values: Array) -> None:
        if self.is_one or (0 < self._size.value({STATE: values}) < np.inf and not self.is_negative(values)):
            return
        raise InputError(
            f"the mobility is negative, not finite, or zero everywhere at the start{self._fault(values)}. "
            "Make it positive. For a body of revolution, set space.axisymmetric and leave the radius out."
        )

    def _fault(self, values: Array) -> str:
        for subdomain, mobility in self.parsed:
            known = subdomain.nodal_values(0.0) | subdomain.scope.numbers | {STATE.value: values}
            if mobility.free_symbols <= known.keys():
                at_nodes = np.broadcast_to(evaluate(mobility, known), values.shape)[subdomain.nodes]
                for bad in np.flatnonzero(~((at_nodes >= 0) & (at_nodes < np.inf)))[:1]:
                    where = format_position(subdomain.space.positions[subdomain.nodes[bad]])
                    return f": it is {at_nodes[bad]:g} at {where}"
        return ""
