"""Sparse factors of real or complex matrices, from rslab."""

from collections import Counter
from typing import Any

import numpy as np

from fegf.core.arrays import Array
from fegf.errors import Indefinite


class Factorizer:
    """Factors matrices of one pattern, which it analyses once."""

    def __init__(self, threads: int, counters: Counter[str], symmetric: bool = True) -> None:
        self.threads, self.counters, self.symmetric = threads, counters, symmetric
        self.analysis: Any = None

    def factor(self, matrix: Any) -> Any:
        """A factor with `solve` and `inertia`. `matrix` is in compressed rows."""
        import rslab

        self.counters["factorizations"] += 1
        if not np.isfinite(matrix.data).all():
            raise Indefinite("the Hessian is not finite")
        columns = matrix.T if self.symmetric else matrix.tocsc()
        if self.analysis is None:
            ordering = "auto" if matrix.nnz > 12 * matrix.shape[0] else "amd"
            self.analysis = rslab.analyze(
                columns, path="ldlt" if self.symmetric else "lu", ordering=ordering, threads=self.threads
            )
        try:
            return self.analysis.factor(columns)
        except (RuntimeError, ValueError, ArithmeticError) as error:
            raise Indefinite("the step's matrix is singular") from error


def solve_with(factor: Any, load: Array) -> Array:
    """Solve, also for a complex load with a real factor."""
    if np.iscomplexobj(load) and "complex" not in str(factor.dtype):
        return factor.solve(load.real.copy()) + 1j * factor.solve(load.imag.copy())
    return factor.solve(load)
