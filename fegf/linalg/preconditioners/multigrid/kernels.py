"""The passes of a multigrid cycle, on matrices in compressed rows with sorted columns.

Each thread sweeps its own rows. For the rows of other threads it takes the values from before the sweep,
so the result does not depend on their timing.
"""

from typing import Any

import numpy as np
from numba import prange

from fegf.core.arrays import Array, Indices
from fegf.linalg.jit import threaded

#: Adding a plain 1 to an unsigned index would make it a float.
ONE = np.uint64(1)


@threaded
def sweep_forward(
    parts: Array, starts: Indices, columns: Indices, diagonal: Indices, data: Array, inverse: Array,
    rhs: Array, out: Array,
) -> None:  # fmt: skip
    """A Gauss-Seidel sweep from zero, for which only the entries left of the diagonal count."""
    for part in prange(len(parts) - 1):
        low = np.uint64(parts[part])
        for row in range(low, np.uint64(parts[part + 1])):
            total = rhs[row]
            for entry in range(starts[row], diagonal[row]):
                if columns[entry] >= low:
                    total -= data[entry] * out[columns[entry]]
            out[row] = total * inverse[row]


@threaded
def residual_of_sweep(
    parts: Array, starts: Indices, columns: Indices, diagonal: Indices, data: Array, inverse: Array,
    swept: Array, out: Array,
) -> None:  # fmt: skip
    """What `sweep_forward` leaves: just the entries that it has not used."""
    for part in prange(len(parts) - 1):
        low = np.uint64(parts[part])
        for row in range(low, np.uint64(parts[part + 1])):
            total = 0.0
            entry = np.uint64(starts[row])
            while columns[entry] < low:
                total -= data[entry] * swept[columns[entry]]
                entry += ONE
            for right in range(np.uint64(diagonal[row]) + ONE, np.uint64(starts[row + ONE])):
                total -= data[right] * swept[columns[right]]
            out[row] = total if inverse[row] else 0.0


@threaded
def add_prolonged(
    parts: Array, starts: Indices, columns: Indices, data: Array, inverse: Array, coarse: Array, out: Array
) -> None:
    for part in prange(len(parts) - 1):
        for row in range(np.uint64(parts[part]), np.uint64(parts[part + 1])):
            if inverse[row]:
                total = out[row]
                for entry in range(starts[row], starts[row + ONE]):
                    total += data[entry] * coarse[columns[entry]]
                out[row] = total


@threaded
def sweep_backward(
    parts: Array, starts: Indices, columns: Indices, data: Array, inverse: Array, rhs: Array,
    before: Array, out: Array,
) -> None:  # fmt: skip
    """A Gauss-Seidel sweep in the other direction. `out` starts as a copy of `before`."""
    for part in prange(len(parts) - 1):
        low = np.uint64(parts[part])
        high = np.uint64(parts[part + 1])
        for signed in range(parts[part + 1] - 1, parts[part] - 1, -1):
            row = np.uint64(signed)
            first = np.uint64(starts[row])
            stop = np.uint64(starts[row + ONE])
            total = rhs[row]
            if columns[first] >= low and columns[stop - ONE] < high:
                for entry in range(first, stop):
                    total -= data[entry] * out[columns[entry]]
            else:
                for entry in range(first, stop):
                    column = columns[entry]
                    total -= data[entry] * (out[column] if low <= column < high else before[column])
            out[row] += total * inverse[row]


@threaded
def project(
    parts: Array, restriction: Any, matrix: Any, inverse: Array, prolongation: Any, coarse: Any, out: Array
) -> None:
    """The values of PᵀAP on the coarse pattern. Rows and columns of A with a zero `inverse` are left out."""
    r_starts, r_columns, r_data = restriction
    a_starts, a_columns, a_data = matrix
    p_starts, p_columns, p_data = prolongation
    c_starts, c_columns = coarse
    for part in prange(len(parts) - 1):
        # One row of PᵀA with the list of its columns, and one row of PᵀAP.
        left = np.zeros(len(inverse))
        listed_for = np.zeros(len(inverse), np.uint32)
        listed = np.empty(len(inverse), np.uint32)
        whole = np.zeros(len(c_starts) - 1)
        for row in range(np.uint64(parts[part]), np.uint64(parts[part + 1])):
            count = 0
            for r_entry in range(r_starts[row], r_starts[row + ONE]):
                fine = np.uint64(r_columns[r_entry])
                if inverse[fine]:
                    weight = r_data[r_entry]
                    for entry in range(a_starts[fine], a_starts[fine + ONE]):
                        column = a_columns[entry]
                        left[column] += weight * a_data[entry]
                        if listed_for[column] != row + ONE:
                            listed_for[column] = row + ONE
                            listed[count] = column
                            count += 1
            for place in range(count):
                fine = np.uint64(listed[place])
                weight = left[fine] if inverse[fine] else 0.0
                left[fine] = 0.0
                for entry in range(p_starts[fine], p_starts[fine + ONE]):
                    whole[p_columns[entry]] += weight * p_data[entry]
            for entry in range(c_starts[row], c_starts[row + ONE]):
                out[entry] = whole[c_columns[entry]]
                whole[c_columns[entry]] = 0.0
