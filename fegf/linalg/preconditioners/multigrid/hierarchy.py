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

from fegf.core.arrays import Array, Indices, Mask
from fegf.linalg.jit import row_parts
from fegf.linalg.links import ROUNDED_ZERO
from fegf.linalg.preconditioners.multigrid import kernels
from fegf.linalg.shifted import ShiftedMatrix
from fegf.linalg.sparse import INDEX
from fegf.linalg.triangles import Triangles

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


class Grid:
    """The pattern of one level."""

    def __init__(self, parts: Array, starts: Indices, columns: Indices) -> None:
        self.parts = parts
        self.starts = starts
        self.columns = columns
        rows = np.repeat(np.arange(len(starts) - 1, dtype=INDEX), np.diff(starts))
        #: The place of each row's diagonal entry.
        self.diagonal = np.flatnonzero(rows == columns).astype(INDEX)
        self.triangles = Triangles(parts, starts, columns)

    def to_scipy(self, data: Array) -> Any:
        return scipy.sparse.csr_array((data, self.columns.view(np.int32), self.starts.view(np.int32)))


@dataclass(frozen=True)
class Transfer:
    prolongation: Rows
    restriction: Rows
    coarse: Grid

    def project(self, fine: Grid, data: Array, counts: Array) -> Array:
        """The values of PᵀAP, without the unknowns at which `counts` is zero."""
        coarse = self.coarse
        out = np.empty(len(coarse.columns))
        matrix = (fine.starts, fine.columns, data)
        pattern = (coarse.starts, coarse.columns)
        kernels.project(coarse.parts, self.restriction, matrix, counts, self.prolongation, pattern, out)
        return out


class Hierarchy:
    def __init__(self, matrix: ShiftedMatrix) -> None:
        self.pattern = pattern = matrix.algebra.pattern
        self.is_kept = _linked_entries(matrix)
        if self.is_kept is None:
            self.finest = Grid(pattern.parts, pattern.starts, pattern.columns)
        else:
            counts = np.add.reduceat(self.is_kept, pattern.starts[:-1].astype(np.intp), dtype=INDEX)
            starts = np.append(0, np.cumsum(counts)).astype(INDEX)
            self.finest = Grid(pattern.parts, starts, pattern.columns[self.is_kept])

        # Which unknowns are fixed may change, so all of them take part.
        self.transfers: list[Transfer] = []
        grid = self.finest
        data = self.on_finest(matrix.values(matrix.positive_shift))
        strong = STRONG
        while (size := len(grid.diagonal)) > COARSEST:
            prolongation = _prolongation(grid.to_scipy(data), strong).astype(np.float32)
            if prolongation.shape[1] > STALLED * size:
                break
            transfer = _transfer(grid, prolongation)
            self.transfers.append(transfer)
            data = transfer.project(grid, data, np.ones(size))
            grid = transfer.coarse
            strong /= 2

    def on_finest(self, data: Array) -> Array:
        """The finest level's values, from those on the space's pattern."""
        if self.is_kept is None:
            return data
        finest = self.finest
        out = np.empty(len(finest.columns))
        kernels.thin(
            finest.parts, self.pattern.starts, data, self.is_kept, (finest.starts, finest.diagonal), out
        )
        return out


def _linked_entries(matrix: ShiftedMatrix) -> Mask | None:
    """The entries worth keeping, if that is known for all later matrices too.

    In a box of tetrahedra, half of a node's neighbours are linked to it by the mass alone. A matrix that is
    stiff enough for multigrid hardly changes if those entries move onto the diagonal.
    """
    hessian = matrix.hessian
    if hessian is None or not hessian.is_constant:
        return None
    pattern = matrix.algebra.pattern
    least = ROUNDED_ZERO * np.abs(hessian.diagonal).min()
    is_kept = (hessian.data > least) | (hessian.data < -least)
    if not matrix.mass.is_diagonal:
        is_kept |= matrix.mass.data < 0
    is_kept[pattern.diagonal] = True
    return None if is_kept.all() else is_kept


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


def _transfer(fine: Grid, prolongation: Any) -> Transfer:
    """With room in PᵀAP for every entry that a matrix on the fine pattern can give it."""
    restriction = prolongation.T.tocsr()
    # SciPy drops an entry that is zero, so the pattern comes from a product of positive matrices.
    ones = fine.to_scipy(np.ones(len(fine.columns), np.float32))
    coarse = _positive(restriction) @ ones @ _positive(prolongation)
    coarse.sort_indices()
    starts, columns, _ = _rows(coarse)
    return Transfer(
        _rows(prolongation), _rows(restriction), Grid(row_parts(coarse.shape[0]), starts, columns)
    )


def _positive(matrix: Any) -> Any:
    ones = np.ones(matrix.nnz, np.float32)
    return scipy.sparse.csr_array((ones, matrix.indices, matrix.indptr), matrix.shape)


def _rows(matrix: Any) -> Rows:
    return matrix.indptr.astype(INDEX), matrix.indices.astype(INDEX), np.ascontiguousarray(matrix.data)
