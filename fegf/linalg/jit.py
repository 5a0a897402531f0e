"""Numba kernels that are cached on disk and use threads only where the work repays them."""

import hashlib
import os
import types
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from functools import cache, lru_cache
from typing import Any

import numba
import numpy as np
from numba.extending import overload
from threadpoolctl import ThreadpoolController

from fegf.core import clock

#: Multiply-adds may be fused. NaN and infinity keep their meaning.
SPARSE_MATH = ("contract",)
#: A dense sum may also be reordered, so that it is vectorised. A sparse row would then be read by
#: gather instructions, which take up to three times as long as plain loads on Intel's processors.
DENSE_MATH = ("contract", "reassoc")
#: A thread repays its start from this many rows on. Tuned.
ROWS_PER_THREAD = 4000
#: Adding a plain 1 to an unsigned index would make it a float.
ONE = np.uint64(1)


# OpenMP's threads spin for milliseconds by default, which cripples two runs that share the cores.
os.environ.setdefault("GOMP_SPINCOUNT", "20000")
# Once it has freed a block this large, glibc keeps smaller ones instead of mapping each array anew.
np.empty(4_000_000)


def thread_count() -> int:
    count = int(numba.config.NUMBA_NUM_THREADS)
    asked = os.environ.get("OMP_NUM_THREADS", "")
    if asked.isdecimal() and "NUMBA_NUM_THREADS" not in os.environ:
        return max(min(count, int(asked)), 1)
    return count


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def serial_blas() -> AbstractContextManager[object]:
    """Once BLAS has used its threads they spin for a while, and every kernel then waits for a core."""
    return _thread_pools().limit(limits=1, user_api="blas")


@lru_cache(maxsize=256)
def row_parts(size: int, threads: int | None = None) -> Any:
    """Where each thread's rows begin, and where the last one's end."""
    count = max(min(threads or thread_count(), size // ROWS_PER_THREAD), 1)
    return np.linspace(0, size, count + 1).astype(np.int64)


def inline(function: Callable[..., Any]) -> Any:
    """A helper for kernels."""
    return numba.njit(function, error_model="numpy", fastmath=set(SPARSE_MATH))


def inline_dense(function: Callable[..., Any]) -> Any:
    """A helper that sums over a dense vector."""
    return numba.njit(function, error_model="numpy", fastmath=set(DENSE_MATH))


def scaled(factor: float, value: Any) -> Any:
    """For kernels: a real times any number. Numba would make the real complex, and take four products."""
    return factor * value


@overload(scaled, jit_options={"fastmath": set(SPARSE_MATH)})
def _scaled(factor, value):  # type: ignore[no-untyped-def]
    if isinstance(value, numba.types.Complex):
        return lambda factor, value: complex(factor * value.real, factor * value.imag)
    return lambda factor, value: factor * value


class Kernel:
    """A compiled function. If it is `threaded`, its first argument bounds the parts of its `prange`.

    Each set of argument types gets a cache file of its own, because two processes that add
    different types to one of Numba's cache indices can corrupt it.
    """

    def __init__(self, function: Any, threaded: bool = False) -> None:
        self.function = function
        self.threaded = threaded
        self.variants: dict[tuple[Any, ...], Any] = {}

    def __call__(self, *arguments: Any) -> Any:
        parallel = self.threaded and len(arguments[0]) > 2
        key = (parallel, *[getattr(argument, "dtype", None) or type(argument) for argument in arguments])
        variant = self.variants.get(key)
        if variant is None:
            with clock.compiling():
                variant = self.variants[key] = self._compile(parallel, arguments)
        return variant(*arguments)

    def _compile(self, parallel: bool, arguments: tuple[Any, ...]) -> Any:
        signature = tuple(map(numba.typeof, arguments))
        source = self.function
        copy = types.FunctionType(source.__code__, source.__globals__, source.__name__)
        key = repr((parallel, signature, SPARSE_MATH, DENSE_MATH))
        copy.__qualname__ += "_" + hashlib.sha256(key.encode()).hexdigest()[:12]
        options = {"parallel": parallel, "error_model": "numpy", "fastmath": set(SPARSE_MATH), "nogil": True}
        # A cache that is read-only, full or damaged costs a compilation, never the run.
        with suppress(Exception):
            variant = numba.njit(copy, cache=True, **options)
            variant.compile(signature)
            return variant
        variant = numba.njit(copy, **options)
        variant.compile(signature)
        return variant


def threaded(function: Any) -> Kernel:
    return Kernel(function, threaded=True)
