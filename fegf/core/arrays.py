"""Kinds of arrays and numbers, for all layers."""

import numbers
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

#: Floats, or complex numbers inside a linear solve.
Array: TypeAlias = NDArray[Any]
Indices: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]

EPSILON = float(np.finfo(float).eps)


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def free_part(vector: Array, held: Mask | None, in_place: bool = False) -> Array:
    """The vector with zeros where it is held."""
    if held is not None:
        vector = vector if in_place else vector.copy()
        vector.T[held] = 0.0
    return vector
