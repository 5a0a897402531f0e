"""One small space that serves every solve of a linear problem.

All steps of a linear flow lie in the shift-and-invert Krylov space of its first gradient, whatever
their shifts μ. So (μM + H)x = b is solved by projection, and the space grows by the preconditioned
residual only while that residual is too large.
"""

from collections.abc import Callable

import numpy as np

from fegf.core.arrays import Array
from fegf.errors import Indefinite
from fegf.linalg import vectors
from fegf.linalg.system import ShiftedSystem

CAPACITY = 40


class Subspace:
    """A basis that is orthonormal in M, with H projected onto it."""

    def __init__(self, size: int) -> None:
        self.basis = np.empty((CAPACITY, size))
        self.projected = np.empty((CAPACITY, CAPACITY))
        self.count = 0
        #: How many more vectors it may add. Each solve earns one, since a factor would cost as much.
        self.credit = CAPACITY

    @property
    def hessian(self) -> Array:
        return self.projected[: self.count, : self.count]

    def solve(
        self,
        system: ShiftedSystem,
        precondition: Callable[[Array], Array],
        load: Array,
        tolerance: float,
        definite: bool,
    ) -> Array | None:
        parts, weights = system.algebra.pattern.parts, 1 / system.base.diagonal
        goal = tolerance**2 * vectors.weighted_square(weights, load)
        solution, residual = np.zeros_like(load), load
        loads = vectors.products(parts, self.basis[: self.count], load)
        self.credit = min(self.credit + 1, CAPACITY)
        while self.credit > 0:
            if self.count:
                coefficients = _solve_small(self.hessian + system.shift * np.eye(self.count), loads, definite)
                solution = vectors.combine(parts, coefficients[None], self.basis[: self.count])[0]
                residual = load - system.apply(solution)
            if vectors.weighted_square(weights, residual) <= goal:
                return solution
            system.algebra.counters["krylov_iterations"] += 1
            self.credit -= 1
            larger = max(residual.real, residual.imag, key=np.ptp) if np.iscomplexobj(residual) else residual
            if self.count == CAPACITY:
                loads = self._keep_slow_modes(parts) @ loads
            if not self._grow(system, precondition(np.ascontiguousarray(larger))):
                break
            loads = np.append(loads, vectors.dot(self.basis[self.count - 1], load))
        return None

    def _keep_slow_modes(self, parts: Array) -> Array:
        """Make room by dropping the modes that decay fastest. Return the change of basis."""
        eigenvalues, modes = np.linalg.eigh(self.hessian)
        kept = CAPACITY // 2
        self.basis[:kept] = vectors.combine(parts, modes[:, :kept].T, self.basis[: self.count])
        self.projected[:kept, :kept], self.count = np.diag(eigenvalues[:kept]), kept
        return modes[:, :kept].T

    def _grow(self, system: ShiftedSystem, vector: Array) -> bool:
        assert system.extra is not None
        parts, basis = system.algebra.pattern.parts, self.basis[: self.count]
        for _ in range(2):
            momentum = system.base.times(vector)
            before, overlaps = vectors.dot(vector, momentum), vectors.products(parts, basis, momentum)
            vector = vectors.combine(parts, -overlaps[None], basis, vector)[0]
            # Orthogonalise again only if most of the vector cancelled.
            if (square := before - overlaps @ overlaps) > 1e-3 * before:
                self.basis[self.count] = vector / np.sqrt(square)
                self.count += 1
                row = vectors.products(
                    parts, self.basis[: self.count], system.extra.times(self.basis[self.count - 1])
                )
                self.projected[self.count - 1, : self.count] = self.projected[
                    : self.count, self.count - 1
                ] = row
                return True
        return False


def _solve_small(matrix: Array, load: Array, definite: bool) -> Array:
    try:
        if definite:
            np.linalg.cholesky(matrix)
        return np.linalg.solve(matrix, load)
    except np.linalg.LinAlgError:
        raise Indefinite("the step's matrix is not positive definite") from None
