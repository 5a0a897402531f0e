"""The chart of coupled fields, of which one has Dirichlet values that move and another a source in H⁻¹."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from fegf.charts.imposed import ImposedMotion
from fegf.charts.moving_boundary import BoundaryMotion, MovingBoundaryChart
from fegf.charts.supplied import SuppliedChart, Supply
from fegf.core.arrays import Array
from fegf.core.functional import Operator
from fegf.core.legendre import TimeRule


class MovingSuppliedChart(MovingBoundaryChart, SuppliedChart):
    @cached_property
    def imposed(self) -> ImposedMotion:
        return _Both(BoundaryMotion(self), Supply(self))


@dataclass
class _Both(ImposedMotion):
    """They act on different fields, so each does what it would alone."""

    boundary: BoundaryMotion
    supply: Supply
    does_work = True

    def reaction_work(self, delta: Array, residual: Array) -> float:
        return self.boundary.reaction_work(delta, residual)

    def work_slope(self, hessian: Callable[[], Operator], mu: float, theta: float) -> Array:
        return self.boundary.work_slope(hessian, mu, theta) + self.supply.work_slope(hessian, mu, theta)

    def without_supply(self, motion: Array) -> Array:
        return self.supply.without_supply(motion)

    def supplied_path(self, degree: int) -> Array:
        return self.supply.supplied_path(degree)

    def follow_boundary(self, coefficients: Array, rule: TimeRule) -> None:
        self.boundary.follow_boundary(coefficients, rule)

    def with_path(self, delta: Array, share: float) -> Array:
        return self.boundary.with_path(self.supply.with_path(delta, share), share)
