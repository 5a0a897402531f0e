"""Gradient flows in Rⁿ."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from fegf.core.arrays import Array, Mask
from fegf.core.flow import Feature, Flow, Metric, Point, System
from fegf.errors import InputError
from fegf.flows.dense import DirectSystem, Given, as_dense, as_matrix, as_vector

Function = Callable[..., Any]


class MatrixMetric(Metric):
    """ψ(w) = wᵀRw/2, with the identity for R unless another is given."""

    def __init__(self, flow: Flow, matrix: Any = None) -> None:
        super().__init__(flow)
        self.matrix, self.pointwise = matrix, matrix is None

    def force(self, rate: Array) -> Array:
        return rate.copy() if self.matrix is None else self.matrix @ rate

    def size(self, force: Array) -> float:
        return float(np.linalg.norm(force))

    def system(self, shift: complex, hessian: Any, held: Mask | None) -> System:
        if hessian is None and self.matrix is None:
            return _Scaling(shift, held)
        other = None if hessian is None else hessian.matrix
        own = self.matrix
        if own is None:
            own = (scipy.sparse.eye_array if scipy.sparse.issparse(other) else np.eye)(other.shape[0])  # type: ignore[union-attr]
        matrix = shift * own if other is None else shift * own + other
        return DirectSystem(
            matrix.tocsr() if scipy.sparse.issparse(matrix) else matrix, held, self.flow.counters
        )


class _Scaling:
    def __init__(self, shift: complex, held: Mask | None) -> None:
        self.factor = np.divide(1.0 if held is None else ~held, shift)

    def solve(self, load: Array, tolerance: float, definite: bool = True) -> Array:
        return load * self.factor


class CallableMetric(MatrixMetric):
    """The user's ψ(v, w), with its gradient and Hessian in w."""

    quadratic = False

    def __init__(self, flow: Flow, functions: tuple[Function, Function, Function], state: Array) -> None:
        super().__init__(flow)
        self.functions, self.state = functions, state

    def potential(self, rate: Array, force: Array | None = None) -> float:
        return float(as_vector(self.functions[0](self.state, rate), "the dissipation potential", 1)[0])

    def force(self, rate: Array) -> Array:
        return as_vector(self.functions[1](self.state, rate), "the dissipation's gradient", len(rate))

    def linearized(self, rate: Array) -> Metric:
        # At a zero of the rate, the Hessian of a power vanishes or is infinite.
        least = 1e-15 * np.abs(rate).max() or 1.0
        away = np.copysign(np.maximum(np.abs(rate), least), rate)
        matrix = as_matrix(self.functions[2](self.state, away), "the dissipation's Hessian", len(rate))
        return MatrixMetric(self.flow, as_dense(matrix))


class VectorFlow(Flow):
    """A flow whose state is a plain vector of the user's."""

    def nodal(self, data: Any, time: float) -> Array:
        values = as_vector(data, "the initial state")
        if not np.isfinite(values).all():
            raise InputError(
                f"component {np.argmin(np.isfinite(values))} of the initial state is not finite."
            )
        return values

    def metric(self, values: Array) -> Metric:
        return MatrixMetric(self)


class EuclideanFlow(VectorFlow):
    """The flow u′ = −Dφ(u) in Rⁿ, from callables for φ, its gradient and its dense or sparse Hessian.

    `lower` and `upper` are obstacles, as numbers or vectors. `convex` is your word that φ is convex.
    `dissipation` is your own potential ψ(v, w), convex in the rate w and frozen at the last state v,
    as three callables of (v, w): its value, and its gradient and Hessian in w.
    """

    _hidden_error: Exception | None = None

    def __init__(
        self,
        energy: Function,
        gradient: Function,
        hessian: Function,
        lower: Any = None,
        upper: Any = None,
        *,
        convex: bool = False,
        dissipation: tuple[Function, Function, Function] | None = None,
    ) -> None:
        super().__init__()
        own = (energy,) * 3 if dissipation is None else dissipation
        if not (
            isinstance(own, tuple | list)
            and len(own) == 3
            and all(map(callable, (energy, gradient, hessian, *own)))
        ):
            raise InputError(
                "the energy, and the dissipation if any, are each three callables: value, gradient, Hessian."
            )
        self._energy, self._gradient, self._hessian, self._dissipation = (
            energy,
            gradient,
            hessian,
            dissipation,
        )
        self._obstacles = [
            None if bound is None else as_vector(bound, "an obstacle") for bound in (lower, upper)
        ]
        self.convex, self.metric_varies = convex, dissipation is not None
        present = {
            Feature.OBSTACLE: lower is not None or upper is not None,
            Feature.NON_QUADRATIC: self.metric_varies,
        }
        self.features = frozenset(feature for feature, found in present.items() if found)

    def nodal(self, data: Any, time: float) -> Array:
        given = super().nodal(data, time)
        if Feature.OBSTACLE not in self.features:
            return given
        self.lower, self.upper = (
            None
            if b is None
            else as_vector(np.repeat(b, len(given)) if len(b) == 1 else b, "an obstacle", len(given))
            for b in self._obstacles
        )
        crossed = ~np.isfinite(values := self.admit(given, time))
        if self.lower is not None:
            crossed |= values < self.lower
        if crossed.any():
            raise InputError(
                f"the obstacles cross, or are NaN, in component {crossed.argmax()}. Keep lower ≤ upper."
            )
        return given

    def evaluate(self, values: Array, time: float) -> Point:
        self.counters["evaluations"] += 1
        try:
            energy, gradient = self._energy(values.copy()), self._gradient(values.copy())
        except (ArithmeticError, ValueError) as error:
            # Python's `math` raises where NumPy gives NaN, and a line search may stray there.
            if self.counters["evaluations"] == 1:
                raise
            self._hidden_error = error
            energy, gradient = np.nan, np.full(len(values), np.nan)
        value = float(as_vector(energy, "the energy", 1)[0])
        return Point(values, time, value, as_vector(gradient, "the gradient", len(values)), abs(value))

    def reset(self) -> None:
        super().reset()
        self._hidden_error = None

    def raise_hidden_error(self) -> None:
        if self._hidden_error:
            raise self._hidden_error from None

    def hessian(self, point: Point) -> Given:
        return Given(as_matrix(self._hessian(point.values.copy()), "the Hessian", len(point.values)))

    def metric(self, values: Array) -> Metric:
        return (
            MatrixMetric(self)
            if self._dissipation is None
            else CallableMetric(self, self._dissipation, values)
        )
