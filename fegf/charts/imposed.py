"""The part of a step's motion that the data prescribe, and the work that it does."""

from collections.abc import Callable

from fegf.core.arrays import Array
from fegf.core.functional import Operator
from fegf.core.legendre import TimeRule


class ImposedMotion:
    """There is none. Dirichlet values that move, and the source of a conserved flow, have subclasses."""

    does_work = False

    def reaction_work(self, delta: Array, residual: Array) -> float:
        """The work of the force that holds the Dirichlet nodes, which is the step's residual there."""
        return 0.0

    def work_slope(self, hessian: Callable[[], Operator], mu: float, theta: float) -> Array | None:
        """The derivative with respect to δ of the work, in a step with μRδ + g(v + θδ) = 0."""
        return None

    def without_supply(self, motion: Array) -> Array:
        """The flow's own part of a straight motion."""
        return motion

    def supplied_path(self, degree: int) -> Array | None:
        """The Legendre coefficients of the part of a path that a source supplies."""
        return None

    def follow_boundary(self, coefficients: Array, rule: TimeRule) -> None:
        """Make a path's coefficients follow the Dirichlet values, in place."""

    def with_path(self, delta: Array, share: float) -> Array:
        """The flow's own increment, plus what has been imposed by this share of the step."""
        return delta
