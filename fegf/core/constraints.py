"""What a state must obey: Dirichlet values, obstacles, and integrals that are kept."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fegf.core.arrays import Array, Mask, free_part
from fegf.core.equalities import Equalities


@dataclass(frozen=True)
class Constraints:
    #: The unknowns with prescribed values, and those values at a time.
    dirichlet: Mask | None = None
    dirichlet_values: Callable[[float], Array] | None = None
    lower: Array | None = None
    upper: Array | None = None
    #: Both obstacles at a time, if they move. Those above are then the first ones.
    bounds_at: Callable[[float], tuple[Array | None, Array | None]] | None = None
    equalities: Equalities | None = None
    #: Removes from an increment whatever would change a mean that the flow keeps.
    remove_mean: Callable[[Array], Array] | None = None
    #: Whether a change of that mean is infinitely far, as in the H⁻¹ metric.
    conserves_mass: bool = False

    @property
    def obstacles(self) -> dict[str, Array]:
        bounds = {"lower": self.lower, "upper": self.upper}
        return {name: bound for name, bound in bounds.items() if bound is not None}

    def at(self, time: float) -> "Constraints":
        if self.bounds_at is None:
            return self
        lower, upper = self.bounds_at(time)
        return replace(self, lower=lower, upper=upper)

    def admit(self, values: Array, time: float) -> Array:
        """The nearest state that obeys the obstacles and the Dirichlet values."""
        now = self.at(time)
        values = np.clip(values, -np.inf if now.lower is None else now.lower, now.upper)
        if self.dirichlet_values:
            values[self.dirichlet] = self.dirichlet_values(time)
        return values

    def conserve(self, delta: Array) -> Array:
        return self.remove_mean(delta) if self.remove_mean else delta

    def tangent(self, delta: Array, fixed: Mask | None = None) -> Array:
        """The part of an increment that keeps the mean, and the Dirichlet nodes or else the `fixed` ones."""
        return self.conserve(free_part(delta, self.dirichlet if fixed is None else fixed))
