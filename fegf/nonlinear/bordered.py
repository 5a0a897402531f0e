"""Newton's method for μRδ + g(v + θδ) = 0, bordered by the energy equality, in δ and μ."""

import math
from dataclasses import dataclass
from typing import Any

from fegf.core.arrays import EPSILON, Array, Mask, free_part
from fegf.core.flow import Feature, Point, System
from fegf.errors import StepFailed
from fegf.nonlinear.chart import Chart, largest_value
from fegf.nonlinear.newton import FAST_CONTRACTION, STALL, forcing

ITERATIONS = 30


@dataclass(frozen=True)
class Balanced:
    """An iterate, with the residuals of both equations."""

    point: Point
    #: Where the derivative is taken: v + θδ.
    probe: Point
    mu: float
    momentum: Array
    dissipation: float
    work: float
    imbalance: float
    active: Mask | None
    residual: Array
    size: float


class Bordered:
    """Solves one step. The rank-one terms of the discrete gradient never enter a matrix."""

    def __init__(self, chart: Chart, theta: float) -> None:
        self.chart, self.theta = chart, theta
        self.dot = chart.flow.dot

    def iterate(self, point: Point, mu: float | None = None) -> Balanced:
        """Evaluate both equations, by default with the μ that the discrete gradient gives."""
        chart, delta = self.chart, point.delta
        probe = point
        if self.theta != 1:
            probe = chart.flow.evaluate(chart.start.values + self.theta * chart.increment(point), chart.time)
        momentum = chart.metric.momentum(point)
        dissipation = self.dot(delta, momentum) / chart.tau
        loss = chart.change(point) + dissipation
        if mu is None:
            moved = free_part(delta, chart.bounds.touching(delta)) if chart.bounds.obstructed else delta
            inertia = self.dot(moved, momentum)
            if not inertia > 0:
                raise StepFailed("no node is free to move")
            mu = (loss - self.dot(moved, probe.derivative)) / inertia
        residual = mu * momentum
        residual += probe.derivative
        work = chart.boundary_work(delta, residual)
        active = chart.bounds.active(delta, residual)
        residual = free_part(residual, active, in_place=True)
        size = chart.metric.size(residual)
        if not (math.isfinite(size + loss) and dissipation > 0):
            raise StepFailed("the energy or its derivative is not finite")
        return Balanced(point, probe, mu, momentum, dissipation, work, loss - work, active, residual, size)

    def solve(self, now: Balanced, lowest: float = -math.inf, definite: bool = True) -> Balanced:
        """Iterate from a good start. Give up early, or when μ falls to `lowest`."""
        chart, flow = self.chart, self.chart.flow
        system: System | None = None
        hessian, noise, exact_border, setbacks = None, 0.0, abs(now.mu * chart.tau - 1) > 0.25, 0
        exact_border |= Feature.SUPPLY in flow.features
        for _ in range(ITERATIONS):
            if now.mu <= lowest or setbacks > 3:
                break
            reference = math.sqrt(now.dissipation / chart.tau)
            aligned = now.size <= max(chart.accuracy * reference, noise)
            if aligned and abs(now.imbalance) <= self._allowance(now, noise):
                return now
            update, border = None, None
            if not aligned or chart.has_imposed_motion:
                flow.counters["newton_iterations"] += 1
                hessian = chart.hessian(now.probe) if hessian is None else hessian
                system = system or chart.metric.system(now.mu / self.theta, hessian, now.active)
            if system is not None and not aligned:
                linear = flow.linear and not chart.bounds.obstructed
                tolerance = forcing(now.size, reference, chart.accuracy, linear and not exact_border)
                update = system.solve(now.residual, tolerance, definite) * (-1 / self.theta)
            if system is not None and exact_border and (chart.has_imposed_motion or not aligned):
                border = system.solve(free_part(now.momentum, now.active), 1e-2, definite) / self.theta
            before, now = now, self._advance(now, update, border, hessian)
            if aligned:
                if abs(now.imbalance) > STALL * abs(before.imbalance):
                    # The rounding of u can exceed that of the energy, near a zero of the energy.
                    rounding = chart.noise(before.point) * reference * chart.tau
                    if abs(before.imbalance) <= 1e-6 * before.dissipation + rounding:
                        return before
                    setbacks += 1
                continue
            # While nodes make or lose contact, slow progress is no fault of the matrix.
            settling = chart.bounds.obstructed and flow.team.any(now.active != before.active)
            slow = now.size > (STALL if settling else FAST_CONTRACTION) * before.size
            system, hessian = None if slow or settling else system, None if slow else hessian
            exact_border |= slow and (not settling or setbacks > 0)
            if now.size > STALL * before.size:
                noise = self._floor(before, now)
                setbacks += now.size > max(before.size, noise)
        raise StepFailed("Newton's method did not converge")

    def within_rounding(self, point: Point) -> Balanced:
        """Near rest no μ may be better than 1/τ, which then meets the equality to the run's rounding."""
        chart = self.chart
        solved = self.iterate(point, 1 / chart.tau)
        rounding = max(chart.rounding(point), 16 * EPSILON * chart.request.energy_scale)
        if (
            abs(solved.imbalance) > rounding
            or largest_value(chart.flow, point.delta) > 1e-7 * chart.request.amplitude
        ):
            raise StepFailed("no step of this length meets the energy equality")
        return solved

    def _floor(self, before: Balanced, now: Balanced) -> float:
        return self.chart.floor(now.point, now.point.delta - before.point.delta)

    def _allowance(self, now: Balanced, noise: float) -> float:
        """The imbalance must be rounding beside the energy, and small beside the dissipation."""
        chart = self.chart
        relative = chart.accuracy * now.dissipation + noise * math.sqrt(now.dissipation * chart.tau)
        return min(2 * chart.rounding(now.point) + 16 * EPSILON * abs(now.work), relative)

    def _advance(self, now: Balanced, update: Array | None, border: Array | None, hessian: Any) -> Balanced:
        """Add the update, and move μ and δ along `border` = −dδ/dμ to meet the equality."""
        chart, delta = self.chart, now.point.delta
        if border is None:
            # Exact if δ is an eigenvector. Then closing the equality only rescales δ.
            bending = self.dot(delta, now.point.derivative) - self.dot(delta, chart.start.derivative)
            stiffness = now.mu + self.theta * bending / (now.dissipation * chart.tau)
            border = free_part(delta / max(stiffness, 0.1 / chart.tau), now.active, in_place=True)
        slope, rate = (2 / chart.tau) * now.momentum, 0.0
        slope += now.point.derivative
        if chart.has_imposed_motion:
            slope -= chart.imposed_slope(hessian, now.mu, self.theta)
            rate = chart.boundary_work(delta, now.momentum)
        rate += self.dot(border, slope)
        if not abs(rate) > 0:
            raise StepFailed("no node is free to move")
        change = (now.imbalance + (0.0 if update is None else self.dot(update, slope))) / rate
        move = border * -change
        if update is not None:
            move += update
            if (
                self.theta == 1
                and not chart.has_imposed_motion
                and now.size**2 < 1e-4 * now.dissipation / chart.tau
            ):
                # The imbalance's second-order term, from what the solve implies, saves one more iteration.
                bend = self.dot(change * border - move, now.residual) + change**2 * self.dot(
                    border, now.momentum
                )
                inertia = (1 / chart.tau - now.mu / 2) * self.dot(move, chart.metric.force(move))
                extra = (bend / 2 + inertia) / rate
                move -= extra * border
                change += extra
        return self.iterate(chart.moved(now.point, move), now.mu + change)
