"""A flow as one step sees it: increments δ from the last state v, with all data frozen."""

import math
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache
from typing import Any

import numpy as np

from fegf.core.arrays import EPSILON, Array, free_part
from fegf.core.flow import Feature, Flow, Metric, Point
from fegf.nonlinear.bounds import Bounds
from fegf.nonlinear.conjugate import TOLERANCE, Dual, conjugate
from fegf.nonlinear.newton import Implicit

#: Squares of anything smaller underflow.
TINY = 1e-140


@dataclass(frozen=True)
class Request:
    """What the time loop asks of one step."""

    tau: float
    #: The energy is frozen at this share of the step.
    moment: float = 1.0
    accuracy: float = 1e-10
    #: Set under step control, where giving up early is cheaper than a safeguard.
    can_shorten: bool = False
    #: The scheme's `Step.sample`, extrapolated from earlier steps.
    forecast: Array | None = None
    #: The last step's `Step.sample`.
    last_sample: Array | None = None
    #: The largest value and the largest energy of the run so far, which set the size of rounding.
    amplitude: float = 0.0
    energy_scale: float = 0.0
    #: The end of the step, if it must be met to the last bit.
    end: float | None = None

    @property
    def patience(self) -> int:
        """How many Newton iterations a solve may take."""
        return 30 if self.can_shorten else 300


@cache
def gauss_rule(count: int) -> tuple[Array, Array]:
    """Gauss-Legendre points and weights on [0, 1]."""
    points, weights = np.polynomial.legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


