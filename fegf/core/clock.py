"""Times the solver's own work, which leaves out compiling and loading kernels."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

_compiling = 0.0


@contextmanager
def compiling() -> Iterator[None]:
    global _compiling
    before = _compiling
    start = time.perf_counter()
    try:
        yield
    finally:
        _compiling = before + time.perf_counter() - start


@contextmanager
def working(add: Callable[[float], None]) -> Iterator[None]:
    """Hand the seconds to `add`. Overflow and NaN are silent here, because the solvers test for them."""
    start = time.perf_counter() - _compiling
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        add(time.perf_counter() - _compiling - start)
