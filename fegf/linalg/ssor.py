"""Conjugate gradients with a symmetric over-relaxation preconditioner, in Eisenstat's form.

With pivots P = diag(A)/ω, the operator (P + L)⁻¹A(P + U)⁻¹P costs just the two triangular sweeps.
Each thread sweeps its own rows; entries that couple two threads stay out of the preconditioner.
A complex symmetric matrix takes the same steps, with products that are not conjugated.
"""

import math
from collections import Counter
from typing import Any

import numpy as np
from numba import prange

from fegf.core.arrays import Array, Indices, Mask
from fegf.errors import Indefinite
from fegf.linalg.jit import threaded
from fegf.linalg.pattern import INDEX, Pattern

ONE = np.uint64(1)


class Triangles:
    """A pattern's entries, split into those below and above the diagonal and those between parts."""

    def __init__(self, pattern: Pattern) -> None:
        self.pattern = pattern
        rows, columns = pattern.rows(), pattern.columns
        part = np.repeat(np.arange(len(pattern.parts) - 1, dtype=np.int16), np.diff(pattern.parts))
        inside = part[rows] == part[columns]
        self.lower, self.upper = (
            self._side(rows, inside & side) for side in (columns < rows, columns > rows)
        )
        self.cross = np.flatnonzero(~inside)
        self.cross_rows, self.cross_columns = rows[self.cross], columns[self.cross]

    def _side(self, rows: Indices, chosen: Mask) -> tuple[Indices, Indices, Indices]:
        starts = np.zeros(self.pattern.size + 1, INDEX)
        starts[1:] = np.cumsum(np.add.reduceat(chosen, self.pattern.starts[:-1].astype(np.intp), dtype=INDEX))
        return starts, self.pattern.columns[chosen], np.flatnonzero(chosen).astype(INDEX)


@threaded
def _scale_rows(
    parts: Array, side: Any, shift: Any, base: Array, extra: Array, inverse: Array, out: Array
) -> None:
    starts, _, entries = side
    for part in prange(len(parts) - 1):
        for row in range(np.uint64(parts[part]), np.uint64(parts[part + 1])):
            for place in range(starts[row], starts[row + ONE]):
                entry = entries[place]
                out[place] = (shift * base[entry] + extra[entry]) * inverse[row]


@threaded
def _backward(
    parts: Array, starts: Indices, columns: Indices, upper: Array, work: Array, alpha: Any, beta: Any
) -> None:
    """Finish the last update of x, then p = r + βp and t = (1 + U)⁻¹p."""
    x, r, p, t = work[0], work[1], work[2], work[3]
    for part in prange(len(parts) - 1):
        for signed in range(parts[part + 1] - 1, parts[part] - 1, -1):
            row = np.uint64(signed)
            x[row] += alpha * t[row]
            total = r[row] + beta * p[row]
            p[row] = total
            for place in range(starts[row], starts[row + ONE]):
                total -= upper[place] * t[columns[place]]
            t[row] = total


@threaded
def _forward(
    parts: Array,
    starts: Indices,
    columns: Indices,
    lower: Array,
    cross: Any,
    pivots: Array,
    excess: float,
    work: Array,
    sums: Array,
) -> None:
    """s = (1 + L)⁻¹(p + (ω − 2)t + Ct), so that the operator gives t + s; and its product with p."""
    cross_starts, cross_rows, cross_columns, cross_data = cross
    p, t, s = work[2], work[3], work[4]
    for part in prange(len(parts) - 1):
        curvature, pending = 0 * pivots[0], cross_starts[part]
        for row in range(np.uint64(parts[part]), np.uint64(parts[part + 1])):
            total = p[row] + excess * t[row]
            while cross_rows[pending] == row:
                total += cross_data[pending] * t[cross_columns[pending]]
                pending += 1
            for place in range(starts[row], starts[row + ONE]):
                total -= lower[place] * s[columns[place]]
            s[row] = total
            curvature += pivots[row] * p[row] * (t[row] + total)
        sums[part, 0] = curvature


