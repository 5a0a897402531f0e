"""The frames and the ledger of a run, as plain data."""

from dataclasses import dataclass, field
from typing import Any

from fegf.core.arrays import Array
from fegf.core.flow import Grid
from fegf.core.ledger import Ledger


@dataclass(eq=False, repr=False)
class Trajectory:
    times: Array
    states: Array
    ledger: Ledger
    summary: dict[str, Any]
    grid: Grid
    obstacles: dict[str, Array] = field(default_factory=dict)

    @property
    def nodes(self) -> Array:
        return self.grid.points
