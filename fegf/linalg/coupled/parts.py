"""A coupled matrix as a sum of terms, and the blocks on its diagonal that have a solver of their own.

Its vectors have a row of nodal values for each component, and then one for each potential of an H⁻¹ field.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fegf.core.arrays import Array, Mask
from fegf.linalg.interleaved import one_after_another, side_by_side
from fegf.linalg.matrix import Matrix
from fegf.linalg.mixed import MixedSystem
from fegf.linalg.solver import PreparedSystem


class Term(NamedTuple):
    row: int
    column: int
    factor: complex
    matrix: Matrix


@dataclass(eq=False)
class PlainBlock:
    """One component, or those of a vector field side by side. The system is `sign` times the block."""

    rows: list[int]
    system: PreparedSystem
    sign: float = 1.0

    @property
    def weights(self) -> Array:
        """What makes the square of a residual an energy, so that the blocks' residuals can be added."""
        matrix = self.system.matrix
        sizes = abs(matrix.shift) * np.abs(matrix.mass.diagonal)
        if matrix.hessian:
            sizes += np.abs(matrix.hessian.diagonal)
        return one_after_another(np.where(sizes > 0, sizes, 1.0) ** -0.5, len(self.rows))

    def solve(self, rhs: Array, rtol: float | None, definite: bool = False) -> Array:
        """Without a tolerance, roughly."""
        system = self.system
        if np.iscomplexobj(rhs) and not system.matrix.is_complex:
            return self.solve(rhs.real.copy(), rtol) + 1j * self.solve(rhs.imag.copy(), rtol)
        rhs = self.sign * side_by_side(rhs, len(self.rows))
        solution = (
            system.solver.approximate(system, rhs) if rtol is None else system.solve(rhs, rtol, definite)
        )
        return one_after_another(solution, len(self.rows))

    def approximate(self, rhs: Array) -> Array:
        return self.solve(rhs, None)

    def error_of(self, residual: Array, mass: Matrix) -> float:
        """About the L² norm of the solution, or more: no mode is softer than the shift."""
        matrix = self.system.matrix
        inertia = one_after_another(abs(matrix.shift) * matrix.mass.diagonal, len(self.rows))
        weights = np.resize(mass.diagonal, len(residual))
        return float(mass.algebra.weighted_square(weights, residual / inertia) ** 0.5)


@dataclass(eq=False)
class MixedBlock:
    """A component in H⁻¹, and its potential."""

    rows: list[int]
    system: MixedSystem

    @property
    def weights(self) -> Array:
        return self.system.energy_weights

    def approximate(self, rhs: Array) -> Array:
        return self.system.approximate_pair(rhs)

    def error_of(self, residual: Array, mass: Matrix) -> float:
        return self.system.error_of(residual)

    def terms(self) -> list[Term]:
        """All but the Hessian."""
        system = self.system
        own, potential = self.rows
        mass = system.solver.mass
        return [
            Term(own, potential, system.shift, mass),
            Term(potential, own, system.shift, mass),
            Term(potential, potential, -system.shift, system.conductance),
        ]


Block = PlainBlock | MixedBlock


def rows_of(mask: Mask | None, rows: list[int], size: int) -> Mask | None:
    """These rows of a mask, side by side."""
    return None if mask is None else mask.reshape(-1, size)[rows].T.ravel()
