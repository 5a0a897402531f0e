"""The functions that are constant on each connected piece of a mesh, and the projections that remove them."""

import numpy as np

from fegf.core.arrays import Array, Mask
from fegf.linalg.algebra import Algebra


class NullSpace:
    def __init__(self, algebra: Algebra, weights: Array, grounded: Mask | None = None) -> None:
        """`weights` is M·1. A piece with a `grounded` node has no constant to remove."""
        self.algebra = algebra
        self.weights = weights
        self.inverse_measures = 1 / self._sums(weights, algebra.ones)
        if grounded is not None:
            is_grounded = self._sums(grounded.astype(float), algebra.ones) > 0
            self.inverse_measures = np.where(is_grounded, 0.0, self.inverse_measures)

    @property
    def floating(self) -> Mask:
        """The unknowns of the pieces that have a constant."""
        return np.broadcast_to(self.inverse_measures > 0, self.weights.shape)

    def _sums(self, vector: Array, weights: Array) -> Array:
        """For each unknown, the weighted sum over its piece. With one piece that is a single number."""
        if np.iscomplexobj(vector):
            return self._sums(vector.real.copy(), weights) + 1j * self._sums(vector.imag.copy(), weights)
        if self.algebra.bodies is None:
            return np.array(self.algebra.dot(vector, weights))
        return self.algebra.body_sums(vector * weights)[self.algebra.bodies]

    def project(self, vector: Array) -> Array:
        """Remove the mean."""
        return vector - self._sums(vector, self.weights) * self.inverse_measures

    def project_force(self, force: Array) -> Array:
        """Remove the part that acts on the mean."""
        return force - self._sums(force, self.algebra.ones) * self.inverse_measures * self.weights
