"""De Giorgi: a root of G(u) = φ(u) − φ(v) + τψ(δ/τ) + τψ*(−Dφ(u)) on the line through the Euler point."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from fegf.core.arrays import Array
from fegf.core.flow import Feature, Point
from fegf.errors import match_name
from fegf.nonlinear.chart import Chart
from fegf.nonlinear.scalar import Sample, find_root
from fegf.schemes.base import Scheme, Step

Path = Callable[[float], Array]


class DeGiorgi(Scheme):
    """`root` is "near", between v and the Euler point e, or "far", beyond e."""

    name = "de-giorgi"
    order = 0.5
    cheap_audit = True
    takes = frozenset({Feature.OBSTACLE, Feature.NON_QUADRATIC, Feature.SUPPLY})
    stretches_clock = True
    uses_slope = True
    error_order = 1.5
    may_lack_root = True

    def __init__(self, root: str = "near") -> None:
        self.root = match_name(root, ("near", "far"), "root")

    @property
    def options(self) -> dict[str, Any]:
        return {} if self.root == "near" else {"root": self.root}

    @classmethod
    def variants(cls) -> list[Scheme]:
        return [cls("near"), cls("far")]

    def step(self, chart: Chart) -> Step:
        euler = chart.euler_point()
        at_euler = _sample(chart, euler, 0.0)
        root = None
        if at_euler.value < 0 and not at_euler.is_root:
            root = _near_root(chart, at_euler) if self.root == "near" else _far_root(chart, at_euler)
        # Without a root, keep e. The ledger's residual is then ρ = G(e).
        return replace((root or at_euler).payload, sample=chart.increment(euler) / chart.tau)


def _sample(chart: Chart, point: Point, position: float) -> Sample[Step]:
    if not math.isfinite(point.energy):
        return Sample(position, math.inf, 0.0, Step(point, math.inf))
    dissipation = chart.split_dissipation(point)
    tolerance = min(2 * chart.rounding(point), chart.accuracy * 1e-2 * dissipation)
    return Sample(position, chart.change(point) + dissipation, tolerance, Step(point, dissipation))


def _along(chart: Chart, path: Path) -> Callable[[float], Sample[Step]]:
    """G against the squared distance from e, in which it is nearly linear."""
    return lambda square: _sample(chart, chart.at(path(math.sqrt(square))), square)


def _root_between(
    chart: Chart, path: Path, inside: Sample[Step], outside: Sample[Step]
) -> Sample[Step] | None:
    if not outside.value > 0:
        return outside if outside.is_root else None
    best = find_root(_along(chart, path), inside, outside, width=1e-14 * abs(inside.value / outside.value))
    # A bracket can close on a jump of the slope at an obstacle.
    closed = abs(best.value) <= max(
        100 * chart.rounding(best.payload.point), 1e-10 * best.payload.dissipation
    )
    return best if closed or not chart.bounds.obstructed else None


def _near_root(chart: Chart, at_euler: Sample[Step]) -> Sample[Step] | None:
    delta, bounds = at_euler.payload.point.delta, chart.bounds

    def segment(back: float) -> Array:
        return (1 - back) * delta + back * chart.unmoved.delta

    def holding_contact(back: float) -> Array:
        return np.where(bounds.touching(delta), delta, (1 - back) * delta)

    inside = at_euler
    if bounds.obstructed and chart.flow.team.any(bounds.touching(delta) & (delta != 0)):
        # The slope jumps as soon as the nodes that just landed are lifted off again.
        inside = _along(chart, segment)(1e-16)
    root = None
    if inside.value < 0:
        root = _root_between(chart, segment, inside, _sample(chart, chart.unmoved, 1.0))
    if root is None and bounds.obstructed:
        root = _root_between(chart, holding_contact, at_euler, _along(chart, holding_contact)(1.0))
    return root


def _far_root(chart: Chart, at_euler: Sample[Step]) -> Sample[Step] | None:
    def ray(beyond: float) -> Array:
        delta: Array = at_euler.payload.point.delta
        return (1 + beyond) * delta - beyond * chart.unmoved.delta

    inside, square = at_euler, -4 * at_euler.value / (at_euler.payload.dissipation or -at_euler.value)
    for _ in range(30):
        outside = _along(chart, ray)(square)
        if not outside.value < 0:
            return _root_between(chart, ray, inside, outside)
        inside, square = outside, 4 * square
    return None
