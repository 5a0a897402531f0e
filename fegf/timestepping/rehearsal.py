"""A start for Newton's method on a linear flow: the same step, taken in the flow's small Krylov space.

The full step then has only its residual to check.
"""

from dataclasses import replace

import numpy as np

from fegf.core.arrays import Array
from fegf.core.flow import Flow, Point
from fegf.errors import StepFailed
from fegf.flows.euclidean import EuclideanFlow
from fegf.nonlinear.chart import Chart, Request
from fegf.schemes import Scheme


def rehearse(flow: Flow, scheme: Scheme, point: Point, request: Request) -> Array | None:
    """The `Step.sample` of the projected step, or None if the flow has no projection."""
    projection = flow.projection(point)
    if projection is None:
        return None
    gradient, hessian = projection.gradient, projection.hessian
    small = EuclideanFlow(
        lambda y: y @ (gradient + hessian @ y / 2), lambda y: gradient + hessian @ y, lambda _: hessian
    )
    small.linear, small.degree = True, 2
    request = replace(
        request, forecast=None, last_sample=None, amplitude=0.0, energy_scale=0.0, accuracy=1e-12
    )
    try:
        step = scheme.step(Chart(small, small.evaluate(np.zeros(len(gradient)), point.time), request))
    except StepFailed:
        return None
    sample = step.point.delta / request.tau if step.sample is None else step.sample
    return flow.combine(np.atleast_2d(sample), projection.basis).reshape(*sample.shape[:-1], -1)
