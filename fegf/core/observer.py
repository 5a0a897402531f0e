"""What a run is asked beside its frames: measures at every step, when to stop, and further point arrays."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from fegf.core.arrays import Array, Mask
from fegf.core.functional import State
from fegf.core.metric import Metric
from fegf.errors import InputError


@dataclass(frozen=True)
class Questions:
    """As the user wrote them."""

    measures: Mapping[str, Any] = field(default_factory=dict)
    until: str | None = None
    fields: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for what, given in (("measures", self.measures), ("fields", self.fields)):
            if not isinstance(given, Mapping):
                raise InputError(
                    f'{what} must be a dict such as {{"peak": "maximum(u)"}}, not {given!r:.40}.'
                )

    def __bool__(self) -> bool:
        return bool(self.measures or self.fields) or self.until is not None


@dataclass(frozen=True)
class Passage:
    """The step that has led to a state, as a flux over it needs it."""

    before: State
    tau: float
    metric: Metric
    #: The nodes that end it on an obstacle.
    touching: Mask | None
    #: Makes the weights and states with which the scheme has averaged the force over the step.
    sample: Callable[[], list[tuple[float, State]]]
    #: The times and weights with which a conserved flow has averaged its sources.
    supply_rule: Callable[[], tuple[Array, Array]]

    @cached_property
    def samples(self) -> list[tuple[float, State]]:
        return self.sample()


class Reading(NamedTuple):
    measures: dict[str, float]
    #: Of the condition to stop. It rises through zero where that comes true.
    margin: float = -math.inf
    stops: bool = False


class Observer:
    """This one has no questions."""

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Of each derived field at one node."""
        return {}

    @property
    def has_fluxes(self) -> bool:
        """Whether a measure needs the step that has led to a state."""
        return False

    def read(self, state: State, passage: Passage | None) -> Reading:
        return Reading({})

    def fields(self, state: State) -> dict[str, Array]:
        """In the user's numbering, with the nodes first."""
        return {}
