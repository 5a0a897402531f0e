"""Averaged gradients for GENERIC flows: δ/τ = L·DE − K·Dφ, with both gradients averaged along δ.

L and K are taken at the midpoint and projected, so that L annihilates the averaged Dφ and K the
averaged DE. Then E is kept, and φ falls by exactly τ·DφᵀK·Dφ.
"""

from typing import Any

import numpy as np

from fegf.core.arrays import EPSILON, Array
from fegf.core.flow import Feature, Flow
from fegf.errors import StepFailed
from fegf.nonlinear.chart import Chart
from fegf.nonlinear.legendre import gauss_rule
from fegf.schemes.base import Scheme, Step

MOST_POINTS = 64


class AveragedGradients(Scheme):
    name = "averaged-gradients"
    order = 2
    takes = frozenset({Feature.GENERIC})

    def refusal(self, flow: Flow) -> str | None:
        return None if Feature.GENERIC in flow.features else "a flow that is not GENERIC"

    def step(self, chart: Chart) -> Step:
        flow: Any = chart.flow
        start, tau, count = chart.start, chart.tau, 3
        delta = (
            np.zeros_like(start.values) if chart.request.forecast is None else tau * chart.request.forecast
        )
        while count <= MOST_POINTS:
            delta = flow.implicit_solve(
                lambda d, n=count: _rate(flow, start.values, d, n)[0], start.values, delta, tau, 0.5
            )
            _, production, gradients = _rate(flow, start.values, delta, count)
            point = flow.evaluate(start.values + delta, chart.time)
            point.delta = delta
            if all(
                _chain_rule_holds(
                    function(start.values), function(point.values), gradient, point.values, delta
                )
                for function, gradient in zip((flow.conserved, flow.energy), gradients, strict=True)
            ):
                return Step(point, tau * production)
            count *= 2
        raise StepFailed("the gradients could not be averaged to rounding. Check that they match E and φ")

    def local_error(self, chart: Chart, step: Step) -> float:
        """The chord's distance from the flow in the middle of the step: a quarter of Euler's error."""
        return super().local_error(chart, step) / 4


def _rate(flow: Any, start: Array, delta: Array, count: int) -> tuple[Array, float, tuple[Array, Array]]:
    """The right-hand side, the rate of dissipation, and the averaged DE and Dφ."""
    shares, weights = gauss_rule(count)
    states = start + shares[:, None] * delta
    conserved = weights @ [flow.conserved_gradient(state) for state in states]
    driving = weights @ [flow.gradient(state) for state in states]
    middle = start + delta / 2
    reversible = _without(driving, flow.poisson(middle) @ _without(driving, conserved))
    irreversible = _without(conserved, flow.onsager(middle) @ _without(conserved, driving))
    return reversible - irreversible, float(driving @ irreversible), (conserved, driving)


def _without(direction: Array, vector: Array) -> Array:
    square = direction @ direction
    return vector - direction * (direction @ vector / square) if square else vector


def _chain_rule_holds(before: float, after: float, gradient: Array, values: Array, delta: Array) -> bool:
    size = abs(before) + abs(after) + np.abs(gradient) @ (np.abs(values) + np.abs(delta))
    return bool(abs(after - before - gradient @ delta) <= 8 * EPSILON * size)
