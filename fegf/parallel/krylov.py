"""Solves with shift·base + extra through PETSc's Krylov methods, which take the usual options."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from petsc4py import PETSc

from fegf.core.arrays import Array
from fegf.errors import Indefinite, InputError
from fegf.linalg.krylov import Map
from fegf.linalg.system import ShiftedSystem

if TYPE_CHECKING:
    from fegf.parallel.algebra import DistributedAlgebra

ITERATIONS = 10_000
INNER_TOLERANCE = 0.05
#: Above this stiffness, about 4τ/h², multigrid repays its set-up.
MULTIGRID = 50_000
Reason = PETSc.KSP.ConvergedReason


class PetscSolver:
    """Holds one PETSc matrix for real shifts and one for complex ones, each with its Krylov solver."""

    subspace = None

    def __init__(self, algebra: "DistributedAlgebra") -> None:
        self.algebra = algebra
        self._slots: dict[bool, _Slot] = {}

    def prepare(self, *arguments: Any, **options: Any) -> "PetscSystem":
        return PetscSystem(self, *arguments, **options)

    def loaded(self, system: "PetscSystem", shift: float) -> Any:
        """The Krylov solver for this system at a real shift."""
        kind = isinstance(system.shift, complex)
        slot = self._slots.get(kind)
        if slot is None:
            ksp = PETSc.KSP().create(self.algebra.team.comm)
            ksp.setType("cg")
            ksp.setNormType(PETSc.KSP.NormType.NATURAL)
            ksp.getPC().setType("gamg" if system.stiffness > MULTIGRID and system.shift.real >= 0 else "sor")
            with _options_blamed():
                ksp.setFromOptions()
            if ksp.getType() != "cg":
                ksp.setNormType(PETSc.KSP.NormType.DEFAULT)
            slot = self._slots[kind] = _Slot(self.algebra.new_matrix(), ksp)
        if slot.holds != (system.token, shift):
            slot.matrix.setValuesCOO(system.entries(shift))
            slot.ksp.setOperators(slot.matrix)
            slot.holds = (system.token, shift)
        return slot.ksp


@dataclass
class _Slot:
    matrix: Any
    ksp: Any
    holds: Any = None


class PetscSystem(ShiftedSystem):
    algebra: "DistributedAlgebra"

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.token = object()

    def _solve(self, load: Array, tolerance: float, definite: bool) -> Array | None:
        if isinstance(self.shift, complex):
            return self.algebra.flexible_solve(self.apply, self._by_real_solves, load, tolerance, 200)
        try:
            if self.shift >= 0 and not (self.constants and self.shift == 0):
                return self._real(self.shift, load, tolerance)
            return solve_with_shells(
                self.algebra, "cg", self.apply, self._by_sweeps, load, tolerance, ITERATIONS
            )
        except Indefinite:
            if definite:
                raise
        return solve_with_shells(
            self.algebra, "minres", self.apply, self._by_diagonal, load, tolerance, ITERATIONS
        )

    def _real(self, shift: float, load: Array, tolerance: float) -> Array | None:
        ksp = self.solver.loaded(self, shift)
        solution, right = ksp.getOperators()[0].createVecs()
        right.array[:] = self.algebra.owned(load)
        converged = _run(self.algebra, ksp, right, solution, tolerance, ITERATIONS)
        values = self.algebra.exchange.spread(solution.array_r) if converged else None
        _destroy(solution, right)
        return values

    def _by_sweeps(self, residual: Array) -> Array:
        ksp = self.solver.loaded(self, self.positive_shift)
        solution, right = ksp.getOperators()[0].createVecs()
        right.array[:] = self.algebra.owned(
            self.constants.project_load(residual) if self.constants else residual
        )
        ksp.getPC().apply(right, solution)
        values = self.algebra.exchange.spread(solution.array_r)
        _destroy(solution, right)
        return self.deflated(values)

    def _by_diagonal(self, residual: Array) -> Array:
        return self.free(residual / (np.abs(self.diagonal) + self.positive_shift * self.base.diagonal))

    def _by_real_solves(self, residual: Array) -> Array:
        """For A + iB, invert [[A, −B], [B, A + 2B]], which takes two real solves with A + B."""
        sign, weight = math.copysign(1.0, self.shift.imag), abs(self.shift.imag)

        def solve(load: Array) -> Array:
            try:
                solution = self._real(self.shift.real + weight, load, INNER_TOLERANCE)
            except Indefinite:
                solution = None
            return self._by_diagonal(load) if solution is None else solution

        both = solve(residual.real + sign * residual.imag)
        second = solve(self.free(sign * residual.imag - weight * self.base.times(both)))
        return both - second + 1j * sign * second


@contextmanager
def _options_blamed() -> Iterator[None]:
    try:
        yield
    except PETSc.Error as error:
        if isinstance(error.__cause__, Exception):
            raise error.__cause__ from None
        reason = str(error).splitlines()[-1].partition("] ")[2]
        raise InputError(f"PETSc refuses: {reason}. Check its options, and PETSC_OPTIONS.") from None


def _run(
    algebra: "DistributedAlgebra", ksp: Any, right: Any, solution: Any, tolerance: float, limit: int
) -> bool:
    ksp.setTolerances(rtol=tolerance, atol=1e-300, divtol=1e300, max_it=limit)
    with _options_blamed():
        ksp.solve(right, solution)
    algebra.counters["krylov_iterations"] += ksp.getIterationNumber()
    if ksp.getConvergedReason() in (Reason.DIVERGED_INDEFINITE_MAT, Reason.DIVERGED_INDEFINITE_PC):
        raise Indefinite("the step's matrix is not positive definite")
    return bool(ksp.getConvergedReason() > 0)


class _Shell:
    """Shows a map of local vectors, stacked or complex ones too, to PETSc as a real operator."""

    def __init__(self, algebra: "DistributedAlgebra", function: Map, like: Array) -> None:
        self.algebra, self.function, self.is_complex = algebra, function, np.iscomplexobj(like)
        self.blocks = len(like) // algebra.pattern.size * (1 + self.is_complex)

    def pack(self, vector: Array) -> Array:
        rows = vector.reshape(-1, self.algebra.pattern.size)[:, self.algebra.own]
        return (np.concatenate([rows.real, rows.imag]) if self.is_complex else rows).ravel()

    def unpack(self, packed: Array) -> Array:
        rows = np.concatenate(
            [self.algebra.exchange.spread(row) for row in packed.reshape(self.blocks, len(self.algebra.own))]
        )
        return rows[: len(rows) // 2] + 1j * rows[len(rows) // 2 :] if self.is_complex else rows

    def mult(self, _: Any, vector: Any, image: Any) -> None:
        image.array_w[:] = self.pack(self.function(self.unpack(vector.array_r)))

    apply = mult


def solve_with_shells(
    algebra: "DistributedAlgebra",
    method: str,
    apply: Map,
    precondition: Map,
    load: Array,
    tolerance: float,
    limit: int,
) -> Array | None:
    comm, shell = algebra.team.comm, _Shell(algebra, apply, load)
    right = PETSc.Vec().createWithArray(shell.pack(load), comm=comm)
    solution, matrix = (
        right.duplicate(),
        PETSc.Mat().createPython((right.sizes, right.sizes), shell, comm=comm),
    )
    ksp = PETSc.KSP().create(comm)
    ksp.setOptionsPrefix("outer_")
    ksp.setOperators(matrix)
    ksp.setType(method)
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(_Shell(algebra, precondition, load))
    ksp.setFromOptions()
    try:
        return (
            shell.unpack(solution.array_r) if _run(algebra, ksp, right, solution, tolerance, limit) else None
        )
    finally:
        _destroy(ksp, matrix, solution, right)


def _destroy(*handles: Any) -> None:
    """All ranks must do this together, so it cannot be left to the garbage collector."""
    for handle in handles:
        handle.destroy()
