"""Implicit Euler: Dψ(δ/τ) + g(u) = 0. It has no energy equality and serves as the baseline."""

from fegf.core.flow import Feature
from fegf.nonlinear.chart import Chart
from fegf.schemes.base import Scheme, Step


class Euler(Scheme):
    name = "euler"
    order = 1
    has_equality = False
    takes = frozenset(Feature) - {Feature.GENERIC}
    cheap_audit = True

    def step(self, chart: Chart) -> Step:
        point = chart.euler_point()
        metric = chart.metric
        force = (
            metric.momentum(point) / chart.tau if metric.quadratic else metric.force(point.delta / chart.tau)
        )
        work = chart.boundary_work(point.delta, force + point.derivative)
        return Step(point, dissipation=chart.flow.dot(point.delta, force), work=work)
