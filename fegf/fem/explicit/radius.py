"""A bound on the spectral radius ρ of A = R⁻¹H, which is cheap enough to take at every step.

Let |A| hold the absolute values of the factors of A. For any positive x, ρ ≤ maxᵢ (|A|x)ᵢ/xᵢ: these are
Gershgorin's discs after scaling by x. The bound is best for the leading eigenvector of |A|, so x is moved
toward it, once in a run. Unlike a power iteration on A, it is never too low, and needs no memory of the
last step. On a box it is within a few per cent of ρ.
"""

from collections.abc import Callable

import numpy as np
from numba import prange

from fegf.core.arrays import Array, Indices
from fegf.linalg.algebra import Algebra
from fegf.linalg.jit import threaded
from fegf.linalg.matrix import Matrix

#: Iterations that improve x. Tuned: further ones gain less than they cost.
SCALING_ITERATIONS = 4
#: Each keeps this share of the last x, which so stays positive where |A| vanishes. Tuned.
KEPT_SHARE = 0.1

#: x ↦ |A|x.
Majorant = Callable[[Array], Array]


def absolute_times(matrix: Matrix, vector: Array) -> Array:
    pattern = matrix.algebra.pattern
    out = np.empty(len(vector))
    _multiply_absolute(pattern.parts, pattern.starts, pattern.columns, matrix.data, vector, out)
    return matrix.algebra.accumulate(out)


def good_scaling(algebra: Algebra, majorant: Majorant) -> Array:
    scaling = algebra.ones
    for _ in range(SCALING_ITERATIONS):
        image = majorant(scaling)
        largest = algebra.largest(image / scaling)
        if not 0 < largest < np.inf:
            break
        scaling = image / largest + KEPT_SHARE * scaling
    return scaling


@threaded
def _multiply_absolute(
    parts: Array, starts: Indices, columns: Indices, data: Array, vector: Array, out: Array
) -> None:
    for part in prange(len(parts) - 1):
        for row in range(np.uint64(parts[part]), np.uint64(parts[part + 1])):
            total = 0.0
            for entry in range(starts[row], starts[row + np.uint64(1)]):
                total += abs(data[entry]) * vector[columns[entry]]
            out[row] = total
