"""Gives a boundary its prescribed potential at once.

The potential is imposed through a very conductive contact. Mass that crosses it, and stays at the
boundary's nodes, dissipates next to nothing, so those nodes settle far faster than any step. A scheme
that does not damp such a mode would leave it ringing. So it is settled here: the energy is minimised
over the masses y of those nodes, with the increment M⁻¹y. The derivative with respect to y is the
potential's mismatch, M⁻¹g on the boundary.
"""

import math

import numpy as np

from fegf.core.arrays import EPSILON, Array, Mask
from fegf.core.functional import Functional, HasDiagonal, State
from fegf.core.krylov import cg
from fegf.core.metric import LinearSystem
from fegf.fem.layout import FieldLayout

#: A mismatch below this share of the largest driving potential is left alone. Derived: ten times
#: what the contact itself needs to carry a flux.
MISMATCH = 1e-5
#: Otherwise it is reduced to this share of that threshold. Tuned.
OVERSHOOT = 1e-3
#: So is one below this share of the prescribed potentials. Tuned.
ROUND_OFF = 1000 * EPSILON
#: For Newton's method and its conjugate gradients, whose matrix is local and well conditioned. Tuned.
MAX_ITERATIONS = 60
MASS_RTOL = 1e-12
NEWTON_RTOL = 1e-4
#: The line search ends once the slope has fallen to this share. Tuned.
FLAT_ENOUGH = 0.1
MAX_LINE_STEPS = 60


class Contacts:
    def __init__(
        self, functional: Functional, layout: FieldLayout, mass_inverse: LinearSystem, boundary: Mask
    ) -> None:
        self.functional = functional
        self.layout = layout
        self.mass_inverse = mass_inverse
        self.boundary = boundary

    def _raised(self, covector: Array) -> Array:
        return self.mass_inverse.solve(covector, MASS_RTOL, definite=False)

    def settled(self, state: State, prescribed: float) -> Array | None:
        """None if there is nothing to do, or no way. `prescribed` is the size of the potentials."""
        layout = self.layout
        potential = self._raised(state.derivative)
        threshold = MISMATCH * layout.peak(potential) + ROUND_OFF * prescribed
        if not layout.peak(potential * self.boundary) > threshold:
            return None
        for _ in range(MAX_ITERATIONS):
            mismatch = potential * self.boundary
            if layout.peak(mismatch) <= OVERSHOOT * threshold:
                break
            moved = self._along(state, self._raised(self._masses(state, mismatch)))
            if moved is None:
                break
            state = moved
            potential = self._raised(state.derivative)
        return state.values if layout.peak(potential * self.boundary) <= threshold else None

    def _masses(self, state: State, mismatch: Array) -> Array:
        """Newton's step in y. Where the energy is flat, a typical curvature stands in."""
        layout = self.layout
        hessian = self.functional.hessian(state.values, state.time)
        assert isinstance(hessian, HasDiagonal)
        weights = np.resize(layout.mass.diagonal, len(mismatch))
        typical = layout.peak(mismatch) / (layout.peak(state.values) or 1.0)
        added = np.where(hessian.diagonal > 0, 0.0, typical * weights - hessian.diagonal)
        inverse_diagonal = weights**2 / (hessian.diagonal + added)

        def apply(masses: Array) -> Array:
            increment = self._raised(masses)
            return self._raised(hessian.times(increment) + added * increment) * self.boundary

        result = cg(
            apply,
            -mismatch,
            lambda residual: inverse_diagonal * residual,
            NEWTON_RTOL,
            MAX_ITERATIONS,
            layout.dot,
        )
        is_descent = result.converged and layout.dot(result.solution, mismatch) < 0
        return result.solution if is_descent else -inverse_diagonal * mismatch

    def _along(self, state: State, direction: Array) -> State | None:
        """Double or bisect the step until the energy is about flat along it."""
        layout = self.layout
        first_slope = layout.dot(direction, state.derivative)
        short = 0.0
        length = 1.0
        long = math.inf
        for _ in range(MAX_LINE_STEPS):
            trial = self.functional.evaluate(state.values + length * direction, state.time)
            slope = layout.dot(direction, trial.derivative) if math.isfinite(trial.energy) else math.inf
            if abs(slope) <= -FLAT_ENOUGH * first_slope:
                return trial
            if slope < 0:
                short = length
            else:
                long = length
            length = min(2 * length, (short + long) / 2)
        return None
