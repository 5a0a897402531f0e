"""An integrand's integral over all its subdomains."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import sympy

from fegf.core.arrays import Array
from fegf.expressions.calculus import terms
from fegf.expressions.symbols import POSITION, STATE, TIME, Field
from fegf.fem.assembly.form import Form, Nodewise, fields_in
from fegf.fem.assembly.quadrature import LOBATTO
from fegf.fem.domain import Domain, Integrand
from fegf.linalg.matrix import Matrix


def has_gradient(density: Any) -> bool:
    return any(not density.free_symbols.isdisjoint(field.gradient) for field in fields_in(density))


def _least_degree(domain: Domain, density: Any, sampled: Mapping[Field, Any]) -> int | None:
    """With a lumped mass of order 2, a rule on the nodes also leaves most neighbours without a link.

    A coefficient in position keeps Gauss points: it may jump between cells, just where those nodes lie.
    """
    has_coefficient = density.has(*POSITION, *(field.value for field in sampled))
    if domain.has_lobatto_nodes and domain.space.quadrature is None and not has_coefficient:
        return LOBATTO
    return domain.space.quadrature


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
                    form = Form(patch, part, unknown, _least_degree(domain, part, sampled), sampled)
                    self.forms.append((form, subdomain.scope.numbers))
        self._nodewise = next(((form, numbers) for form, numbers in self.forms if form.is_nodewise), None)
        self._others = [
            entry for entry in self.forms if not self._nodewise or entry[0] is not self._nodewise[0]
        ]
        self.has_other_than_nodewise = bool(self._others)

    def __bool__(self) -> bool:
        return bool(self.forms)

    def _inputs(self, fields: Mapping[Any, Any], time: float) -> dict[Any, Any]:
        return {TIME: time, **self.domain.parameter_fields(time if self.is_time_dependent else 0.0), **fields}

    def add_derivative(
        self, fields: Mapping[Any, Any], time: float, target: Array, nodewise_too: bool = True
    ) -> float:
        inputs = self._inputs(fields, time)
        forms = self.forms if nodewise_too else self._others
        return sum(form.add_derivative({**numbers, **inputs}, target) for form, numbers in forms)

    def nodewise(self, time: float) -> Nodewise:
        """The term that is one function of u at all nodes. Its address is zero if there is none."""
        if self._nodewise is None:
            return Nodewise(0, np.empty(0), np.empty(0))
        form, numbers = self._nodewise
        return form.nodewise({**numbers, TIME: time})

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

    @property
    def has_diagonal_hessian(self) -> bool:
        return all(form.patch.shape.dimension == 0 for form, _ in self.forms)

    def hessian_diagonal(self, fields: Mapping[Any, Any], time: float = 0.0) -> Array:
        algebra = self.domain.algebra
        inputs = self._inputs(fields, time)
        diagonal = np.zeros(algebra.pattern.size)
        for form, numbers in self.forms:
            if form.layout.test_rows:
                form.add_hessian_diagonal({**numbers, **inputs}, diagonal)
        return diagonal
