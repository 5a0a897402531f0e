"""One V-cycle as a preconditioner.

A Gauss-Seidel sweep removes the error that changes from node to node, and leaves the smooth part. A coarser
level can represent that, and there it is rough again. With a forward sweep on the way down and a backward
one on the way up, the cycle is symmetric, as conjugate gradients need.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from fegf.core.arrays import Array, free_part
from fegf.linalg.preconditioners.factors import SIMILAR_SHIFT
from fegf.linalg.preconditioners.multigrid import kernels
from fegf.linalg.preconditioners.multigrid.hierarchy import COARSEST, Grid, Hierarchy
from fegf.linalg.shifted import ShiftedMatrix
from fegf.linalg.sparse import multiply_rows

#: On the coarsest level, a smaller eigenvalue belongs to a null space or to fixed unknowns. Tuned: rounding.
NEGLIGIBLE_EIGENVALUE = 1e-12


@dataclass(frozen=True)
class _Level:
    grid: Grid
    data: Array
    #: Of the diagonal. It is zero where an unknown is fixed, which removes it.
    inverse: Array


class Multigrid:
    """For a real matrix."""

    def __init__(
        self, hierarchy: Hierarchy, matrix: ShiftedMatrix, similar: "Multigrid | None" = None
    ) -> None:
        """The coarse levels of a `similar` one are taken over."""
        self.matrix = matrix
        self.transfers = hierarchy.transfers
        #: Each coarse matrix is the fine one on a subspace, so a negative entry there shows it indefinite.
        self.is_indefinite = False
        level = self._level(hierarchy.finest, matrix.values(matrix.shift), matrix.diagonal)
        self.levels: list[_Level] = [level]
        self.coarse_shift: complex = similar.coarse_shift if similar else matrix.shift
        if similar:
            self.levels += similar.levels[1:]
            self.coarsest: Array | None = similar.coarsest
            return
        for transfer in self.transfers:
            grid = transfer.coarse
            data = np.empty(len(grid.columns))
            fine = (level.grid.starts, level.grid.columns, level.data)
            coarse = (grid.starts, grid.columns)
            kernels.project(
                grid.parts, transfer.restriction, fine, level.inverse, transfer.prolongation, coarse, data
            )
            level = self._level(grid, data, data[grid.diagonal])
            self.levels.append(level)
        self.coarsest = self._inverse(level) if len(level.inverse) <= COARSEST else None

    def resembles(self, matrix: ShiftedMatrix) -> bool:
        own = self.matrix
        is_same = own.mass is matrix.mass and own.hessian is matrix.hessian and own.fixed is matrix.fixed
        is_near = abs(matrix.shift - self.coarse_shift) < SIMILAR_SHIFT * abs(matrix.shift)
        return is_same and is_near and not self.is_indefinite

    def _level(self, grid: Grid, data: Array, diagonal: Array) -> _Level:
        self.is_indefinite |= bool(diagonal.min() < 0)
        return _Level(grid, data, np.divide(1.0, diagonal, out=np.zeros(len(diagonal)), where=diagonal > 0))

    def _inverse(self, level: _Level) -> Array:
        grid = level.grid
        scale = np.sqrt(level.inverse)
        dense = scipy.sparse.csr_array((level.data, grid.columns, grid.starts)).toarray()
        eigenvalues, modes = np.linalg.eigh(dense * np.outer(scale, scale))
        counts = np.abs(eigenvalues) > NEGLIGIBLE_EIGENVALUE
        self.is_indefinite |= bool((eigenvalues[counts] < 0).any())
        modes = scale[:, None] * modes[:, counts]
        inverse: Array = modes / np.abs(eigenvalues[counts]) @ modes.T
        return inverse

    def times(self, vector: Array) -> Array:
        """The matrix itself, whose two parts have been added here anyway."""
        return free_part(
            self.matrix.algebra.pattern.multiply(self.levels[0].data, vector),
            self.matrix.fixed,
            in_place=True,
        )

    def precondition(self, residual: Array) -> Array:
        return self.matrix.deflated(self._cycle(0, residual))

    def _cycle(self, depth: int, rhs: Array) -> Array:
        is_last = depth == len(self.transfers)
        if is_last and self.coarsest is not None:
            return np.einsum("ij,j", self.coarsest, rhs)
        level = self.levels[depth]
        grid = level.grid
        rows = (grid.parts, grid.starts, grid.columns)
        solution = np.empty(len(rhs))
        kernels.sweep_forward(*rows, grid.diagonal, level.data, level.inverse, rhs, solution)
        if not is_last:
            transfer = self.transfers[depth]
            residual = np.empty(len(rhs))
            kernels.residual_of_sweep(*rows, grid.diagonal, level.data, level.inverse, solution, residual)
            coarse = self._cycle(
                depth + 1, multiply_rows(transfer.coarse.parts, *transfer.restriction, residual)
            )
            kernels.add_prolonged(grid.parts, *transfer.prolongation, level.inverse, coarse, solution)
        smoothed = solution.copy()
        kernels.sweep_backward(*rows, level.data, level.inverse, rhs, solution, smoothed)
        return smoothed
