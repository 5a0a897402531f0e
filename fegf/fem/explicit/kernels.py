"""The passes of an explicit stage. Each takes its rows in chunks that stay in the first-level cache.

Every part but the last must end on a whole group of rows.
"""

from typing import Any

import numpy as np
from numba import prange

from fegf.core.arrays import Array, Mask
from fegf.fem.assembly.simd import LANES, call
from fegf.linalg.jit import inline, threaded
from fegf.linalg.links import add_product

#: The density's function takes a chunk as this many points of `LANES` cells. Tuned.
POINTS = 8
CHUNK = POINTS * LANES


@inline
def _add(left: Array, right: Array, out: Array) -> None:
    for i in range(len(left)):
        out[i] = left[i] + right[i]


@inline
def _multiply(left: Array, right: Array, out: Array) -> None:
    for i in range(len(left)):
        out[i] = left[i] * right[i]


@inline
def _recur(
    factors: Any, force: Array, given: Array, inverse: Array, first_rate: Array, is_counted: Mask,
    last: Array, before_last: Array,
) -> None:  # fmt: skip
    of_last, of_before_last, of_rate, of_first_rate = factors
    for i in range(len(last)):
        history = of_last * last[i] + of_before_last * before_last[i] + of_first_rate * first_rate[i]
        history -= of_rate * inverse[i] * given[i]
        before_last[i] = (history if is_counted[i] else 0.0) - of_rate * inverse[i] * force[i]


@inline
def _advance_rows(
    begin: int, end: int, factors: Any, links: Any, address: int, constants: Array, vectors: Any,
    is_counted: Mask,
) -> None:  # fmt: skip
    origin, motion, weights, given, inverse, first_rate, last, before_last = vectors
    ones = np.ones(max(POINTS, LANES))
    unused = np.empty(LANES)
    state = np.zeros(CHUNK)
    slope = np.empty(CHUNK)
    force = np.empty(CHUNK)
    for low in range(begin, end, CHUNK):
        high = min(low + CHUNK, end)
        if address:
            _add(origin[low:high], motion[low:high], state)
            points = (high - low + LANES - 1) // LANES
            call(address, points, (ones, constants, ones, state, unused, slope, unused))
            _multiply(weights[low:high], slope, force)
        else:
            force[:] = 0.0
        add_product(links, motion, low, high, force)
        _recur(
            factors, force, given[low:high], inverse[low:high], first_rate[low:high], is_counted[low:high],
            last[low:high], before_last[low:high],
        )  # fmt: skip


@threaded
def advance(
    parts: Array, factors: Any, links: Any, address: int, constants: Array, vectors: Any, is_counted: Mask
) -> None:
    """One stage, with the force K·motion + weights·f′(origin + motion) + given.

    `address` is that of f′, or zero. The first two terms are this process's share. All else is whole, and
    so is added only where `is_counted`: the sum over the processes is then the new unknown.
    """
    for part in prange(len(parts) - 1):
        _advance_rows(parts[part], parts[part + 1], factors, links, address, constants, vectors, is_counted)


@inline
def _conduct_rows(begin: int, end: int, links: Any, vector: Array, inverse: Array, out: Array) -> None:
    flux = np.empty(CHUNK)
    for low in range(begin, end, CHUNK):
        high = min(low + CHUNK, end)
        flux[:] = 0.0
        add_product(links, vector, low, high, flux)
        _multiply(inverse[low:high], flux, out[low:high])


@threaded
def conduct(parts: Array, links: Any, vector: Array, inverse: Array, out: Array) -> None:
    """out = inverse·K·vector."""
    for part in prange(len(parts) - 1):
        _conduct_rows(parts[part], parts[part + 1], links, vector, inverse, out)
