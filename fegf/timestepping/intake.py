"""Keeps the content of a heated body right under the schemes that stretch the clock.

A Gonzalez step is an Euler step of length 1/μ, so it takes in a source for that long and not for τ.
De Giorgi's step goes only part of the way to Euler's. Either misses a share of the intake at every
step, always with the same sign. Other errors diffuse away, but these stay in the body and add up. So
they are held to a share of the intake itself, which a bound on each step's error would not do.
"""

from fegf.core.arrays import free_part
from fegf.nonlinear.chart import Chart
from fegf.schemes import Scheme, Step
from fegf.timestepping.allowance import round_off
from fegf.timestepping.variation import Motion, Variation

#: The share of the intake that may be missed is this times tolerance^(order/error_order), which is how
#: the scheme's error over a whole run falls. For Gonzalez at the default that is 0.8 %. Tuned.
MISSED_SHARE = {1: 0.25, 0.5: 0.5}
#: Newton's method leaves this many times its tolerance, as a share of the motion. Tuned.
NEWTON_NOISE = 10


def is_at_risk(chart: Chart, scheme: Scheme) -> bool:
    flow = chart.flow
    return (
        scheme.stretches_clock
        and flow.accumulates_load
        and not flow.conserves_mass
        and chart.metric.quadratic
    )


def mean_travelled(chart: Chart, step: Step, variation: Variation) -> float:
    capacities = chart.metric.capacities
    change = chart.flow.dot(step.point.values - variation.initial, capacities) / chart.metric.capacity
    return max(variation.mean_travelled, abs(change))


def error_ratio(
    chart: Chart,
    scheme: Scheme,
    step: Step,
    motion: Motion,
    variation: Variation,
    tolerance: float,
    elapsed: float,
) -> float:
    """The missed intake over what is allowed, raised to the power of τ that the controller expects.

    All terms are changes of the mean, weighted by the capacity.
    """
    flow, metric, point = chart.flow, chart.metric, step.point
    tau = step.tau or chart.tau
    weights = free_part(flow.ones / metric.capacity, chart.bounds.fixed(point.delta))
    rise = flow.dot(weights, metric.momentum(point))
    intake = -tau * flow.dot(weights, point.derivative)
    leak = intake + tau * flow.dot(weights, chart.start.derivative)
    # An error lasts until the body has lost it again, or else for the whole run.
    forgotten = tau / (elapsed + tau) + (abs(leak / rise) if rise else 0.0)
    share = MISSED_SHARE[scheme.order] * tolerance ** (scheme.order / scheme.error_order)
    allowed = share * max(abs(rise), forgotten * mean_travelled(chart, step, variation))
    noise = NEWTON_NOISE * chart.accuracy * motion.size + round_off(chart, variation)
    return float((abs(rise - intake) / (allowed + noise)) ** (scheme.error_order / scheme.order))
