"""An integrand's integral over all its subdomains."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import sympy

from fegf.core.arrays import Array
from fegf.expressions.calculus import terms
from fegf.expressions.symbols import STATE, TIME, Field
from fegf.fem.assembly.form import Form, fields_in
from fegf.fem.domain import Domain, Integrand
from fegf.linalg.matrix import Matrix


def has_gradient(density: Any) -> bool:
    return any(not density.free_symbols.isdisjoint(field.gradient) for field in fields_in(density))


class Integral:
    """Terms with a gradient and terms without get their own rules: a lumped mass makes the latter nodal.

    Results are this process's share; `Algebra.accumulate` and `Communicator.total` complete them.
    """

    def __init__(
        self,
        domain: Domain,
        integrand: Integrand,
        unknown: Field = STATE,
        sampled: Mapping[Field, Callable[[Array], Array]] | None = None,
    ) -> None:
        """`sampled` gives further fields as functions of position."""
        sampled = {**domain.sampled, **(sampled or {})}
        self.domain = domain
        self.symbols = set().union(*(density.free_symbols for _, density in integrand))
        self.is_time_dependent = not self.symbols.isdisjoint(domain.time_symbols)
        self.forms: list[tuple[Form, Mapping[Any, float]]] = []
        for subdomain, density in integrand:
            summands = terms(density, unknown.symbols)
            for with_gradient in (False, True):
                part = sympy.Add(*(term for term in summands if has_gradient(term) == with_gradient))
                if part != 0:
                    patch = subdomain.nodal_patch if domain.lumped and not with_gradient else subdomain.patch
                    self.forms.append(
                        (
                            Form(patch, part, unknown, domain.space.quadrature, sampled),
                            subdomain.scope.numbers,
                        )
                    )

    def __bool__(self) -> bool:
        return bool(self.forms)

    def _inputs(self, fields: Mapping[Any, Any], time: float) -> dict[Any, Any]:
        return {TIME: time, **self.domain.parameter_fields(time if self.is_time_dependent else 0.0), **fields}

    def add_derivative(self, fields: Mapping[Any, Any], time: float, target: Array) -> float:
        inputs = self._inputs(fields, time)
        return sum(form.add_derivative({**numbers, **inputs}, target) for form, numbers in self.forms)

    def value(self, fields: Mapping[Any, Any], time: float = 0.0) -> float:
        """The whole integral, over all processes."""
        algebra = self.domain.algebra
        return algebra.total(self.add_derivative(fields, time, np.zeros(algebra.pattern.size)))

    def hessian(self, fields: Mapping[Any, Any], time: float = 0.0, plus: Array | None = None) -> Matrix:
        algebra = self.domain.algebra
        inputs = self._inputs(fields, time)
        data = np.zeros(algebra.pattern.entries) if plus is None else plus.copy()
        for form, numbers in self.forms:
            if form.layout.test_rows:
                form.add_hessian({**numbers, **inputs}, data)
        return Matrix(algebra, data)
