"""Turns a field's Dirichlet values and obstacles into constraints, and checks that they fit together."""

import numpy as np

from fegf.core.arrays import Array, Mask
from fegf.core.constraints import Constraints
from fegf.errors import InputError, format_position
from fegf.fem.domain import BoundaryValues, Domain, Nodal
from fegf.fem.fields import Component
from fegf.linalg.null_space import NullSpace

#: A Dirichlet value may pass an obstacle by this share, which is rounding. Tuned.
ON_THE_OBSTACLE = 1e-12


class ComponentConstraints:
    def __init__(self, domain: Domain, component: Component) -> None:
        self.space = domain.space
        self.is_conserved = component.is_conserved
        self.dirichlet: BoundaryValues | None = None
        if component.dirichlet:
            self.dirichlet = BoundaryValues(
                domain, component.dirichlet, lambda name: component.key(f"boundary.{name}.value")
            )
        self.mask = self.dirichlet.mask if self.dirichlet else None
        sides = {"lower": component.data.lower, "upper": component.data.upper}
        given = {
            side: Nodal(domain, data, component.key(f"obstacle.{side}"))
            for side, data in sides.items()
            if data is not None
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
            raise InputError(f"the obstacles cross at {where}. Keep the lower one below the upper.")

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

    def dirichlet_values(self, time: float) -> Array:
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


def joined(rows: list[Array | None], size: int, absent: object) -> Array | None:
    """One component after the other, unless none has anything."""
    if len(rows) == 1 or all(row is None for row in rows):
        return rows[0]
    return np.concatenate([np.full(size, absent) if row is None else row for row in rows])


def joint_constraints(
    parts: list[ComponentConstraints | None], null_spaces: list[NullSpace | None], size: int
) -> Constraints:
    """A static component has no part here, since its equilibrium sets its Dirichlet values."""
    prescribed = [part for part in parts if part and part.dirichlet]

    def dirichlet_values(time: float) -> Array:
        return np.concatenate([part.dirichlet_values(time) for part in prescribed])

    def remove_means(delta: Array) -> Array:
        rows = zip(null_spaces, delta.reshape(len(parts), -1), strict=True)
        return np.concatenate([space.project(row) if space else row for space, row in rows])

    def bound(side: str, absent: float) -> Array | None:
        return joined([part.obstacles.get(side) if part else None for part in parts], size, absent)

    dirichlet: Mask | None = joined([part.mask if part else None for part in parts], size, False)
    return Constraints(
        dirichlet=dirichlet,
        dirichlet_values=dirichlet_values if prescribed else None,
        lower=bound("lower", -np.inf),
        upper=bound("upper", np.inf),
        remove_mean=remove_means if any(null_spaces) else None,
        conserves_mass=any(part.is_conserved for part in parts if part),
    )
