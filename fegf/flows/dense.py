"""Small matrices and finite differences for flows that are given by callables."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from fegf.core.arrays import Array, Mask
from fegf.core.statistics import Statistics
from fegf.errors import Indefinite, InputError


@dataclass(frozen=True)
class Given:
    """A dense or sparse matrix from the user."""

    matrix: Any

    def times(self, vector: Array) -> Array:
        return self.matrix @ vector


def as_vector(data: Any, what: str, size: int | None = None) -> Array:
    try:
        vector = np.atleast_1d(np.asarray(data).astype(float, casting="same_kind"))
    except (TypeError, ValueError):
        raise InputError(f"{what} must be a number or a list of real numbers, not {data!r:.40}.") from None
    if vector.ndim != 1 or not len(vector) or size not in (None, len(vector)):
        raise InputError(
            f"{what} has the shape {vector.shape}. It must be a vector of {size or 'one or more'} numbers."
        )
    return vector


def as_matrix(data: Any, what: str, size: int) -> Any:
    matrix = (
        scipy.sparse.csr_array(data)
        if scipy.sparse.issparse(data)
        else np.atleast_2d(np.asarray(data, float))
    )
    if matrix.shape != (size, size):
        raise InputError(f"{what} has the shape {matrix.shape}. It must be a matrix of {size} by {size}.")
    return matrix


def as_dense(matrix: Any) -> Array:
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


class DirectSystem:
    def __init__(self, matrix: Any, fixed: Mask | None, statistics: Statistics) -> None:
        self.free = np.arange(matrix.shape[0]) if fixed is None else np.flatnonzero(~fixed)
        self.matrix = matrix[self.free][:, self.free]
        self.statistics = statistics

    def solve(self, rhs: Array, rtol: float, definite: bool = True) -> Array:
        self.statistics.linear_solves += 1
        definite = definite and not np.iscomplexobj(self.matrix)
        solution = np.zeros(len(rhs), np.result_type(rhs, self.matrix.dtype))
        try:
            if scipy.sparse.issparse(self.matrix):
                from scipy.sparse.linalg import splu

                solution[self.free] = splu(self.matrix.tocsc().astype(solution.dtype)).solve(rhs[self.free])
            else:
                if definite:
                    np.linalg.cholesky(self.matrix)
                solution[self.free] = np.linalg.solve(self.matrix, rhs[self.free])
        except (np.linalg.LinAlgError, RuntimeError):
            solution[:] = np.nan
        if not np.isfinite(solution).all() or (definite and solution @ rhs < 0):
            raise Indefinite("the step's matrix is singular or not positive definite")
        return solution


def jacobian(function: Callable[[Array], Any], point: Array, spacings: Array | float) -> Array:
    """Central differences of order 4, as [output, input], or as a vector for a scalar function."""
    columns = []
    for step in np.diag(np.broadcast_to(spacings, point.shape)):
        near, far = (np.subtract(function(point + k * step), function(point - k * step)) for k in (1, 2))
        columns.append((8 * near - far) / (12 * step.sum()))
    return np.transpose(columns)