@threaded
def _descend(parts: Array, pivots: Array, work: Array, alpha: Any, sums: Array) -> None:
    """r −= α(t + s), with its bilinear square and its norm."""
    r, t, s = work[1], work[3], work[4]
    for part in prange(len(parts) - 1):
        square, norm = 0 * pivots[0], 0.0
        for row in range(np.uint64(parts[part]), np.uint64(parts[part + 1])):
            value = r[row] - alpha * (t[row] + s[row])
            r[row] = value
            square += pivots[row] * value * value
            norm += abs(pivots[row].real) * (value.real**2 + value.imag**2)
        sums[part, 0], sums[part, 1] = square, norm


class Ssor:
    """The sweeps for shift·base + extra. Held rows get a zero pivot, which removes them."""

    def __init__(
        self, triangles: Triangles, shift: complex, base: Array, extra: Array, diagonal: Array, omega: float
    ) -> None:
        self.triangles, self.parts, self.omega = triangles, triangles.pattern.parts, omega
        self.pivots = diagonal / omega
        self.inverse = np.divide(1.0, self.pivots, out=np.zeros_like(self.pivots), where=diagonal != 0)
        self.lower, self.upper = (
            np.empty(len(side[1]), diagonal.dtype) for side in (triangles.lower, triangles.upper)
        )
        for side, out in ((triangles.lower, self.lower), (triangles.upper, self.upper)):
            _scale_rows(self.parts, side, shift, base, extra, self.inverse, out)
        rows, entries = triangles.cross_rows, triangles.cross
        self.cross = (
            np.searchsorted(rows, self.parts),
            np.append(rows, INDEX(len(diagonal))),
            triangles.cross_columns,
            (shift * base[entries] + extra[entries]) * self.inverse[rows],
        )
        self.sums = np.zeros((len(self.parts) - 1, 2), diagonal.dtype)
        self.zero = diagonal.dtype.type(0)

    def _forward(self, work: Array) -> Any:
        starts, columns, _ = self.triangles.lower
        _forward(
            self.parts, starts, columns, self.lower, self.cross, self.pivots, self.omega - 2, work, self.sums
        )
        return self.sums[:, 0].sum()

    def _backward(self, work: Array, alpha: Any, beta: Any) -> None:
        starts, columns, _ = self.triangles.upper
        _backward(self.parts, starts, columns, self.upper, work, alpha, beta)

    def _descend(self, work: Array, alpha: Any) -> tuple[Any, float]:
        _descend(self.parts, self.pivots, work, alpha, self.sums)
        square, norm = self.sums.sum(axis=0)
        return square, norm.real

    def _begin(self, load: Array) -> tuple[Array, Any, float]:
        """The rows x, r, p, t and s, with r = (P + L)⁻¹·load."""
        work = np.zeros((5, len(load)), self.pivots.dtype)
        np.multiply(load, self.inverse, out=work[2])
        self._forward(work)
        return work, *self._descend(work, self.zero - 1)

    def precondition(self, load: Array) -> Array:
        work = self._begin(load)[0]
        self._backward(work, self.zero, self.zero)
        return work[3]

    def solve(
        self, load: Array, tolerance: float, definite: bool, limit: int, counters: Counter[str]
    ) -> Array | None:
        """The solution, or None if `limit` iterations do not reach the tolerance."""
        work, square, norm = self._begin(load)
        goal, alpha, beta = tolerance**2 * norm, self.zero, self.zero
        for _ in range(limit):
            if not norm > goal:
                return work[0] + alpha * work[3] if math.isfinite(norm) else None
            counters["krylov_iterations"] += 1
            self._backward(work, alpha, beta)
            curvature = self._forward(work)
            if definite and not curvature > 0:
                raise Indefinite("the step's matrix is not positive definite")
            alpha, before = square / curvature, square
            square, norm = self._descend(work, alpha)
            beta = square / before
        return None