class Chart:
    """Everything a scheme needs for one step of length `tau`. Here the new state is v + δ."""

    def __init__(self, flow: Any, previous: Point, request: Request) -> None:
        self.flow: Flow = flow
        self.previous, self.request, self.tau = previous, request, request.tau
        self.end = previous.time + self.tau if request.end is None else request.end
        self.time = self.end if request.moment == 1 else previous.time + request.moment * self.tau
        self.accuracy = min(request.accuracy, flow.accuracy)
        self.moving = Feature.MOVING_BOUNDARY in flow.features
        moved = flow.time_dependent and self.time != previous.time
        #: The last state with the frozen energy.
        self.start: Point = flow.evaluate(previous.values, self.time) if moved else previous
        self.bounds = Bounds(
            flow.held,
            *(None if bound is None else bound - previous.values for bound in (flow.lower, flow.upper)),
        )
        self._dual: tuple[Point, float, Dual] | None = None

    @cached_property
    def metric(self) -> Metric:
        return self.flow.metric(self.previous)

    def retimed(self, tau: float, end: float | None = None) -> "Chart":
        return type(self)(self.flow, self.previous, replace(self.request, tau=tau, end=end))

    def at(self, delta: Array, time: float | None = None) -> Point:
        """The point that an increment leads to. Where δ meets a bound, u equals the obstacle."""
        flow, bounds = self.flow, self.bounds
        values = self.start.values + delta
        if flow.lower is not None:
            values = np.where(delta <= bounds.lower, flow.lower, np.maximum(values, flow.lower))
        if flow.upper is not None:
            values = np.where(delta >= bounds.upper, flow.upper, np.minimum(values, flow.upper))
        if self.moving:
            values[flow.held] = self._held_values
        point = flow.evaluate(values, self.time if time is None else time)
        point.delta = values - self.start.values
        if flow.conserves_mass:
            # Near rest, g is almost a multiple of M·1, which would magnify the rounding of the mass.
            point.delta = flow.conserve(point.delta)
        return point

    @cached_property
    def _held_values(self) -> Array:
        return self.flow.held_values(self.end)

    def partway(self, share: float) -> "Chart":
        """The same chart, with the prescribed values moved only by this share."""
        chart = Chart(self.flow, self.previous, self.request)
        if self.moving:
            chart._held_values = share * self._held_values + (1 - share) * self.start.values[self.flow.held]
        return chart

    @cached_property
    def origin(self) -> Point:
        """The point of no motion, but for the motion that is prescribed."""
        zero = np.zeros_like(self.start.values)
        return self.at(zero) if self.moving else replace(self.start, time=self.time, delta=zero)

    def guess(self) -> Point | None:
        """The point that the last steps' rates lead to."""
        rate = self.request.forecast
        if rate is None:
            return None
        point = self.at(self.flow.conserve(free_part(self.tau * rate, self.flow.held, in_place=True)))
        return point if math.isfinite(point.energy) else None

    def hessian(self, point: Point) -> Any:
        return self.flow.hessian(point)

    def change(self, point: Point) -> float:
        """φ(u) − φ(v), as the integral of gᵀδ where subtraction would lose the digits."""
        change = point.energy - self.start.energy
        scale = max(point.magnitude, self.start.magnitude, self.request.energy_scale)
        if not abs(change) < min(100 * EPSILON / self.accuracy, 1e-3) * scale:
            return change
        dot, delta = self.flow.dot, point.delta
        ends = dot(delta, self.start.derivative) + dot(delta, point.derivative)
        if self.flow.linear:
            return ends / 2

        def power(share: float) -> float:
            return dot(delta, self.flow.evaluate(self.start.values + share * delta, self.time).derivative)

        integral = (ends + 4 * power(0.5)) / 6
        if not (self.flow.degree or 5) <= 4 and abs(integral - ends / 2) > 1e-7 * abs(integral):
            integral = sum(weight * power(share) for share, weight in zip(*gauss_rule(10), strict=True))
        # Across a kink the quadrature can be worse than the subtraction.
        return integral if abs(integral - change) <= 8 * EPSILON * scale else change

    def rounding(self, point: Point) -> float:
        """How closely a balance of the energies at v and u can be met."""
        return 16 * EPSILON * max(point.magnitude, self.start.magnitude)

    def noise(self, point: Point, amplitude: float | None = None) -> float:
        """The residual that rounding alone leaves, measured by disturbing the last bits of u."""
        flow, values = self.flow, point.values
        if amplitude is None:
            amplitude = max(self.request.amplitude, largest_value(flow, values))
        wobble = free_part(np.float64(2 * EPSILON * amplitude) * _wobble(len(values)), flow.held)
        disturbed = flow.evaluate(values + wobble, point.time).derivative - point.derivative
        noise = self.metric.size(free_part(np.nan_to_num(disturbed), flow.held))
        if point.delta is not None and self.metric.quadratic:
            noise += self.metric.size(self.metric.force(wobble)) / self.tau
        return max(4 * noise, TINY)

    def floor(self, point: Point, update: Array) -> float:
        """The residual at which Newton's method may stop, once it stalls after this update.

        On a graded mesh the noise of one tiny cell can hide a real residual elsewhere. The update shows it.
        """
        amplitude = max(self.request.amplitude, largest_value(self.flow, point.values))
        negligible = max(1e-10 * amplitude, 1e-5 * largest_value(self.flow, point.delta))
        return self.noise(point) if largest_value(self.flow, update) <= negligible else 0.0

    def rough_slope(self, point: Point) -> float:
        """A cheap estimate from above of the slope."""
        active = self.bounds.active(point.delta, point.derivative)
        return self.metric.size(free_part(point.derivative, active))

    def velocity(self) -> Array:
        """u′ at v."""
        return self.dual(replace(self.previous, delta=0 * self.origin.delta)).velocity

    def slope(self) -> float:
        """The slope at v, to a few digits."""
        return math.sqrt(2 * max(self.dual(self.origin, 1e-2).value, 0.0))

    def at_rest(self) -> bool:
        """Whether v is a critical point, to rounding."""
        origin = self.origin
        if self.moving and self.flow.team.any(origin.delta):
            return False
        amplitude = largest_value(self.flow, origin.values)
        if self.rough_slope(origin) > self.noise(replace(origin, delta=None), amplitude):
            return False
        return largest_value(self.flow, self.euler_point().delta) <= max(1e-13 * amplitude, TINY)

    def clearly_moves(self, point: Point | None) -> bool:
        """Whether an increment stands well clear of rounding."""
        return point is not None and largest_value(self.flow, point.delta) > 1e-8 * self.request.amplitude

    def implicit(self, mu: float) -> Implicit:
        """The problem Dψ(μδ) + g(u) = 0."""
        return Implicit(
            at=self.at,
            hessian=self.hessian,
            floor=self.floor,
            metric=self.metric,
            bounds=self.bounds,
            mu=mu,
            tau=self.tau,
            accuracy=self.accuracy,
            patience=self.request.patience if self.metric.quadratic else 500,
            linear=self.flow.linear and self.metric.quadratic and not self.bounds.obstructed,
        )

    def euler_point(self) -> Point:
        """A minimiser of φ(u) + τψ(δ/τ) that is no higher than v."""
        problem = self.implicit(1 / self.tau)
        if (guess := self.guess()) is not None:
            trial = problem.trial(guess)
            ceiling = math.inf if self.moving else self.origin.energy + trial.slack
            if trial.value <= ceiling and (point := problem.minimise(trial)).energy <= ceiling:
                return point
        return problem.minimise(problem.trial(self.origin))

    def dual(self, point: Point, tolerance: float = TOLERANCE) -> Dual:
        """ψ*(−Dφ(u)), with the smallest subgradient at an obstacle."""
        if self._dual is None or self._dual[0] is not point or self._dual[1] > tolerance:
            cone, guess = self.bounds.cone(point.delta), point.delta / self.tau
            self._dual = point, tolerance, conjugate(self.metric, point.derivative, cone, guess, tolerance)
        return self._dual[2]

    def dual_derivative(self, point: Point) -> Array:
        """The derivative of ψ*(−Dφ(u)) with respect to δ."""
        return -self.hessian(point).times(self.dual(point, max(self.accuracy * 1e-4, 1e-13)).velocity)

    def split_dissipation(self, point: Point) -> float:
        """De Giorgi's τψ(δ/τ) + τψ*(−Dφ(u))."""
        return self.tau * (self.metric.potential(point.delta / self.tau) + self.dual(point).value)

    def boundary_work(self, delta: Array, residual: Array) -> float:
        """The work of the reaction, which is the step's residual on the Dirichlet rows."""
        return self.flow.dot(delta - free_part(delta, self.flow.held), residual) if self.moving else 0.0

    def local_error(self, point: Point, rate: Array) -> float:
        """The error of a first-order step: Euler's τ²u″/2, and the point's distance from v + τ·rate."""
        before = self.velocity() if self.request.last_sample is None else self.request.last_sample
        turn, offset = self.tau / 2 * (rate - before), point.delta - self.tau * rate
        # Euler and Gonzalez steps have no offset but rounding, which saves a product with the mass matrix.
        has_offset = largest_value(self.flow, offset) > 4 * EPSILON * largest_value(self.flow, point.delta)
        return self.flow.norm(turn) + (self.flow.norm(offset) if has_offset else 0.0)

    def mobility_lag(self, point: Point) -> Array | float:
        """What the force misses because the mobility is frozen at v."""
        if not self.flow.metric_varies:
            return 0.0
        rate = point.delta / self.tau
        return (self.flow.metric(point).force(rate) - self.metric.force(rate)) / 2


def open_chart(flow: Flow, previous: Point, request: Request) -> Chart:
    chart: Chart = (flow.chart_type or Chart)(flow, previous, request)
    return chart


def largest_value(flow: Flow, values: Array) -> float:
    return flow.team.largest(max(float(values.max()), -float(values.min())))


@lru_cache(maxsize=1)
def _wobble(count: int) -> Array:
    """Between ½ and 1½ in size, with alternating signs, so that no two neighbours move alike."""
    return (np.random.default_rng(0).uniform(0.5, 1.5, count) * (1 - 2 * (np.arange(count) % 2))).astype("f4")
