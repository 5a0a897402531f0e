"""The symbols of an expression, and the names that stand for them."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import sympy

from fegf.core.arrays import is_number
from fegf.errors import InputError
from fegf.expressions.functions import UNARY

POSITION = tuple(sympy.Symbol(name) for name in "xyz")
TIME = sympy.Symbol("t")
FUNCTIONS = (*UNARY, "sqrt", "log10", "atan2", "hypot", "min", "max", "where", "dot", "norm", "grad", "noise")
RESERVED = frozenset({"u", "x", "y", "z", "t", "pi", *FUNCTIONS})
NAME = r"[^\W\d]\w*"


@dataclass(frozen=True)
class Field:
    """A finite-element function inside an expression."""

    value: Any
    gradient: tuple[Any, ...]

    @property
    def symbols(self) -> tuple[Any, ...]:
        return (self.value, *self.gradient)


@cache
def field_named(name: str) -> Field:
    return Field(sympy.Symbol(name), tuple(sympy.Symbol(f"{name}_{axis}") for axis in "xyz"))


STATE = field_named("u")
#: The rate u′ in a dissipation potential.
RATE = field_named("w")
#: A test function, for an integral in which the state and the rate are both given.
TEST_FUNCTION = field_named("v")


def finite_number(value: Any, what: str) -> float:
    try:
        if math.isfinite(value):
            return float(value)
    except OverflowError:
        pass
    raise InputError(f"{what} is not a finite number. Give a finite one.")


@dataclass(frozen=True)
class Scope:
    """What an expression may use. A parameter is a number, a text, or nodal data."""

    dimension: int
    parameters: Mapping[str, Any] = field(default_factory=dict)
    variables: frozenset[str] = frozenset({"u", "grad", "t"})
    #: The parameters that some expression has named. The scopes of one flow share this set.
    used: set[str] = field(default_factory=set, compare=False)

    def __post_init__(self) -> None:
        for name, value in self.parameters.items():
            if not (isinstance(name, str) and re.fullmatch(NAME, name)):
                raise InputError(
                    f"'{name}' cannot name a parameter. Use letters, digits and _, a letter first."
                )
            if name in RESERVED:
                raise InputError(f"'{name}' cannot name a parameter: expressions use it already. Rename it.")
            if is_number(value):
                finite_number(value, f"the parameter {name}")

    def allowing(self, *variables: str) -> "Scope":
        return replace(self, variables=frozenset(variables))

    def symbol(self, name: str) -> Any:
        """Generated code knows a parameter by its place, never by the user's name for it."""
        place = list(self.parameters).index(name)
        return (
            sympy.Symbol(f"p{place}") if is_number(self.parameters[name]) else field_named(f"f{place}").value
        )

    @property
    def numbers(self) -> dict[Any, float]:
        return {
            self.symbol(name): float(value) for name, value in self.parameters.items() if is_number(value)
        }

    @property
    def nodal(self) -> dict[Field, str]:
        """The parameters that are arrays or callables."""
        names = [
            name
            for name, value in self.parameters.items()
            if not (is_number(value) or isinstance(value, str))
        ]
        return {field_named(self.symbol(name).name): name for name in names}
