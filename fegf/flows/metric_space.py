"""Curves of maximal slope in a metric space, seen through the geodesics that leave the last state."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from fegf.core.arrays import EPSILON, Array
from fegf.core.flow import Feature, Point
from fegf.errors import InputError, StepFailed
from fegf.flows.dense import Given, jacobian
from fegf.flows.euclidean import VectorFlow
from fegf.nonlinear.chart import TINY, Chart, Request
from fegf.nonlinear.conjugate import TOLERANCE, Dual

#: The spacing of finite differences, as a share of the space's length scale.
SPACING = 1e-3


class MetricSpace(ABC):
    """A space whose points are vectors of coordinates. Subclass it with `distance` and `geodesic`."""

    #: The number of independent directions at a point.
    dimension: int
    #: A distance over which energies on this space are smooth.
    length_scale = 1.0

    @abstractmethod
    def distance(self, start: Array, end: Array) -> float: ...

    @abstractmethod
    def geodesic(self, start: Array, velocity: Array) -> Array:
        """Where the geodesic with this velocity, in an orthonormal frame at `start`, is at time 1."""


class HyperbolicPlane(MetricSpace):
    """The plane of curvature −1, as Poincaré's disc: points (x, y) with x² + y² < 1."""

    dimension = 2

    def distance(self, start: Array, end: Array) -> float:
        a, b = complex(*start), complex(*end)
        if not (abs(a) < 1 and abs(b) < 1):
            return np.nan
        return float(2 * np.arcsinh(abs(a - b) / np.sqrt((1 - abs(a) ** 2) * (1 - abs(b) ** 2))))

    def geodesic(self, start: Array, velocity: Array) -> Array:
        a, direction = complex(*start), complex(*velocity)
        offset = direction * np.tanh(abs(direction) / 2) / abs(direction) if direction else 0j
        end = (a + offset) / (1 + a.conjugate() * offset)
        return np.array([end.real, end.imag])


class GeodesicChart(Chart):
    """Here δ is the velocity of a geodesic from v, so that d(u, v) = ‖δ‖."""

    flow: "MetricFlow"

    def __init__(self, flow: "MetricFlow", previous: Point, request: Request) -> None:
        super().__init__(flow, previous, request)
        self.previous = self.start = replace(previous, derivative=self.origin.derivative)

    def _place(self, delta: Array) -> Array:
        return np.asarray(self.flow.space.geodesic(self.previous.values, delta), dtype=float)

    def _derivative(self, function: Callable[[Array], Any], delta: Array) -> Array:
        return jacobian(lambda near: function(self._place(near)), delta, self.flow.spacing)

    def at(self, delta: Array, time: float | None = None) -> Point:
        point = self.flow.evaluate(self._place(delta), self.time)
        return replace(point, derivative=self._derivative(self.flow.energy, delta), delta=delta)

    @cached_property
    def origin(self) -> Point:
        return self.at(np.zeros(self.flow.space.dimension))

    def hessian(self, point: Point) -> Given:
        second = jacobian(
            lambda near: self._derivative(self.flow.energy, near), point.delta, self.flow.spacing
        )
        return Given((second + second.T) / 2)

    def change(self, point: Point) -> float:
        return point.energy - self.start.energy

    def noise(self, point: Point, amplitude: float | None = None) -> float:
        """What finite differences leave: their rounding, and their change with the spacing."""
        delta = np.zeros(self.flow.space.dimension) if point.delta is None else point.delta
        coarse = jacobian(lambda near: self.flow.energy(self._place(near)), delta, 1.5 * self.flow.spacing)
        rounding = EPSILON * (point.magnitude / self.flow.spacing + self.flow.space.length_scale / self.tau)
        return max(8 * float(np.linalg.norm(coarse - point.derivative)) + 16 * rounding, TINY)

    def dual(self, point: Point, tolerance: float = TOLERANCE) -> Dual:
        return Dual(self.flow.slope(point.values) ** 2 / 2, -point.derivative)

    def dual_derivative(self, point: Point) -> Array:
        return self._derivative(lambda values: self.flow.slope(values) ** 2 / 2, point.delta)

    def split_dissipation(self, point: Point) -> float:
        distance = self.flow.space.distance(self.previous.values, point.values)
        if abs(distance - np.linalg.norm(point.delta)) > 1e-6 * (distance + self.flow.spacing):
            raise StepFailed("the geodesic's length is not the distance between its ends")
        return distance**2 / (2 * self.tau) + self.tau * self.dual(point).value


class MetricFlow(VectorFlow):
    """The curve of maximal slope of `energy`, a callable on the points of a `MetricSpace`.

    `slope` is a callable for the local slope; without it the slope comes from finite differences.
    The ledger's column `positive_residual` is the running Σ G⁺.
    """

    features = frozenset({Feature.METRIC_SPACE})
    always_audited = True
    accuracy = 1e-10
    chart_type = GeodesicChart

    def __init__(
        self,
        space: MetricSpace,
        energy: Callable[[Array], float],
        slope: Callable[[Array], float] | None = None,
    ) -> None:
        super().__init__()
        if not (isinstance(space, MetricSpace) and callable(energy)):
            raise InputError(
                "a MetricFlow needs a MetricSpace, such as HyperbolicPlane(), and a callable energy."
            )
        self.space, self.energy, self.slope = space, energy, slope or self._difference_slope
        self.spacing = SPACING * space.length_scale

    def _difference_slope(self, values: Array) -> float:
        zero = np.zeros(self.space.dimension)
        return float(
            np.linalg.norm(
                jacobian(lambda d: self.energy(self.space.geodesic(values, d)), zero, self.spacing)
            )
        )

    def nodal(self, data: Any, time: float) -> Array:
        values = super().nodal(data, time)
        try:
            inside = self.space.distance(values, values) < self.spacing
        except (TypeError, ValueError):
            if not isinstance(self.space, HyperbolicPlane):
                raise
            inside = False
        if not inside:
            raise InputError(
                f"the initial state {values.tolist()} is no point of the space. Start inside it."
            )
        return values

    def evaluate(self, values: Array, time: float) -> Point:
        """The derivative is left to the chart, whose coordinates it refers to."""
        self.counters["evaluations"] += 1
        energy = float(self.energy(values))
        return Point(values, time, energy, np.zeros(self.space.dimension), abs(energy))

    def distance(self, values: Array, others: Array) -> float:
        return float(self.space.distance(values, others))

    def hessian(self, point: Point) -> Given:
        raise TypeError("a Hessian in a metric space exists only in a chart")
