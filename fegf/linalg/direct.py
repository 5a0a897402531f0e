"""Factors of real or complex sparse matrices: from rslab, or from LAPACK where they are narrow bands."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from fegf.core.arrays import Array, Indices
from fegf.errors import Indefinite
from fegf.linalg.sparse import Pattern

#: Up to this many entries a row on average, the cheap minimum-degree ordering is as good as any. Tuned.
SPARSE_ROWS = 12
#: A matrix with this many diagonals on each side, or fewer, is factored as a band. Tuned: on a line that
#: takes a tenth of the time, most of which is the set-up of a general factor.
MAX_BAND = 12
SINGULAR = "the step's matrix is singular"


@dataclass(frozen=True)
class Factor:
    solve_alike: Callable[[Array], Array]
    is_complex: bool
    #: Known only for a real symmetric matrix.
    is_definite: bool

    def solve(self, rhs: Array) -> Array:
        """Also for a complex right-hand side with a real factor."""
        if np.iscomplexobj(rhs) and not self.is_complex:
            return self.solve_alike(rhs.real.copy()) + 1j * self.solve_alike(rhs.imag.copy())
        return self.solve_alike(rhs)


class Factorizer(ABC):
    """Factors matrices of one pattern, in compressed rows, which it analyses once."""

    def __init__(self, starts: Indices, columns: Indices, is_symmetric: bool) -> None:
        self.starts = starts.view(np.int32)
        self.columns = columns.view(np.int32)
        self.size = len(starts) - 1
        self.is_symmetric = is_symmetric

    def factor(self, data: Array) -> Factor:
        if not np.isfinite(data).all():
            raise Indefinite("the Hessian is not finite")
        return self._factor(data)

    @abstractmethod
    def _factor(self, data: Array) -> Factor: ...


class SparseFactorizer(Factorizer):
    """LDLᵀ for a symmetric matrix, whose pivots show whether it is definite, and LU for any other."""

    def __init__(self, starts: Indices, columns: Indices, is_symmetric: bool, threads: int) -> None:
        super().__init__(starts, columns, is_symmetric)
        self.threads = threads
        self._analysis: Any = None

    def _factor(self, data: Array) -> Factor:
        import rslab

        arrays = (data, self.columns, self.starts)
        shape = (self.size, self.size)
        matrix = (
            scipy.sparse.csc_array(arrays, shape)
            if self.is_symmetric
            else scipy.sparse.csr_array(arrays, shape).tocsc()
        )
        if self._analysis is None:
            ordering = "auto" if len(data) > SPARSE_ROWS * self.size else "amd"
            path = "ldlt" if self.is_symmetric else "lu"
            self._analysis = rslab.analyze(matrix, path=path, ordering=ordering, threads=self.threads)
        try:
            factor = self._analysis.factor(matrix)
        except (RuntimeError, ValueError, ArithmeticError) as error:
            raise Indefinite(SINGULAR) from error
        is_complex = np.iscomplexobj(data)
        return Factor(
            factor.solve, is_complex, self.is_symmetric and not is_complex and factor.inertia[1] == 0
        )


class BandFactorizer(Factorizer):
    """Cholesky's factor if it exists, and otherwise LU with pivoting."""

    @cached_property
    def offsets(self) -> Indices:
        """Row less column, for each entry."""
        return np.repeat(np.arange(self.size), np.diff(self.starts)) - self.columns

    @cached_property
    def width(self) -> int:
        return int(np.abs(self.offsets).max())

    def _factor(self, data: Array) -> Factor:
        from scipy.linalg import lapack

        width = self.width
        is_complex = np.iscomplexobj(data)
        # LAPACK stores a diagonal in each row, below `width` rows that pivoting fills.
        band = np.zeros((3 * width + 1, self.size), data.dtype, order="F")
        band[2 * width + self.offsets, self.columns] = data
        if self.is_symmetric and not is_complex:
            cholesky, failure = lapack.dpbtrf(band[2 * width :], lower=1)
            if not failure:
                return Factor(lambda rhs: lapack.dpbtrs(cholesky, rhs, lower=1)[0], False, is_definite=True)
        factor, solve = (lapack.zgbtrf, lapack.zgbtrs) if is_complex else (lapack.dgbtrf, lapack.dgbtrs)
        lower_upper, pivots, failure = factor(band, width, width, overwrite_ab=1)
        if failure:
            raise Indefinite(SINGULAR)
        return Factor(
            lambda rhs: solve(lower_upper, width, width, rhs, pivots)[0], is_complex, is_definite=False
        )


def factorizer(
    starts: Indices, columns: Indices, is_symmetric: bool, dimension: int, threads: int
) -> Factorizer:
    if dimension == 1:
        band = BandFactorizer(starts, columns, is_symmetric)
        if band.width <= MAX_BAND:
            return band
    return SparseFactorizer(starts, columns, is_symmetric, threads)


def factorizer_for(pattern: Pattern, dimension: int) -> Factorizer:
    return factorizer(pattern.starts, pattern.columns, True, dimension, pattern.threads)
