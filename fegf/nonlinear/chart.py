"""A flow as one step sees it: increments δ from the last state v, with all data frozen."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from fegf.core.arrays import EPSILON, Array, free_part
from fegf.core.flow import Feature, Flow, Metric, Operator, Point
from fegf.nonlinear.bounds import Bounds
from fegf.nonlinear.conjugate import TOLERANCE, Dual, conjugate
from fegf.nonlinear.legendre import TimeRule, gauss_rule, time_rule
from fegf.nonlinear.newton import Implicit
from fegf.nonlinear.stability import Linearization

#: Squares of anything smaller underflow.
TINY = 1e-140
#: Gauss points for the integral of a source over a step. Derived: one more than order 6 needs.
SUPPLY_POINTS = 4
SIMPSON = (1 / 6, 2 / 3, 1 / 6)
#: For a linear solve that only estimates an error. Tuned.
ESTIMATE_RTOL = 0.02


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
    #: The switches of the data inside a fixed step, each as the times just before and after it.
    switches: Sequence[Sequence[float]] = ()
    #: The state at which the mobility is frozen, if not the last one.
    mobility_state: Array | None = None
    #: Whether the scheme's balance has the slope in it, which asks more of potentials and sources.
    uses_slope: bool = False

    @property
    def patience(self) -> int:
        """How many Newton iterations a solve may take."""
        return 30 if self.can_shorten else 300


class Chart:
    """Everything a scheme needs for one step of length `tau`. Here the new state is v + δ."""

    #: Whether part of the motion is prescribed, and so does work.
    has_imposed_motion = False

    def __init__(self, flow: Any, previous: Point, request: Request) -> None:
        self.flow: Flow = flow
        self.previous, self.request, self.tau = previous, request, request.tau
        self.end = previous.time + self.tau if request.end is None else request.end
        self.time = self.end if request.moment == 1 else previous.time + request.moment * self.tau
        self.accuracy = min(request.accuracy, flow.accuracy)
        self.moving = Feature.MOVING_BOUNDARY in flow.features
        self.has_imposed_motion |= self.moving
        moved = flow.time_dependent and self.time != previous.time
        #: The last state with the frozen energy.
        self.start: Point = flow.evaluate(previous.values, self.time) if moved else previous
        if moved and request.moment == 1 and (request.uses_slope or request.can_shorten):
            self.start = self._with_settled_contacts()
        self.bounds = Bounds(
            flow.held,
            *(None if bound is None else bound - previous.values for bound in (flow.lower, flow.upper)),
        )
        self._dual: tuple[Point, float, Dual] | None = None

    @cached_property
    def metric(self) -> Metric:
        state = self.request.mobility_state
        return self.flow.metric(self.previous.values if state is None else state)

    def _with_settled_contacts(self) -> Point:
        """A potential that has moved would dominate the slope and the first μ, however short the step."""
        flow, start = self.flow, self.start
        settled = flow.settle_contacts(start)
        return start if settled is None else flow.evaluate(settled, self.time)

    def time_rule(self, degree: int, count: int) -> TimeRule:
        """Gauss points on each piece of the step between the switches of the data."""
        cuts = tuple((after - self.previous.time) / self.tau for _, after in self.request.switches)
        return time_rule(degree, count, cuts)

    def supply_moments(self, degree: int) -> Array:
        """∫ Pⱼ f dt over the step for j < degree, where f is the source of a conserved flow."""
        rule = self.time_rule(degree, SUPPLY_POINTS)
        return self.flow.supply(self.previous.time + self.tau * rule.points, self.tau * rule.tests[:-1])

    def supply_work(self, point: Point) -> float:
        """The work of a source that moves the state along with the scheme."""
        return 0.0

    def supply_slope(self, point: Point) -> Array | float:
        """The derivative of that work with respect to δ."""
        return 0.0

    def increment(self, point: Point) -> Array:
        """The whole motion of the step, with the part that is prescribed."""
        return point.delta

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

    def moved(self, point: Point, move: Array) -> Point:
        """The point whose increment is larger by `move`."""
        return self.at(point.delta + move)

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

    @property
    def unmoved(self) -> Point:
        """The admissible point that is nearest to v."""
        return self.origin

    @property
    def first_iterate(self) -> Point:
        """Where Newton's method starts without a guess."""
        return self.origin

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

    def resolution(self, point: Point) -> float:
        """How much the last bits of u change the energy. On a large background that exceeds `rounding`."""
        forces = np.abs(point.derivative) + np.abs(self.start.derivative)
        return EPSILON * self.flow.dot(np.abs(point.values), forces)

    def noise(self, point: Point, amplitude: float | None = None) -> float:
        """The residual that rounding alone leaves, measured by disturbing the last bits of u."""
        flow, values = self.flow, point.values
        if amplitude is None:
            amplitude = max(self.request.amplitude, largest_value(flow, values))
        wobble = free_part(np.float64(2 * EPSILON * amplitude) * _wobble(len(values)), flow.held)
        disturbed = flow.evaluate(values + wobble, point.time).derivative - point.derivative
        # A large derivative has its own rounding, which a disturbance of u may be too small to stir.
        disturbed += np.float64(EPSILON) * _wobble(len(values)) * point.derivative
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
        return self.dual(replace(self.previous, delta=np.zeros_like(self.previous.derivative))).velocity

    def decay(self, point: Point, dissipation: float) -> float:
        """λτ for the Rayleigh quotient λ = δᵀHδ/‖δ‖². The dissipation stands in for ‖δ‖²/τ."""
        if not dissipation > 0:
            return 0.0
        start = self.start
        if self.flow.time_dependent and start.time != point.time:
            start = self.flow.evaluate(start.values, point.time)
        return self.flow.dot(self.increment(point), point.derivative - start.derivative) / dissipation

    def linearization(self, point: Point) -> Linearization:
        metric = self.metric.linearized(point.delta / self.tau)
        fixed = self.bounds.active(point.delta, point.derivative)
        return Linearization(metric, self.hessian(point), fixed, self.flow.probe(len(point.delta)))

    def hides_growth(self, point: Point, rate: float) -> bool:
        """Whether the motion at this point has a part that grows faster than `rate`."""
        return self.linearization(point).excites_growth(point.derivative, rate)

    def rests_within(self, distance: float, horizon: float) -> bool:
        """Whether v is stable, and no node has further than `distance` to go within the horizon."""
        force = 0 * self.origin.derivative if self.at_rest() else self.origin.derivative
        return self.linearization(self.origin).rests_within(force, distance, horizon, self.tau)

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
            ceiling = math.inf if self.has_imposed_motion else self.origin.energy + trial.slack
            if trial.value <= ceiling and (point := problem.minimise(trial)).energy <= ceiling:
                return point
        return problem.minimise(problem.trial(self.first_iterate))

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

    def imposed_slope(self, hessian: Operator, mu: float, theta: float) -> Array:
        """The derivative with respect to δ of the work of the prescribed motion."""
        imposed = self.origin.delta
        return mu * self.metric.force(imposed) + theta * hessian.times(imposed)

    def local_error(self, point: Point, rate: Array) -> float:
        """The error of a first-order step: Euler's τ²u″/2, and the point's distance from v + τ·rate."""
        before = self.velocity() if self.request.last_sample is None else self.request.last_sample
        # A node that has landed on an obstacle is exactly where it belongs, however its rate has turned.
        turn = free_part(self.tau / 2 * (rate - before), self.bounds.fixed(point.delta), in_place=True)
        return self.flow.peak(turn) + self.flow.peak(self.increment(point) - self.tau * rate)

    def mobility_lag(self, states: Sequence[Array], rates: Sequence[Array]) -> Array:
        """What the force misses because the mobility is frozen, by Simpson's rule over the step.

        `states` and `rates` are those at its start, in its middle and at its end.
        """
        others = map(self.flow.metric, states)
        return self.metric.lag(list(zip(others, rates, SIMPSON, strict=True)))

    def lag_error(self, point: Point) -> float:
        """The error that the frozen mobility leaves in a straight step, damped as the step damps it."""
        if not self.flow.metric_varies:
            return 0.0
        start, rate = self.previous.values, point.delta / self.tau
        lag = self.mobility_lag([start, (start + point.values) / 2, point.values], [rate] * 3)
        fixed = self.bounds.fixed(point.delta)
        system = self.metric.linearized(rate).system(1 / self.tau, self.hessian(point), fixed)
        return self.flow.peak(system.solve(free_part(lag, fixed), ESTIMATE_RTOL, definite=False))


def open_chart(flow: Flow, previous: Point, request: Request) -> Chart:
    from fegf.nonlinear.supplied import SlopeSuppliedChart, SuppliedChart

    if Feature.SUPPLY in flow.features:
        return (SlopeSuppliedChart if request.uses_slope else SuppliedChart)(flow, previous, request)
    chart: Chart = (flow.chart_type or Chart)(flow, previous, request)
    return chart


def largest_value(flow: Flow, values: Array) -> float:
    return flow.peak(values)


@lru_cache(maxsize=1)
def _wobble(count: int) -> Array:
    """Between ½ and 1½ in size, with alternating signs, so that no two neighbours move alike."""
    return (np.random.default_rng(0).uniform(0.5, 1.5, count) * (1 - 2 * (np.arange(count) % 2))).astype("f4")
