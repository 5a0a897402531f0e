"""Evaluates an expression on NumPy arrays."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from fegf.core.arrays import Array
from fegf.expressions import functions


def evaluate(expression: Any, values: Mapping[Any, Any], noise: Callable[[int], Array] | None = None) -> Any:
    """`values` maps each symbol to a number or an array. Faults come out as NaN or infinity."""
    with np.errstate(all="ignore"):
        return _value(expression, values, noise)


def _value(node: Any, values: Mapping[Any, Any], noise: Any) -> Any:
    if node.is_Symbol:
        return np.asarray(values[node], dtype=float)
    if node.is_Atom:
        return np.float64(node if node.is_Number else math.nan)
    if node.func is functions.noise:
        return noise(int(node.args[0]))
    arguments = (_value(argument, values, noise) for argument in node.args)
    if node.is_Add:
        return sum(arguments)
    if node.is_Mul:
        return math.prod(arguments)
    return np.power(*arguments) if node.is_Pow else node.func.numeric(*arguments)


def position_noise(seed: int, positions: Array, reach: float) -> Array:
    """Uniform on [−1, 1]: a hash of the seed and the position, rounded to about 1e-9 of `reach`."""
    quantum = 2.0 ** (math.frexp(reach)[1] - 30)
    state = np.full(len(positions), seed % 2**64, dtype=np.uint64)
    for axis in range(3):
        coordinate = positions[:, axis] if axis < positions.shape[1] else np.zeros(len(positions))
        # Adding zero turns −0 into +0.
        state = _scramble(_scramble(state) ^ (np.rint(coordinate / quantum) * quantum + 0.0).view(np.uint64))
    return (state >> np.uint64(11)) * 2.0**-52 - 1


def _scramble(state: Array) -> Array:
    """The SplitMix64 mixing function."""
    state = state + np.uint64(0x9E3779B97F4A7C15)
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))
