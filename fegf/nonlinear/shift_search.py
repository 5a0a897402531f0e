"""The safeguard of the bordered Newton method: a bracketed search in μ."""

import math
from dataclasses import replace

from fegf.core.flow import Point
from fegf.errors import StepFailed
from fegf.nonlinear.bordered import Balanced, Bordered
from fegf.nonlinear.scalar import Sample, find_root

#: Newton's method takes over from the search at this imbalance, as a share of the dissipation.
NEAR = 1e-4
EXPANSIONS = 24


def search_shift(newton: Bordered, start: Point) -> Balanced:
    """Each μ, negative ones too, makes v + θδ an Euler step of length θ/μ. `start` is that for μ = 1/τ."""
    chart, theta = newton.chart, newton.theta
    inner = chart.partway(theta)
    best = newton.iterate(start, 1 / chart.tau)

    def excess(solved: Balanced) -> Sample[None]:
        # Dividing by the dissipation removes the false root δ = 0.
        return Sample(solved.mu, solved.imbalance / solved.dissipation, NEAR, None)

    def sample(mu: float) -> Sample[None]:
        nonlocal best
        problem = replace(inner.implicit(mu / theta), patience=min(chart.request.patience, 50))
        try:
            guess = problem.trial(inner.at(theta * best.point.delta))
            solved = newton.iterate(
                chart.at(problem.minimise(guess, damped=mu * chart.tau > 1).delta / theta), mu
            )
        except StepFailed:
            return Sample(mu, math.inf, 0.0, None)
        best = min(best, solved, key=lambda candidate: abs(excess(candidate).value))
        return excess(solved)

    near = far = excess(best)
    stride = math.copysign(min(2 * abs(near.value), 0.9) / chart.tau, near.value)
    for _ in range(EXPANSIONS):
        if far.is_root or (far.value < 0) != (near.value < 0):
            negative, positive = sorted((near, far), key=lambda end: end.value)
            find_root(sample, negative, positive, width=1e-10 * (abs(far.position) + 1 / chart.tau))
            break
        near, far, stride = far, sample(far.position + stride), 3 * stride
    # Past the lowest eigenvalue the root is no minimiser, but Newton's method can still reach it.
    return newton.solve(best, definite=False)
