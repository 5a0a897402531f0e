"""Arithmetic on parsed values, which are scalars or tuples. Numbers fold in floating point."""

import math
from functools import reduce
from typing import Any

import numpy as np
import sympy

from fegf.errors import InputError
from fegf.expressions import functions

LARGEST_EXPONENT = 1000


def number(value: Any) -> Any:
    """Small whole numbers stay exact, so that polynomials are recognised."""
    try:
        value = float(value)
    except (TypeError, OverflowError):
        value = math.nan
    if not math.isfinite(value):
        raise InputError("it holds a number that is too large, or undefined like 1/0")
    return sympy.Integer(int(value)) if value == int(value) and abs(value) <= 2**20 else sympy.Float(value)


def tidy(value: Any) -> Any:
    """Keep the leading coefficient a finite float or a small integer, however it was reached."""
    if value.is_Atom and not value.is_Symbol:
        return number(value)
    if value.is_Mul and value.args[0].is_number and value.args[0].is_Atom:
        return sympy.Mul(number(value.args[0]), *value.args[1:])
    return value


def scalar(value: Any, where: str) -> Any:
    if isinstance(value, tuple):
        raise InputError(f"{where} needs a number, not a vector. Use norm(...), dot(...) or a component [0]")
    return value


def add(terms: list[Any]) -> Any:
    shapes = {len(term) if isinstance(term, tuple) else None for term in terms}
    if len(shapes) > 1:
        raise InputError("it adds a vector to a number, or to a vector of another length")
    if shapes == {None}:
        return tidy(sympy.Add(*terms))
    return tuple(add(list(components)) for components in zip(*terms, strict=True))


def multiply(factors: list[Any]) -> Any:
    vectors = [factor for factor in factors if isinstance(factor, tuple)]
    scalars = [factor for factor in factors if not isinstance(factor, tuple)]
    if len(vectors) > 1:
        raise InputError("it multiplies two vectors. Use dot(a, b)")
    if vectors:
        return tuple(multiply([*scalars, component]) for component in vectors[0])
    return tidy(sympy.Mul(*scalars))


def raise_to(base: Any, exponent: Any) -> Any:
    base = scalar(base, "a power")
    exponent = scalar(exponent, "an exponent")
    if not exponent.is_Number:
        return functions.power(base, exponent)
    if base.is_Number:
        return apply(functions.power, base, exponent)
    if abs(exponent) > LARGEST_EXPONENT:
        raise InputError(f"it has an exponent beyond {LARGEST_EXPONENT}")
    if (2 * float(exponent)).is_integer():
        exponent = sympy.Rational(int(2 * float(exponent)), 2)
    if base.func is functions.absolute and exponent.is_even:
        base = base.args[0]
    coefficient, rest = base.as_coeff_Mul()
    if coefficient > 0 and coefficient != 1:
        return multiply([raise_to(coefficient, exponent), raise_to(rest, exponent)])
    if coefficient < 0 and not exponent.is_Integer:
        return functions.power(base, exponent)
    result = tidy(base**exponent)
    if any(part.is_Pow and abs(part.exp) > LARGEST_EXPONENT for part in sympy.Mul.make_args(result)):
        raise InputError(f"it has an exponent beyond {LARGEST_EXPONENT}")
    return result


def apply(function: Any, *arguments: Any) -> Any:
    arguments = tuple(scalar(argument, function.__name__[:-1]) for argument in arguments)
    if all(argument.is_Number for argument in arguments):
        with np.errstate(all="ignore"):
            return number(function.numeric(*map(float, arguments)))
    return function(*arguments)


def dot(left: Any, right: Any) -> Any:
    left, right = (side if isinstance(side, tuple) else (side,) for side in (left, right))
    if len(left) != len(right):
        raise InputError("dot needs two vectors of the same length")
    return add([multiply([a, b]) for a, b in zip(left, right, strict=True)])


def norm(vector: Any) -> Any:
    components = vector if isinstance(vector, tuple) else (vector,)
    if len(components) == 1:
        return apply(functions.absolute, components[0])
    return raise_to(dot(components, components), functions.HALF)


def _extreme(function: Any) -> Any:
    return lambda *arguments: reduce(lambda a, b: apply(function, a, b), arguments)


def _unary(function: Any) -> Any:
    return lambda argument: apply(function, argument)


#: Name: the fewest and the most arguments, and what builds the value.
CALLS: dict[str, tuple[int, int, Any]] = {
    **{name: (1, 1, _unary(function)) for name, function in functions.UNARY.items()},
    "sqrt": (1, 1, lambda a: raise_to(a, functions.HALF)),
    "log10": (1, 1, lambda a: multiply([apply(functions.log, a), number(1 / math.log(10))])),
    "atan2": (2, 2, lambda a, b: apply(functions.atan2, a, b)),
    "hypot": (2, 3, lambda *sides: norm(tuple(scalar(side, "hypot") for side in sides))),
    "min": (2, 20, _extreme(functions.minimum)),
    "max": (2, 20, _extreme(functions.maximum)),
    "dot": (2, 2, dot),
    "norm": (1, 1, norm),
}
