"""Box constraints on an increment, and the active set that goes with them."""

from dataclasses import dataclass

import numpy as np

from fegf.core.arrays import Array, Mask


@dataclass(frozen=True)
class Bounds:
    """lower ≤ δ ≤ upper, with the `held` entries fixed. None stands for no constraint."""

    held: Mask | None = None
    lower: Array | None = None
    upper: Array | None = None

    @property
    def obstructed(self) -> bool:
        return self.lower is not None or self.upper is not None

    def clip(self, delta: Array) -> Array:
        return np.clip(delta, self.lower, self.upper) if self.obstructed else delta

    def touching(self, delta: Array) -> Mask:
        touching = np.zeros(len(delta), dtype=bool)
        for bound in (self.lower, self.upper):
            if bound is not None:
                touching |= delta == bound
        return touching

    def fixed(self, delta: Array) -> Mask | None:
        """The entries that are held or touch a bound."""
        return self._with_held(self.touching(delta)) if self.obstructed else self.held

    def active(self, delta: Array, residual: Array) -> Mask | None:
        """The entries that are held, or that touch a bound whose contact force has the right sign."""
        if not self.obstructed:
            return self.held
        active = np.zeros(len(delta), dtype=bool)
        if self.lower is not None:
            active |= (delta <= self.lower) & (residual >= 0)
        if self.upper is not None:
            active |= (delta >= self.upper) & (residual <= 0)
        return self._with_held(active)

    def cone(self, delta: Array) -> "Bounds":
        """The bounds on a velocity that leaves from δ."""
        return Bounds(
            self.held,
            None if self.lower is None else np.where(delta <= self.lower, 0.0, -np.inf),
            None if self.upper is None else np.where(delta >= self.upper, 0.0, np.inf),
        )

    def _with_held(self, mask: Mask) -> Mask:
        return mask if self.held is None else mask | self.held
