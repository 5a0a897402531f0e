"""The vector space of a flow's states: its products and norms."""

from collections.abc import Sequence

import numpy as np

from fegf.core.arrays import Array, Mask
from fegf.core.reductions import Reductions


class Layout:
    """Plain Rⁿ. A finite-element field has its own mass matrix and a variation in space."""

    def __init__(self, reductions: Reductions | None = None) -> None:
        self.reductions = reductions or Reductions()

    def dot(self, vector: Array, covector: Array) -> float:
        """The pairing of an increment with a force."""
        return self.reductions.dot(vector, covector)

    def norm(self, vector: Array) -> float:
        """The L² norm."""
        return abs(self.dot(vector, vector)) ** 0.5

    def peak(self, vector: Array) -> float:
        """The largest size of an entry. Step control measures errors so."""
        return self.reductions.largest(max(vector.max(), -vector.min()))

    @property
    def parts(self) -> Sequence["Layout"]:
        """One for each field whose error is controlled on a scale of its own. They take whole states."""
        return [self]

    def peaks(self, vector: Array) -> Array:
        return np.array([part.peak(vector) for part in self.parts])

    def own(self, vector: Array) -> Array:
        """With zeros outside this part."""
        return vector

    def rescale(self, amplitudes: Sequence[float]) -> None:
        """Take note of each part's largest value so far."""

    def in_units(self, vector: Array) -> Array:
        """A vector whose `peak` is about the largest entry of this one."""
        return vector

    def any(self, flags: Mask) -> bool:
        return self.reductions.any(flags)

    def distance(self, values: Array, others: Array) -> float:
        """How far apart two states are, where they differ most."""
        return self.peak(values - others)

    def spread(self, values: Array) -> float:
        """The variation in space. The components of a vector may have different units, so it has none."""
        return 0.0

    def combine(self, weights: Array, rows: Array, offset: Array | None = None) -> Array:
        """Linear combinations of the rows, one for each row of `weights`."""
        return weights @ rows if offset is None else weights @ rows + offset

    def rough_vector(self, size: int) -> Array:
        """An increment with entries in [−1, 1] that has a part along every mode."""
        return np.random.default_rng(0).uniform(-1, 1, size)
