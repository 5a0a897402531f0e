"""The processes that share a run."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np


class Team:
    """The processes that share a state. This one is alone; an MPI team overrides each method."""

    rank = 0
    size = 1
    #: Whether frames are written in pieces.
    distributed = False

    def total(self, value: float) -> float:
        return value

    def largest(self, value: float) -> float:
        return value

    def any(self, flag: Any) -> bool:
        return self.largest(float(np.any(flag))) > 0

    def gather(self, piece: Any) -> list[Any]:
        """Every process's piece on the first process, and nothing on the others."""
        return [piece]

    def joined(self, values: Any) -> Any:
        """Every process's array, one after the other, on all of them."""
        pieces = self.gather(values)
        return self.broadcast(np.concatenate(pieces) if pieces else None)

    def broadcast(self, value: Any) -> Any:
        return value

    def on_first(self, action: Callable[[], Any]) -> Any:
        """Act on the first process alone. All of them get its result, or its error."""
        return action()

    def leave(self, status: int, message: str) -> int:
        """End with this exit status, and tell the user of an error once."""
        if message:
            print(message, file=sys.stderr)
        return status
