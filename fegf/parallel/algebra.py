"""The linear algebra of a distributed space, on PETSc.

A rank keeps every node of its cells, so vectors agree on shared nodes and the schemes' arithmetic
needs no communication. A matrix holds the contributions of the rank's own cells.
"""

from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc

from fegf.core.arrays import Array, Indices, Mask
from fegf.linalg import vectors
from fegf.linalg.algebra import Algebra
from fegf.linalg.pattern import Pattern
from fegf.parallel.exchange import Exchange
from fegf.parallel.krylov import PetscSolver, solve_with_shells


class DistributedAlgebra(Algebra):
    team: Any
    can_factor = False

    def __init__(
        self, team: Any, pattern: Pattern, dimension: int, labels: Indices, bodies: Indices | None
    ) -> None:
        """`labels` are any global numbers on which the ranks agree."""
        super().__init__(pattern, dimension)
        self.team, self._labels, self._bodies = team, labels, bodies
        self.exchange = Exchange(team, labels)
        self.own, self.ghosts = self.exchange.own, self.exchange.ghosts
        # Sums need only the nodes that several ranks share.
        self._shared = np.flatnonzero(self.exchange.summed(np.ones(len(labels))) > 1)
        self._interface = Exchange(team, labels[self._shared])

    @property
    def unknowns(self) -> int:
        return self.exchange.size

    def dot(self, left: Array, right: Array) -> float:
        return self.team.total(vectors.dot(left, right) - left[self.ghosts] @ right[self.ghosts])

    def weighted_square(self, weights: Array, vector: Array) -> float:
        shared = weights[self.ghosts] @ vector[self.ghosts] ** 2
        return abs(self.team.total(vectors.weighted_square(weights, vector) - shared))

    def owned(self, vector: Array) -> Array:
        return vector[self.own]

    def accumulate(self, assembled: Array) -> Array:
        for part in (assembled.real, assembled.imag) if np.iscomplexobj(assembled) else (assembled,):
            part[self._shared] = self._interface.summed(part[self._shared])
        return assembled

    def agree(self, values: Array) -> Array:
        return self.exchange.spread(values[self.own])

    @cached_property
    def bodies(self) -> Indices | None:
        return self._bodies

    def body_sums(self, values: Array) -> Array:
        assert self._bodies is not None
        count = int(self.team.largest(self._bodies.max())) + 1
        return self.team.reduced(np.bincount(self._bodies[self.own], values[self.own], count))

    def anchors(self) -> Mask:
        bodies = np.zeros(len(self._labels), dtype=int) if self._bodies is None else self._bodies
        count = int(self.team.largest(bodies.max())) + 1
        highest = [self.team.largest(self._labels[bodies == body].max(initial=-1)) for body in range(count)]
        return np.isin(self._labels, highest)

    def new_matrix(self) -> Any:
        """A PETSc matrix that takes values in the order of the pattern, and sums them across ranks."""
        sizes, numbers = (len(self.own), self.unknowns), self.exchange.numbers
        matrix = PETSc.Mat().create(self.team.comm)
        matrix.setSizes((sizes, sizes))
        matrix.setType("aij")
        matrix.setFromOptions()
        matrix.setPreallocationCOO(numbers[self.pattern.rows()], numbers[self.pattern.columns])
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        return matrix

    def solver(self) -> PetscSolver:
        return PetscSolver(self)

    def flexible_solve(
        self, apply: Any, precondition: Any, load: Array, tolerance: float, limit: int
    ) -> Array | None:
        return solve_with_shells(self, "fgmres", apply, precondition, load, tolerance, limit)
