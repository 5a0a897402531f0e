"""Chooses the kind of chart for a flow. Nothing else tests for moving boundaries, sources or kinks."""

from functools import cache, singledispatch

from fegf.charts.chart import Chart
from fegf.charts.halving import HalvingChart
from fegf.charts.kinked import KinkedChart
from fegf.charts.moving_boundary import MovingBoundaryChart
from fegf.charts.moving_obstacle import MovingObstacleChart
from fegf.charts.request import Request
from fegf.charts.restricted import RestrictedChart
from fegf.charts.supplied import SlopeSuppliedChart, SuppliedChart
from fegf.core.flow import Dynamics, Feature
from fegf.core.functional import State


@singledispatch
def open_chart(dynamics: Dynamics, previous: State, request: Request) -> Chart:
    """A flow whose steps are no sums v + δ registers its own chart, for its own kind of dynamics."""
    features = dynamics.features
    holds_back_supply = features >= {Feature.SUPPLY, Feature.CONSERVED_OBSTACLE}
    needs = {
        HalvingChart: dynamics.has_jumping_rates,
        KinkedChart: Feature.KINK in features,
        MovingObstacleChart: Feature.MOVING_OBSTACLE in features or holds_back_supply,
        RestrictedChart: dynamics.constraints.equalities is not None,
        MovingBoundaryChart: Feature.MOVING_BOUNDARY in features,
        SlopeSuppliedChart if request.uses_slope else SuppliedChart: Feature.SUPPLY in features,
    }
    return _combined(tuple(kind for kind, is_needed in needs.items() if is_needed))(
        dynamics, previous, request
    )


@cache
def _combined(kinds: tuple[type[Chart], ...]) -> type[Chart]:
    """Each kind overrides its own few methods, and hands on to the next through `super`."""
    if len(kinds) > 1:
        return type("".join(kind.__name__.removesuffix("Chart") for kind in kinds) + "Chart", kinds, {})
    return kinds[0] if kinds else Chart
