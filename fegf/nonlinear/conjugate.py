"""The conjugate ψ* of the discrete dissipation potential, over the velocities that bounds allow."""

from dataclasses import dataclass

import numpy as np

from fegf.core.arrays import EPSILON, Array, free_part
from fegf.core.flow import Metric, Point
from fegf.nonlinear.bounds import Bounds
from fegf.nonlinear.newton import Implicit

#: Enough for the value to be right to rounding.
TOLERANCE = 1e-8


@dataclass(frozen=True)
class Dual:
    """ψ*(−g), which is half the squared slope if ψ is quadratic, and the velocity that attains it."""

    value: float
    velocity: Array


def conjugate(
    metric: Metric, derivative: Array, cone: Bounds, guess: Array | None = None, tolerance: float = TOLERANCE
) -> Dual:
    """Maximise −gᵀw − ψ(w). The value's error is of second order in the velocity's."""
    flow = metric.flow
    if metric.quadratic and (metric.pointwise or not cone.obstructed):
        velocity = -metric.system(1.0, None, cone.held).solve(free_part(derivative, cone.held), tolerance)
        velocity = cone.clip(velocity)
        return Dual(-flow.dot(velocity, derivative) / 2, velocity)

    def at(velocity: Array) -> Point:
        power = flow.dot(velocity, derivative)
        return Point(velocity, 0.0, power, derivative, abs(power), delta=velocity)

    floor = 16 * EPSILON * metric.size(free_part(derivative, cone.held))
    problem = Implicit(
        at=at,
        hessian=lambda _: None,
        floor=lambda *_: floor,
        metric=metric,
        bounds=cone,
        mu=1.0,
        tau=1.0,
        accuracy=max(tolerance / 10, 1e-10),
        patience=500,
        linear=metric.quadratic,
    )
    start = np.zeros_like(derivative) if guess is None else cone.clip(free_part(guess, cone.held))
    best = problem.minimise(problem.trial(at(start)))
    return Dual(max(-best.energy - metric.potential(best.values), 0.0), best.values)
