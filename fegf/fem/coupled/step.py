"""The matrix shift·R + H of a step with several components.

With static fields, H is a Schur complement. Solving with it is solving with all blocks, where the static
rows have no inertia and no right-hand side.
"""

import math
from functools import cached_property

import numpy as np

from fegf.core.arrays import Array, Mask
from fegf.core.functional import Operator
from fegf.core.metric import Metric
from fegf.core.statistics import Statistics
from fegf.errors import Indefinite
from fegf.fem.dissipation.conserved import ConservedMetric
from fegf.fem.dissipation.pointwise import MassMetric
from fegf.fem.model import FieldModel
from fegf.fem.static.equilibrium import SchurComplement
from fegf.linalg.block_matrix import BlockMatrix
from fegf.linalg.coupled.parts import Block, MixedBlock, PlainBlock, Term, rows_of
from fegf.linalg.coupled.system import CoupledSolver, CoupledSystem
from fegf.linalg.interleaved import interleave
from fegf.linalg.mixed import MIXED_SHARE
from fegf.linalg.shifted import ShiftedMatrix
from fegf.linalg.solver import LinearSolver


class StepSolvers:
    """What the systems of one run share."""

    def __init__(self, model: FieldModel, statistics: Statistics) -> None:
        self.model = model
        self.statistics = statistics
        self.size = model.domain.algebra.pattern.size
        self.coupled = CoupledSolver(model.domain.algebra, statistics)
        self._of_vectors: dict[int, LinearSolver] = {}

    @cached_property
    def groups(self) -> list[list[int]]:
        static = self.model.static_rows
        return [rows for rows in self.model.groups if rows[0] not in static]

    def fixed_in(self, rows: list[int], fixed: Mask | None) -> Mask | None:
        """A solver knows the Dirichlet nodes by their own mask, and keeps more for them."""
        if len(rows) == 1 and fixed is self.model.constraints.dirichlet:
            return self.model.components[rows[0]].constraints.mask
        return rows_of(fixed, rows, self.size)

    def in_contact(self, row: int, fixed: Mask | None) -> Mask | None:
        """Of a conserved component, which nothing else fixes."""
        return rows_of(fixed, [row], self.size) if self.model.components[row].constraints.obstacles else None

    def vector_block(
        self,
        rows: list[int],
        metrics: list[MassMetric],
        shift: complex,
        hessian: BlockMatrix,
        fixed: Mask | None,
    ) -> PlainBlock:
        space = self.model.domain.space
        wide = space.vector_algebra(len(rows))
        if rows[0] not in self._of_vectors:
            self._of_vectors[rows[0]] = space.linear_solver(self.statistics, wide)
        mass = interleave(wide, lambda a, b: metrics[a].matrix if a == b else None)
        curvature = interleave(wide, lambda a, b: hessian.block(rows[a], rows[b]))
        curvature.has_high_contrast = any(hessian.own[row].has_high_contrast for row in rows)
        matrix = ShiftedMatrix(shift, mass, curvature, self.fixed_in(rows, fixed), recurs=False)
        return PlainBlock(rows, self._of_vectors[rows[0]].prepare(matrix))


class StepSystem:
    def __init__(
        self,
        solvers: StepSolvers,
        metrics: dict[int, Metric],
        shift: complex,
        hessian: Operator,
        fixed: Mask | None,
    ) -> None:
        self.solvers = solvers
        self.rows = solvers.model.domain.rows
        self.is_real = not isinstance(shift, complex)
        whole = hessian.whole if isinstance(hessian, SchurComplement) else hessian
        assert isinstance(whole, BlockMatrix)
        terms = [Term(row, column, 1.0, block) for row, column, block in whole.blocks()]
        self.mixed: list[MixedBlock] = []
        blocks: list[Block] = []
        for rows in solvers.groups:
            if isinstance(first := metrics[rows[0]], ConservedMetric):
                potential = len(whole.own) + len(self.mixed)
                self.mixed.append(
                    MixedBlock(
                        [rows[0], potential],
                        first.mixed_system(shift, whole.own[rows[0]], solvers.in_contact(rows[0], fixed)),
                    )
                )
                blocks.append(self.mixed[-1])
                terms += self.mixed[-1].terms()
                continue
            masses = [metric for row in rows if isinstance(metric := metrics[row], MassMetric)]
            terms += [Term(row, row, shift, metric.matrix) for row, metric in zip(rows, masses, strict=True)]
            if len(rows) == 1:
                blocks.append(
                    PlainBlock(
                        rows, masses[0].system(shift, whole.own[rows[0]], solvers.fixed_in(rows, fixed))
                    )
                )
            else:
                blocks.append(solvers.vector_block(rows, masses, shift, whole, fixed))
        self._moving = list(blocks)
        if isinstance(hessian, SchurComplement):
            blocks += hessian.static.blocks
            fixed = hessian.static.fixed if fixed is None else fixed | hessian.static.fixed
        self.system = CoupledSystem(solvers.coupled, terms, blocks, fixed, shift)

    def solve(self, rhs: Array, rtol: float, definite: bool = True) -> Array:
        """Negative curvature shows only in a solution that points against its right-hand side."""
        extended = np.zeros((self.system.rows, self.solvers.size), complex if not self.is_real else float)
        extended[: len(self.rows(rhs))] = self.rows(rhs)
        for block in self.mixed:
            extended[block.rows] = block.system.started(extended[block.rows[0]], rtol).reshape(2, -1)
        solution = self.solve_carrying(extended.ravel(), MIXED_SHARE * rtol)[: len(rhs)]
        if definite and self.is_real and self.solvers.model.domain.algebra.dot(solution, rhs) < 0:
            raise Indefinite("the step's matrix is not positive definite")
        return solution

    def solve_carrying(self, residual: Array, rtol: float) -> Array:
        solution = self.system.solve(residual, rtol).reshape(self.system.rows, -1)
        for block in self.mixed:
            solution[block.rows[0]] = block.system.conserved(solution[block.rows[0]])
        return solution.ravel()

    def error_of(self, residual: Array) -> float:
        rows = residual.reshape(self.system.rows, -1)
        return math.hypot(
            *(block.error_of(rows[block.rows].ravel(), self.solvers.model.mass) for block in self._moving)
        )
