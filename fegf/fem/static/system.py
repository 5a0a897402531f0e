"""The static fields' own part of the Hessian, with its solvers."""

from functools import cached_property

import numpy as np

from fegf.core.arrays import Array, Mask
from fegf.core.statistics import Statistics
from fegf.errors import InputError
from fegf.fem.constraints import joined
from fegf.fem.model import FieldModel
from fegf.fem.static.floating import FreeMotions
from fegf.linalg.block_matrix import BlockMatrix
from fegf.linalg.coupled.parts import Block, PlainBlock, Term, rows_of
from fegf.linalg.coupled.system import CoupledSolver, CoupledSystem
from fegf.linalg.interleaved import interleave
from fegf.linalg.matrix import DiagonalMatrix
from fegf.linalg.shifted import ShiftedMatrix


class StaticSolvers:
    """What a run finds out once, from the Hessian at its start."""

    def __init__(self, model: FieldModel, hessian: BlockMatrix, statistics: Statistics) -> None:
        domain = model.domain
        space = domain.space
        self.model = model
        self.rows = model.static_rows
        self.size = domain.algebra.pattern.size
        self.groups = [rows for rows in model.groups if rows[0] in self.rows]
        symbols = frozenset(symbol for row in self.rows for symbol in domain.unknowns[row].symbols)
        curvature = model.energy.curvature_symbols(symbols)
        #: Whether one Newton step finds the equilibrium, and whether its matrix never changes.
        self.is_linear = curvature.isdisjoint(symbols)
        self.is_constant = curvature.isdisjoint(domain.state_symbols | domain.time_symbols)

        masks = [part.constraints.mask if part.given.is_static else None for part in model.components]
        dirichlet = joined(masks, self.size, False)
        self.dirichlet: Mask = np.zeros(domain.size, dtype=bool) if dirichlet is None else dirichlet
        self.signs = [self._sign(hessian, rows) for rows in self.groups]
        self.free_motions = FreeMotions(model, hessian, self.dirichlet, self.is_constant)
        self.fixed: Mask = self.dirichlet | self.free_motions.pins()
        self._fixed_in = [rows_of(self.fixed, rows, self.size) for rows in self.groups]
        self._algebras = [
            space.vector_algebra(len(rows)) if len(rows) > 1 else domain.algebra for rows in self.groups
        ]
        self._solvers = [space.linear_solver(statistics, algebra) for algebra in self._algebras]
        self.coupled = CoupledSolver(domain.algebra, statistics)

    def _sign(self, hessian: BlockMatrix, rows: list[int]) -> float:
        """1 for a field that is minimised, and −1 for one that is maximised."""
        algebra = self.model.domain.algebra
        curvature = sum(algebra.dot(algebra.ones, hessian.own[row].diagonal) for row in rows)
        if not abs(curvature) > 0:
            label = self.model.components[rows[0]].given.label
            raise InputError(
                f"the energy has no finite curvature in the static field {label} at the start, so nothing "
                f"fixes it. Add a term such as norm(grad({label}))^2, or give it another initial value."
            )
        return float(np.sign(curvature))

    def block(self, number: int, hessian: BlockMatrix) -> PlainBlock:
        model = self.model
        rows = self.groups[number]
        algebra = self._algebras[number]
        sign = self.signs[number]
        curvature = interleave(algebra, lambda a, b: hessian.block(rows[a], rows[b]), sign)
        curvature.is_constant = self.is_constant
        fixed = self._fixed_in[number]
        if self._has_stiffness[number]:
            mass = DiagonalMatrix(algebra, algebra.shares(np.repeat(model.mass.diagonal, len(rows))))
            mass.is_constant = True
            matrix = ShiftedMatrix(0.0, mass, curvature, fixed)
        else:
            # Without a gradient the block is a mass matrix, and is solved as one.
            if model.domain.lumped and model.energy.rest.has_diagonal_hessian:
                curvature = DiagonalMatrix(algebra, algebra.shares(curvature.diagonal))
            matrix = ShiftedMatrix(1.0, curvature, None, fixed)
        return PlainBlock(rows, self._solvers[number].prepare(matrix), sign)

    @cached_property
    def _has_stiffness(self) -> list[bool]:
        unknowns = self.model.domain.unknowns
        gradients = [
            frozenset(symbol for row in rows for symbol in unknowns[row].gradient) for rows in self.groups
        ]
        return [bool(self.model.energy.second_derivatives(symbols)) for symbols in gradients]


class StaticSystem:
    """Its vectors are whole states, of which it reads and writes only the static rows."""

    def __init__(self, solvers: StaticSolvers, hessian: BlockMatrix) -> None:
        self.solvers = solvers
        self.fixed = solvers.fixed
        self.blocks = [solvers.block(number, hessian) for number in range(len(solvers.groups))]
        rows = solvers.rows
        self.sizes = np.abs(hessian.diagonal).reshape(-1, solvers.size)[rows].ravel()
        group_of = {row: number for number, group in enumerate(solvers.groups) for row in group}
        self._joint: CoupledSystem | None = None
        if any(group_of[a] != group_of[b] for a, b in hessian.couplings if a in rows and b in rows):
            terms = [
                Term(rows.index(a), rows.index(b), 1.0, block)
                for a, b, block in hessian.blocks()
                if a in rows and b in rows
            ]
            own: list[Block] = [
                PlainBlock(list(map(rows.index, b.rows)), b.system, b.sign) for b in self.blocks
            ]
            self._joint = CoupledSystem(
                solvers.coupled, terms, own, self.fixed.reshape(-1, solvers.size)[rows].ravel(), shift=0.0
            )

    def solve(self, rhs: Array, rtol: float) -> Array:
        solvers = self.solvers
        forces = solvers.free_motions.project_force(rhs).reshape(-1, solvers.size)
        solution = np.zeros_like(forces)
        if self._joint:
            solution[solvers.rows] = self._joint.solve(forces[solvers.rows].ravel(), rtol).reshape(
                -1, solvers.size
            )
        else:
            for block in self.blocks:
                solution[block.rows] = block.solve(forces[block.rows].ravel(), rtol).reshape(-1, solvers.size)
        return solvers.free_motions.project(solution.ravel())
