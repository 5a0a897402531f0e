"""The frames and the ledger of a run, as plain data."""

from dataclasses import dataclass, field
from typing import Any

from fegf.core.arrays import Array
from fegf.core.flow import Grid, split_fields
from fegf.core.ledger import Ledger


@dataclass(eq=False, repr=False)
class Trajectory:
    times: Array
    states: Array
    ledger: Ledger
    summary: dict[str, Any]
    grid: Grid
    obstacles: dict[str, Array] = field(default_factory=dict)
    #: The frames of `[output.fields]`.
    derived: dict[str, Array] = field(default_factory=dict)
    #: If they move, the obstacles of each frame. Those above are then the first.
    moving_obstacles: list[dict[str, Array]] = field(default_factory=list)

    def obstacles_in(self, frame: int) -> dict[str, Array]:
        return self.moving_obstacles[frame] if self.moving_obstacles else self.obstacles

    @property
    def field_sizes(self) -> dict[str, int | None]:
        return {name: facts["components"] for name, facts in self.summary.get("fields", {}).items()} or {
            "u": None
        }

    @property
    def fields(self) -> dict[str, Array]:
        return split_fields(self.states, self.field_sizes) | self.derived

    @property
    def nodes(self) -> Array:
        return self.grid.points
