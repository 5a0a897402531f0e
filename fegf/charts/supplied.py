"""The chart of a conserved flow with a source, u′ = div(m∇Dφ) + f.

Over a step the source supplies σ = ∫f dt, and the flow moves mass about by η. So u = v + σ + η, and a
scheme's increment `delta` is η: only that has a norm, and dissipates. With g taken at the midpoint, the
energy changes by the source's work gᵀσ and by the part gᵀη that the scheme balances. The midpoint rule
leaves a remainder of third order, which the two share in proportion to ‖σ‖² and ‖η‖².
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fegf.charts.chart import Chart
from fegf.charts.imposed import ImposedMotion
from fegf.charts.quadrature import rule_between_switches
from fegf.charts.round_off import RoundOff
from fegf.core.arrays import EPSILON, Array
from fegf.core.functional import Operator, Point, State

#: Gauss points for the integral of a source over a step. Derived: one more than order 6 needs.
SUPPLY_POINTS = 4


class SuppliedChart(Chart):
    #: The share of the step's supply that `at` adds.
    share = 1.0

    @cached_property
    def supply(self) -> Array:
        return self.share * self.supply_moments(1)[0]

    def supply_moments(self, degree: int) -> Array:
        """∫ Pⱼ f dt over the step, for j < degree."""
        rule = rule_between_switches(self, degree, SUPPLY_POINTS)
        return self.dynamics.drive.supply(
            self.previous.time + self.tau * rule.points, self.tau * rule.tests[:-1]
        )

    @cached_property
    def two_supply_moments(self) -> Array:
        return self.supply_moments(2)

    def _imposed_motions(self) -> list[ImposedMotion]:
        return [*super()._imposed_motions(), Supply(self)]

    @cached_property
    def round_off(self) -> RoundOff:
        return _SuppliedRoundOff(self.dynamics, self.request, self.start, self.metric, self.supply)

    def moved(self, point: Point, move: Array) -> Point:
        """Under a steady flux σ and η nearly cancel, and their sum has fewer digits than u."""
        return self._point(self.feasible.within_bounds(point.values + move))

    def motion(self, point: Point) -> Array:
        return point.values - self.start.values

    def partway(self, share: float) -> Chart:
        chart = self.with_request(self.request)
        chart.share = share
        return chart

    @cached_property
    def origin(self) -> Point:
        return self.at(self.start.delta)

    @cached_property
    def unmoved(self) -> Point:
        return self.at(self.dynamics.constraints.conserve(-self.supply))

    @cached_property
    def first_iterate(self) -> Point:
        """What a boundary supplies in a long step is a spike, at which the energy may not be defined."""
        problem = self.implicit(1 / self.tau)
        return min(self.origin, self.unmoved, key=lambda point: problem.trial(point).value)

    def change(self, point: Point) -> float:
        return self._share_of_change(point, point.delta, self.supply)

    def supply_work(self, point: Point) -> float:
        return self._share_of_change(point, self.supply, point.delta)

    def _share_of_change(self, point: Point, part: Array, other: Array) -> float:
        layout = self.layout
        motion = self.motion(point)
        middle = self.dynamics.evaluate(self.start.values + motion / 2, self.time).derivative
        product = layout.dot(part, middle)
        square = layout.norm(part) ** 2
        if self.dynamics.functional.is_quadratic or not square:
            return product
        remainder = super().change(point) - layout.dot(motion, middle)
        return product + remainder * square / (square + layout.norm(other) ** 2)

    def velocity(self) -> Array:
        source = self.dynamics.drive.supply(np.array([self.previous.time]), np.ones((1, 1)))[0]
        return super().velocity() + source


class SlopeSuppliedChart(SuppliedChart):
    """For De Giorgi's G, which takes the slope at u. With the work g(u)ᵀσ taken there too, G is negative
    at the Euler point of a convex energy, as it is without a source.
    """

    def change(self, point: Point) -> float:
        return Chart.change(self, point) - self.supply_work(point)

    def supply_work(self, point: Point) -> float:
        return self.layout.dot(self.supply, point.derivative)


@dataclass
class Supply(ImposedMotion):
    chart: SuppliedChart
    does_work = True

    def work_slope(self, hessian: Callable[[], Operator], mu: float, theta: float) -> Array:
        """The work takes g at u, or at the midpoint, which moves half as far."""
        slope = hessian().times(self.chart.supply)
        return slope if self.chart.request.uses_slope else slope / 2

    def without_supply(self, motion: Array) -> Array:
        return motion - self.chart.supply

    def supplied_path(self, degree: int) -> Array:
        return self.chart.supply_moments(degree)

    def with_path(self, delta: Array, share: float) -> Array:
        """Along a parabola. These are the integrals of the first two Legendre polynomials."""
        weights = np.array([[share, np.sqrt(3) * share * (share - 1)]])
        return self.chart.layout.combine(weights, self.chart.two_supply_moments, delta)[0]


@dataclass
class _SuppliedRoundOff(RoundOff):
    """In a long step the supply is far larger than the state, and sets the rounding."""

    supply: Array

    def of_energy(self, point: State) -> float:
        work = self.dynamics.layout.dot(np.abs(self.supply), np.abs(point.derivative))
        return max(super().of_energy(point), EPSILON * work)

    def amplitude(self, point: State) -> float:
        return max(super().amplitude(point), self.dynamics.layout.peak(self.supply))
