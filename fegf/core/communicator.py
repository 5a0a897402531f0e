"""The processes that share a run's files and its exit. Sums over them are in `reductions.py`."""

import sys
from collections.abc import Callable
from typing import TypeVar

Value = TypeVar("Value")


class Communicator:
    """This one is alone. Under MPI a subclass overrides each method."""

    rank = 0
    size = 1
    #: Whether frames are written in pieces.
    distributed = False

    def gather(self, piece: Value) -> list[Value]:
        """Every process's piece on the first process, and nothing on the others."""
        return [piece]

    def on_first(self, action: Callable[[], Value]) -> Value:
        """Act on the first process alone. All of them get its result, or its error."""
        return action()

    def leave(self, status: int, message: str) -> int:
        """End with this exit status, and tell the user of an error once."""
        if message:
            print(message, file=sys.stderr)
        return status
