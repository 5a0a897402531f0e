"""Comparisons, and what `and` and `or` make of them."""

from dataclasses import dataclass
from typing import Any, Protocol

from fegf.expressions import build, functions


class Condition(Protocol):
    def choose(self, if_true: Any, if_false: Any) -> Any: ...

    @property
    def margin(self) -> Any:
        """It is positive where the condition holds, and continuous if the compared values are."""


@dataclass(frozen=True)
class Comparison:
    margin: Any
    holds_at_zero: bool

    def choose(self, if_true: Any, if_false: Any) -> Any:
        cases = functions.where_not_negative if self.holds_at_zero else functions.where_positive
        return build.apply(cases, self.margin, if_true, if_false)


@dataclass(frozen=True)
class AllOf:
    parts: list[Condition]

    def choose(self, if_true: Any, if_false: Any) -> Any:
        for part in self.parts:
            if_true = part.choose(if_true, if_false)
        return if_true

    @property
    def margin(self) -> Any:
        return build.extreme(functions.minimum, [part.margin for part in self.parts])


@dataclass(frozen=True)
class AnyOf:
    parts: list[Condition]

    def choose(self, if_true: Any, if_false: Any) -> Any:
        for part in self.parts:
            if_false = part.choose(if_true, if_false)
        return if_false

    @property
    def margin(self) -> Any:
        return build.extreme(functions.maximum, [part.margin for part in self.parts])
