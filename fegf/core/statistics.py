"""The work that one run has done, its trace, and the one way in which a solver falls back on another."""

import logging
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import TypeVar

from fegf.errors import StepFailed

#: INFO has a line for each step and each fallback, and DEBUG one for each iteration.
logger = logging.getLogger("fegf")

Result = TypeVar("Result")
#: A name, and a way to get a result. It raises `StepFailed` if it fails, and returns None if it does
#: not apply.
Strategy = tuple[str, Callable[[], Result | None]]


@dataclass
class Statistics:
    newton_iterations: int = 0
    linear_solves: int = 0
    krylov_iterations: int = 0
    factorizations: int = 0
    evaluations: int = 0
    rejected_steps: int = 0
    #: How often each strategy was turned to after another had failed.
    fallbacks: Counter[str] = field(default_factory=Counter)

    def fall_back(self, name: str, cause: object) -> None:
        self.fallbacks[name] += 1
        logger.info("  fallback to %s, since %s", name, cause)

    def first_success(
        self, strategies: Iterable[Strategy[Result]], recoverable: type[StepFailed] = StepFailed
    ) -> Result:
        """Try the strategies in their order, which is cheapest first. If all fail, raise the last failure."""
        failure: StepFailed | None = None
        for name, attempt in strategies:
            cause = failure
            applies = True
            try:
                result = attempt()
                applies = result is not None
                if result is not None:
                    return result
            except recoverable as error:
                failure = error
            finally:
                if cause and applies:
                    self.fall_back(name, cause)
        raise failure or StepFailed("no solver applies")
