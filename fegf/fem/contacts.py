"""Gives a boundary its prescribed potential at once.

The potential is imposed through a very conductive contact. Mass that crosses it, and stays at the
boundary's nodes, dissipates next to nothing, so those nodes settle far faster than any step. A scheme
that does not damp such a mode would leave it ringing. So it is settled here: the energy is minimised
over the masses y of those nodes, with the increment M⁻¹y. The derivative with respect to y is the
potential's mismatch, M⁻¹g on the boundary.
"""

import math
from collections import Counter

import numpy as np

from fegf.core.arrays import EPSILON, Array, Mask
from fegf.core.flow import Flow, Point, System
from fegf.errors import StepFailed
from fegf.linalg.algebra import Matrix
from fegf.linalg.krylov import conjugate_gradients

#: A mismatch below this share of the largest driving potential is left alone. Derived: ten times
#: what the contact itself needs to carry a flux.
MISMATCH = 1e-5
#: Otherwise it is reduced to this share of that threshold. Tuned.
OVERSHOOT = 1e-3
MAX_ITERATIONS = 60
MASS_RTOL = 1e-12
NEWTON_RTOL = 1e-4
#: The line search ends once the slope has fallen to this share. Tuned.
FLAT_ENOUGH = 0.1
MAX_LINE_STEPS = 60


class Contacts:
    def __init__(self, flow: Flow, boundary: Mask, mass: Matrix, mass_inverse: System) -> None:
        self.flow = flow
        self.boundary = boundary
        self.mass = mass
        self.mass_inverse = mass_inverse

    def _raised(self, covector: Array) -> Array:
        return self.mass_inverse.solve(covector, MASS_RTOL, definite=False)

    def settled(self, point: Point, prescribed: float) -> Array | None:
        """None if there is nothing to do, or no way. `prescribed` is the size of the potentials."""
        flow = self.flow
        potential = self._raised(point.derivative)
        threshold = MISMATCH * flow.peak(potential) + 1000 * EPSILON * prescribed
        if not flow.peak(potential * self.boundary) > threshold:
            return None
        for _ in range(MAX_ITERATIONS):
            mismatch = potential * self.boundary
            if flow.peak(mismatch) <= OVERSHOOT * threshold:
                break
            moved = self._along(point, self._raised(self._masses(point, mismatch)))
            if moved is None:
                break
            point = moved
            potential = self._raised(point.derivative)
        return point.values if flow.peak(potential * self.boundary) <= threshold else None

    def _masses(self, point: Point, mismatch: Array) -> Array:
        """Newton's step in y. Where the energy is flat, as in a mushy zone, a typical curvature stands in."""
        flow, hessian = self.flow, self.flow.hessian(point)
        assert isinstance(hessian, Matrix)
        weights = self.mass.diagonal
        typical = flow.peak(mismatch) / (flow.peak(point.values) or 1.0)
        added = np.where(hessian.diagonal > 0, 0.0, typical * weights - hessian.diagonal)
        inverse_diagonal = weights**2 / (hessian.diagonal + added)

        def apply(masses: Array) -> Array:
            increment = self._raised(masses)
            return self._raised(hessian.times(increment) + added * increment) * self.boundary

        try:
            masses = conjugate_gradients(
                apply,
                lambda r: inverse_diagonal * r,
                -mismatch,
                NEWTON_RTOL,
                True,
                MAX_ITERATIONS,
                Counter(),
                flow.dot,
            )
        except StepFailed:
            masses = None
        return -inverse_diagonal * mismatch if masses is None else masses

    def _along(self, point: Point, direction: Array) -> Point | None:
        """Double or bisect the step until the energy is about flat along it."""
        flow = self.flow
        first_slope = flow.dot(direction, point.derivative)
        short, length, long = 0.0, 1.0, math.inf
        for _ in range(MAX_LINE_STEPS):
            trial = flow.evaluate(point.values + length * direction, point.time)
            slope = flow.dot(direction, trial.derivative) if math.isfinite(trial.energy) else math.inf
            if abs(slope) <= -FLAT_ENOUGH * first_slope:
                return trial
            if slope < 0:
                short = length
            else:
                long = length
            length = min(2 * length, (short + long) / 2)
        return None
