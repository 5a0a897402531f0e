"""The chart of a conserved flow with a source, u′ = div(m∇Dφ) + f.

Over a step the source supplies σ = ∫f dt, and the flow moves mass about by η. So u = v + σ + η, and a
scheme's increment `delta` is η: only that has a norm, and dissipates. With g taken at the midpoint, the
energy changes by the source's work gᵀσ and by the part gᵀη that the scheme balances. The midpoint rule
leaves a remainder of third order, which the two share in proportion to ‖σ‖² and ‖η‖².
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from fegf.core.arrays import EPSILON, Array
from fegf.core.flow import Operator, Point
from fegf.nonlinear.chart import Chart, largest_value


class SuppliedChart(Chart):
    has_imposed_motion = True
    #: The share of the step's supply that `at` adds.
    share = 1.0

    @cached_property
    def supply(self) -> Array:
        return self.share * self.supply_moments(1)[0]

    def at(self, delta: Array, time: float | None = None) -> Point:
        return self._point(self.start.values + (self.supply + delta), self.time if time is None else time)

    def moved(self, point: Point, move: Array) -> Point:
        """Under a steady flux σ and η nearly cancel, and their sum has fewer digits than u."""
        return self._point(point.values + move, self.time)

    def _point(self, values: Array, time: float) -> Point:
        point = self.flow.evaluate(values, time)
        point.delta = self.flow.conserve(values - self.start.values - self.supply)
        return point

    def increment(self, point: Point) -> Array:
        return point.values - self.start.values

    def partway(self, share: float) -> Chart:
        chart = SuppliedChart(self.flow, self.previous, self.request)
        chart.share = share
        return chart

    @cached_property
    def origin(self) -> Point:
        return self.at(np.zeros_like(self.supply))

    @cached_property
    def unmoved(self) -> Point:
        return self.at(self.flow.conserve(-self.supply))

    @cached_property
    def first_iterate(self) -> Point:
        """What a boundary supplies in a long step is a spike, at which the energy may not be defined."""
        problem = self.implicit(1 / self.tau)
        return min(self.origin, self.unmoved, key=lambda point: problem.trial(point).value)

    def guess(self) -> Point | None:
        if self.request.forecast is None:
            return None
        point = self.at(self.flow.conserve(self.tau * self.request.forecast - self.supply))
        return point if np.isfinite(point.energy) else None

    def change(self, point: Point) -> float:
        return self._share_of_change(point, point.delta, self.supply)

    def supply_work(self, point: Point) -> float:
        return self._share_of_change(point, self.supply, point.delta)

    def _share_of_change(self, point: Point, part: Array, other: Array) -> float:
        flow, increment = self.flow, self.increment(point)
        middle = flow.evaluate(self.start.values + increment / 2, self.time).derivative
        product = flow.dot(part, middle)
        square = flow.norm(part) ** 2
        if flow.linear or not square:
            return product
        remainder = super().change(replace(point, delta=increment)) - flow.dot(increment, middle)
        return product + remainder * square / (square + flow.norm(other) ** 2)

    def imposed_slope(self, hessian: Operator, mu: float, theta: float) -> Array:
        return hessian.times(self.supply) / 2

    def noise(self, point: Point, amplitude: float | None = None) -> float:
        if amplitude is None:
            amplitude = max(self.request.amplitude, largest_value(self.flow, point.values))
        return super().noise(point, max(amplitude, largest_value(self.flow, self.supply)))

    def velocity(self) -> Array:
        return super().velocity() + self.flow.supply(np.array([self.previous.time]), np.ones((1, 1)))[0]

    def decay(self, point: Point, dissipation: float) -> float:
        """A steady flux dissipates without any motion, so the increment's own norm is needed."""
        return super().decay(point, 2 * self.metric.potential(self.increment(point)) / self.tau)

    def rounding(self, point: Point) -> float:
        work = self.flow.dot(np.abs(self.supply), np.abs(point.derivative))
        return max(super().rounding(point), EPSILON * work)

    def rests_within(self, distance: float, horizon: float) -> bool:
        rate = self.supply / self.tau
        net_gain = largest_value(self.flow, rate - self.flow.conserve(rate)) * horizon
        here = replace(self.previous, delta=np.zeros_like(rate))
        force = here.derivative - self.metric.force(rate)
        return net_gain <= distance and self.linearization(here).rests_within(
            force, distance, horizon, self.tau
        )


class SlopeSuppliedChart(SuppliedChart):
    """For De Giorgi's G, which takes the slope at u. With the work g(u)ᵀσ taken there too, G is negative
    at the Euler point of a convex energy, as it is without a source.
    """

    def change(self, point: Point) -> float:
        return Chart.change(self, replace(point, delta=self.increment(point))) - self.supply_work(point)

    def supply_work(self, point: Point) -> float:
        return self.flow.dot(self.supply, point.derivative)

    def supply_slope(self, point: Point) -> Array:
        return self.hessian(point).times(self.supply)
