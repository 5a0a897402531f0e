"""A start for Newton's method on a linear flow: the same step, taken in the flow's small Krylov space.

The full step then has only its residual to check.
"""

from dataclasses import replace

import numpy as np

from fegf.charts.chart import Chart
from fegf.charts.request import Request
from fegf.core.arrays import Array
from fegf.core.flow import Dynamics
from fegf.core.functional import State
from fegf.core.statistics import untraced
from fegf.errors import StepFailed
from fegf.flows.euclidean import NEWTON_RTOL, EuclideanFlow
from fegf.schemes import Scheme


def predict_in_reduced_model(
    dynamics: Dynamics, scheme: Scheme, state: State, request: Request
) -> Array | None:
    """The `Step.sample` of the projected step, or None if the flow has no such model."""
    model = None if dynamics.drive.time_dependent else dynamics.dissipation.reduced_model(state)
    if model is None:
        return None
    origin = np.zeros(len(model.gradient))
    small = EuclideanFlow(
        energy=lambda y: y @ (model.gradient + model.hessian @ y / 2),
        gradient=lambda y: model.gradient + model.hessian @ y,
        hessian=lambda _: model.hessian,
    ).open(origin)
    small.functional.degree = 2
    request = replace(
        request, prediction=None, last_sample=None, amplitude=0.0, energy_scale=0.0, rtol=NEWTON_RTOL
    )
    try:
        with untraced():
            step = scheme.step(Chart(small, small.evaluate(origin, state.time), request))
    except StepFailed:
        return None
    sample = step.point.delta / request.tau if step.sample is None else step.sample
    return dynamics.layout.combine(np.atleast_2d(sample), model.basis).reshape(*sample.shape[:-1], -1)
