"""The minimiser of De Giorgi's G. It has no equality, but G is at most its value at the Euler point."""

import math

from fegf.core.arrays import Array, free_part
from fegf.core.flow import Feature, Point
from fegf.nonlinear.chart import Chart
from fegf.nonlinear.newton import Trial
from fegf.nonlinear.quasi_newton import descend
from fegf.schemes.base import Scheme, Step


class DeGiorgiMin(Scheme):
    name = "de-giorgi-min"
    order = 1
    has_equality = False
    cheap_audit = True
    takes = frozenset(Feature) - {Feature.MOVING_BOUNDARY}
    uses_slope = True

    def step(self, chart: Chart) -> Step:
        tau, metric = chart.tau, chart.metric
        euler = chart.euler_point()
        held = chart.bounds.fixed(euler.delta)
        # G's Gauss-Newton matrix is near τ(R/τ + H)R⁻¹(R/τ + H).
        tangent = metric.linearized(euler.delta / tau)
        system = tangent.system(1 / tau, chart.hessian(euler), held)

        def precondition(_: Trial, residual: Array) -> Array:
            once = system.solve(residual, 1e-3, definite=False)
            return system.solve(free_part(tangent.force(once), held), 1e-3, definite=False) / tau

        def functional(point: Point) -> Trial:
            if not math.isfinite(point.energy):
                return Trial(point, math.inf, 0.0, held, point.derivative, math.inf, 0.0)
            force = metric.force(point.delta / tau)
            derivative = (
                point.derivative + force + tau * chart.dual_derivative(point) - chart.supply_slope(point)
            )
            dissipation = chart.split_dissipation(point)
            active = chart.bounds.active(point.delta, derivative)
            active = held if held is None or active is None else held | active
            residual = free_part(derivative, active)
            value, slack = (
                point.energy - chart.supply_work(point) + dissipation,
                chart.rounding(point) + 1e-12 * dissipation,
            )
            return Trial(
                point,
                value,
                slack,
                active,
                residual,
                metric.size(residual),
                metric.speed(point.delta / tau, force),
            )

        first = functional(euler)
        best = descend(
            chart.flow, lambda delta: functional(chart.at(delta)), precondition, first, chart.accuracy
        )
        return Step(best.point, chart.split_dissipation(best.point), sample=chart.increment(euler) / tau)
