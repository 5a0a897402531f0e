"""Integrals Cⱼ(u) that a flow keeps. The flow gains a force along each one's derivative cⱼ, its normal:

    Ru′ + g = Σ λⱼcⱼ,   with the multipliers λⱼ for which cⱼᵀu′ = 0.

The metric H⁻¹ keeps a mass by itself. Beside an obstacle or a kept integral the mass is listed here too,
since whatever moves a state onto those must not change it.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fegf.core.arrays import Array
from fegf.core.functional import Operator
from fegf.core.layout import Layout

#: Normals are dependent if their scaled Gram matrix has an eigenvalue below this. Tuned: far above rounding.
DEPENDENT = 1e-12


class Kept(NamedTuple):
    """The kept integrals at one state."""

    #: Each integral less its first value.
    defects: Array
    normals: Sequence[Array]


class Equalities(ABC):
    #: The derivative of each conserved mass.
    masses: Sequence[Array]
    #: About M⁻¹, as a diagonal. It is zero where an unknown is not free to move.
    inverse_mass: Array
    #: The highest degree of the integrals as polynomials, if they are.
    degree: int | None

    @property
    def is_linear(self) -> bool:
        return self.degree is not None and self.degree <= 1

    @abstractmethod
    def at(self, values: Array) -> Kept: ...

    @abstractmethod
    def lagrangian(self, hessian: Operator, values: Array, multipliers: Array) -> Operator:
        """H − Σ λⱼCⱼ″, which is the energy's curvature along the states that keep the integrals."""

    @abstractmethod
    def columns(self, values: Array, multipliers: Array) -> dict[str, float]:
        """For the ledger."""


def products(layout: Layout, rows: Sequence[Array], vector: Array) -> Array:
    """Of real rows with a vector that may be complex."""
    if np.iscomplexobj(vector):
        return products(layout, rows, vector.real.copy()) + 1j * products(layout, rows, vector.imag.copy())
    return np.array([layout.dot(row, vector) for row in rows])


def gram(layout: Layout, rows: Sequence[Array], columns: Sequence[Array]) -> Array:
    return np.reshape([products(layout, rows, column) for column in columns], (len(columns), len(rows))).T


def least_squares(matrix: Array, rhs: Array) -> Array:
    """For a Gram matrix whose rows have different units, and which may be singular."""
    if len(rhs) == 1:
        return rhs / matrix[0] if matrix[0, 0] else 0 * rhs
    sizes = np.sqrt(np.abs(np.diag(matrix)))
    scales = np.divide(1, sizes, out=np.zeros(len(sizes)), where=sizes > 0)
    if not np.isfinite(matrix).all():
        return np.nan * rhs
    return scales * (np.linalg.pinv(scales[:, None] * matrix * scales, DEPENDENT) @ (scales * rhs))


def plus_multiples(vector: Array, factors: Array, rows: Sequence[Array]) -> Array:
    for factor, row in zip(factors, rows, strict=True):
        multiple = factor * row
        vector = np.add(multiple, vector, out=multiple if multiple.dtype == vector.dtype else None)
    return vector
