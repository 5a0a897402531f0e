"""The coarse spaces of smoothed aggregation. They are made once in a run, from its first stiff matrix.

pyamg groups strongly linked unknowns into aggregates. The function that is 1 on an aggregate has a large
energy at its edge, which one Jacobi step lowers. The results are the columns of the prolongation P, and the
coarse matrix is PᵀAP. Only that product is repeated for each later matrix, with our own kernel: pyamg's
set-up and cycles use one thread, and cannot keep P.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from fegf.core.arrays import Array, Indices
from fegf.linalg.jit import row_parts
from fegf.linalg.shifted import ShiftedMatrix
from fegf.linalg.sparse import INDEX

#: A level of this many unknowns is solved exactly. Tuned.
COARSEST = 150
#: A link is strong above this share of its diagonal entries' geometric mean. It halves on each level. Tuned.
STRONG = 0.04
#: The Jacobi step, over the sum of a row's absolute values. Derived: 4/3 over the spectral radius is best,
#: and that sum exceeds the radius by about a fifth.
SMOOTHING = 1.6
#: Coarsening ends at a level that keeps more than this share of the unknowns. Tuned.
STALLED = 0.8

#: Row starts, columns and values.
Rows = tuple[Indices, Indices, Array]


@dataclass(frozen=True)
class Grid:
    """The pattern of one level."""

    parts: Array
    starts: Indices
    columns: Indices
    #: The place of each row's diagonal entry.
    diagonal: Indices


@dataclass(frozen=True)
class Transfer:
    prolongation: Rows
    restriction: Rows
    coarse: Grid


class Hierarchy:
    def __init__(self, matrix: ShiftedMatrix) -> None:
        pattern = matrix.algebra.pattern
        self.finest = Grid(pattern.parts, pattern.starts, pattern.columns, pattern.diagonal.astype(INDEX))
        self.transfers: list[Transfer] = []
        # Which unknowns are fixed may change, so all of them take part.
        level = pattern.to_scipy(matrix.values(matrix.positive_shift))
        strong = STRONG
        while level.shape[0] > COARSEST:
            prolongation = _prolongation(level, strong)
            if prolongation.shape[1] > STALLED * level.shape[0]:
                break
            restriction = prolongation.T.tocsr()
            level = _projected(restriction, level, prolongation)
            self.transfers.append(Transfer(_rows(prolongation), _rows(restriction), _grid(level)))
            strong /= 2


def _prolongation(matrix: Any, strong: float) -> Any:
    from pyamg.aggregation import standard_aggregation
    from pyamg.strength import symmetric_strength_of_connection

    strength = symmetric_strength_of_connection(matrix, strong)
    aggregates = standard_aggregation(strength)[0].astype(float)
    # Weak links are moved onto the diagonal. That keeps P sparse, and a constant in its range.
    strength.data[:] = 1.0
    filtered = matrix.multiply(strength).tocsr()
    filtered -= scipy.sparse.diags_array(filtered.sum(axis=1))
    sizes = abs(filtered).sum(axis=1)
    steps = np.divide(SMOOTHING, sizes, out=np.zeros(len(sizes)), where=sizes > 0)
    return (aggregates - scipy.sparse.diags_array(steps) @ (filtered @ aggregates)).tocsr()


def _projected(restriction: Any, matrix: Any, prolongation: Any) -> Any:
    """PᵀAP, with room for every entry that another matrix on A's pattern can have."""
    # SciPy drops an entry that is zero. A positive imaginary part keeps each, and is then thrown away.
    marked = matrix.copy().astype(complex)
    marked.data += 1j
    coarse = (restriction @ (marked @ prolongation)).real.tocsr()
    coarse.sort_indices()
    return coarse


def _rows(matrix: Any) -> Rows:
    return matrix.indptr.astype(INDEX), matrix.indices.astype(INDEX), np.ascontiguousarray(matrix.data)


def _grid(matrix: Any) -> Grid:
    starts, columns, _ = _rows(matrix)
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(starts))
    return Grid(row_parts(matrix.shape[0]), starts, columns, np.flatnonzero(rows == columns).astype(INDEX))
