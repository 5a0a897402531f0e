"""Turns a field's Dirichlet values and obstacles into constraints, and checks that they fit together."""

from typing import Any

import numpy as np

from fegf.core.arrays import Array
from fegf.core.constraints import Constraints
from fegf.errors import InputError, format_position
from fegf.fem.domain import BoundaryValues, Domain, Nodal
from fegf.linalg.null_space import NullSpace

#: A Dirichlet value may pass an obstacle by this share, which is rounding. Tuned.
ON_THE_OBSTACLE = 1e-12


class FieldConstraints:
    def __init__(self, domain: Domain, lower: Any, upper: Any, is_conserved: bool) -> None:
        self.space = domain.space
        self.is_conserved = is_conserved
        self.dirichlet = (
            BoundaryValues(domain, self.space.dirichlet, "value") if self.space.dirichlet else None
        )
        sides = {"lower": lower, "upper": upper}
        given = {
            side: Nodal(domain, data, f"obstacle.{side}") for side, data in sides.items() if data is not None
        }
        if given:
            self._check_obstacles_apply(list(given.values()))
        self.obstacles = {
            side: domain.algebra.agree(data.at(0.0, infinite=True)) for side, data in given.items()
        }
        low = self.obstacles.get("lower", -np.inf)
        high = self.obstacles.get("upper", np.inf)
        for crossing in np.flatnonzero((low > high) | (low == np.inf) | (high == -np.inf))[:1]:
            where = format_position(self.space.positions[crossing])
            raise InputError(f"the obstacles cross at {where}. Keep obstacle.lower below obstacle.upper.")

    def _check_obstacles_apply(self, obstacles: list[Nodal]) -> None:
        if self.space.order == 2:
            raise InputError(
                "order 2 cannot take an obstacle, since it can cross it between nodes. Use order 1."
            )
        if self.is_conserved:
            raise InputError(
                "an H-1 flow cannot take an obstacle. Use the metric L2, or a steep term in the density."
            )
        if any(obstacle.is_time_dependent for obstacle in obstacles):
            raise InputError(
                "an obstacle cannot move in time. Solve for the distance to it, with the motion as a source."
            )

    @property
    def is_time_dependent(self) -> bool:
        return bool(self.dirichlet and self.dirichlet.is_time_dependent)

    def with_kept_mean(self, null_space: NullSpace | None) -> Constraints:
        return Constraints(
            dirichlet=self.dirichlet.mask if self.dirichlet else None,
            dirichlet_values=self._dirichlet_values if self.dirichlet else None,
            lower=self.obstacles.get("lower"),
            upper=self.obstacles.get("upper"),
            remove_mean=null_space.project if null_space else None,
            conserves_mass=self.is_conserved,
        )

    def _dirichlet_values(self, time: float) -> Array:
        assert self.dirichlet
        mask = self.dirichlet.mask
        values = self.dirichlet.at(time)
        for side, obstacle in self.obstacles.items():
            excess = obstacle[mask] - values if side == "lower" else values - obstacle[mask]
            for beyond in np.flatnonzero(excess > ON_THE_OBSTACLE * (1 + np.abs(values)))[:1]:
                where = format_position(self.space.positions[mask][beyond])
                raise InputError(
                    f"at {where} the Dirichlet value lies beyond the obstacle. Move one of them."
                )
            values = np.where(excess > 0, obstacle[mask], values)
        return values
