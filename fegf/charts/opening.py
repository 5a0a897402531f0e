"""Chooses the kind of chart for a flow. Nothing else tests for moving boundaries or sources."""

from functools import singledispatch

from fegf.charts.chart import Chart
from fegf.charts.moving_and_supplied import MovingSuppliedChart
from fegf.charts.moving_boundary import MovingBoundaryChart
from fegf.charts.request import Request
from fegf.charts.supplied import SlopeSuppliedChart, SuppliedChart
from fegf.core.flow import Dynamics, Feature
from fegf.core.functional import State


@singledispatch
def open_chart(dynamics: Dynamics, previous: State, request: Request) -> Chart:
    """A flow whose steps are no sums v + δ registers its own chart, for its own kind of dynamics."""
    if dynamics.features >= {Feature.MOVING_BOUNDARY, Feature.SUPPLY}:
        return MovingSuppliedChart(dynamics, previous, request)
    if Feature.MOVING_BOUNDARY in dynamics.features:
        return MovingBoundaryChart(dynamics, previous, request)
    if Feature.SUPPLY in dynamics.features:
        return (SlopeSuppliedChart if request.uses_slope else SuppliedChart)(dynamics, previous, request)
    return Chart(dynamics, previous, request)
