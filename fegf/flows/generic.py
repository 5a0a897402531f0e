"""GENERIC flows, u′ = L·DE − K·Dφ, which keep E and lower φ."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg

from fegf.core.arrays import EPSILON, Array
from fegf.core.flow import Feature, Point
from fegf.errors import InputError, StepFailed
from fegf.flows.dense import Given, as_dense, as_matrix, as_vector, jacobian
from fegf.flows.euclidean import Function, VectorFlow
from fegf.nonlinear.chart import TINY, Chart
from fegf.nonlinear.conjugate import TOLERANCE, Dual

#: Jacobians are dense, from finite differences.
MOST_UNKNOWNS = 5000
#: Rates below this share of the fastest are lost in the error of those differences. Tuned.
DIFFERENCE_ERROR = 1e-9


def _differences(function: Callable[[Array], Array], values: Array) -> Array:
    return jacobian(function, values, 1e-4 * (np.abs(values) + 1e-2 * (np.abs(values).max() or 1.0)))


class GenericChart(Chart):
    """Here u = v + τL·DE(u) + √K·δ. So δ ranges over the motions of finite ψ, and τψ = ‖δ‖²/2τ."""

    flow: "GenericFlow"

    def __init__(self, flow: "GenericFlow", previous: Point, request: Any) -> None:
        super().__init__(flow, previous, request)
        flow.check_structure(previous.values)
        self.poisson, self.onsager = flow.poisson(previous.values), flow.onsager(previous.values)
        self._tangents: dict[Point, Array] = {}

    @cached_property
    def _root(self) -> Array:
        eigenvalues, vectors = np.linalg.eigh(as_dense(self.onsager))
        eigenvalues[eigenvalues < 100 * EPSILON * eigenvalues[-1]] = 0.0
        return vectors * np.sqrt(eigenvalues) @ vectors.T

    def _reversible(self, values: Array) -> Array:
        return self.poisson @ self.flow.conserved_gradient(values)

    def at(self, delta: Array, time: float | None = None) -> Point:
        flow, start, push = self.flow, self.previous.values, self._root @ delta
        try:
            motion = flow.implicit_solve(
                lambda d: self._reversible(start + d) + push / self.tau,
                start,
                push,
                self.tau,
                1.0,
                self._reversible,
            )
        except StepFailed:
            return Point(start, self.time, np.nan, np.full(len(start), np.nan), 0.0, delta=delta)
        point = flow.evaluate(start + motion, self.time)
        tangent = np.linalg.solve(
            np.eye(len(start)) - self.tau * _differences(self._reversible, point.values), self._root
        )
        point.derivative, point.delta = tangent.T @ point.derivative, delta
        self._tangents[point] = tangent
        return point

    @cached_property
    def origin(self) -> Point:
        return self.at(np.zeros_like(self.previous.values))

    def hessian(self, point: Point) -> Given:
        tangent = self._tangents[point]
        return Given(tangent.T @ _differences(self.flow.gradient, point.values) @ tangent)

    def change(self, point: Point) -> float:
        return point.energy - self.start.energy

    def noise(self, point: Point, amplitude: float | None = None) -> float:
        size = np.linalg.norm(self._root) * np.linalg.norm(self.flow.gradient(point.values))
        return max(1e-10 * float(size), TINY)

    def dual(self, point: Point, tolerance: float = TOLERANCE) -> Dual:
        gradient = self.flow.gradient(point.values)
        return Dual(float(gradient @ (self.onsager @ gradient)) / 2, -self._root @ gradient)

    def dual_derivative(self, point: Point) -> Array:
        pull = self.onsager @ self.flow.gradient(point.values)
        return self._tangents[point].T @ (pull @ _differences(self.flow.gradient, point.values))

    def velocity(self) -> Array:
        return self.flow.velocity(self.previous.values)

    def at_rest(self) -> bool:
        return not self.velocity().any()

    def local_error(self, point: Point, rate: Array) -> float:
        flow = self.flow
        mean = (flow.velocity(point.values) + flow.velocity(self.previous.values)) / 2
        turn = flow.velocity(point.values) - mean
        return (
            self.tau * flow.peak(turn) + flow.peak(point.values - self.previous.values - self.tau * mean) / 4
        )

    def decay(self, point: Point, dissipation: float) -> float:
        """The reversible part turns the motion, so the energy does not tell how it decays."""
        return 0.0

    def hides_growth(self, point: Point, rate: float) -> bool:
        return False

    def rests_within(self, distance: float, horizon: float) -> bool:
        values = self.previous.values
        rates = _differences(self.flow.velocity, values)
        eigenvalues = np.linalg.eigvals(rates)
        slowest = max(1 / horizon, DIFFERENCE_ERROR * np.abs(eigenvalues).max())
        left = np.linalg.solve(slowest * np.eye(len(values)) - rates, self.velocity())
        return self.flow.peak(left) <= distance and eigenvalues.real.max() < slowest


class GenericFlow(VectorFlow):
    """The flow u′ = L·DE − K·Dφ in Rⁿ.

    `energy` and `gradient` are callables for φ, which falls, and `conserved` and `conserved_gradient`
    for E. `poisson` is the antisymmetric L and `onsager` the positive semidefinite K: matrices, sparse
    matrices or callables of the state. L·Dφ = 0 and K·DE = 0 are checked at every step. The ledger's
    column `conserved` is E.
    """

    features = frozenset({Feature.GENERIC})
    accuracy = 1e-8
    chart_type = GenericChart

    def __init__(
        self,
        *,
        energy: Function,
        gradient: Function,
        conserved: Function,
        conserved_gradient: Function,
        poisson: Any,
        onsager: Any,
    ) -> None:
        super().__init__()
        if not all(map(callable, (energy, gradient, conserved, conserved_gradient))):
            raise InputError(
                "energy, gradient, conserved and conserved_gradient must be callables of the state."
            )
        self.energy = lambda u: float(as_vector(energy(u), "the energy", 1)[0])
        self.conserved = lambda u: float(as_vector(conserved(u), "the conserved quantity", 1)[0])
        self.gradient = lambda u: as_vector(gradient(u), "the gradient", len(u))
        self.conserved_gradient = lambda u: as_vector(conserved_gradient(u), "the conserved gradient", len(u))
        self.poisson = lambda u: as_matrix(poisson(u) if callable(poisson) else poisson, "poisson", len(u))
        self.onsager = lambda u: as_matrix(onsager(u) if callable(onsager) else onsager, "onsager", len(u))
        self.reset()

    def reset(self) -> None:
        super().reset()
        self._factor: tuple[float, Any] | None = None

    def velocity(self, values: Array) -> Array:
        return self.poisson(values) @ self.conserved_gradient(values) - self.onsager(values) @ self.gradient(
            values
        )

    def evaluate(self, values: Array, time: float) -> Point:
        self.counters["evaluations"] += 1
        energy, gradient = self.energy(values), self.gradient(values)
        # An entropy such as −log e can pass through zero with its rounding undiminished.
        return Point(values, time, energy, gradient, abs(energy) + float(np.abs(gradient) @ np.abs(values)))

    def hessian(self, point: Point) -> Given:
        return Given(_differences(self.gradient, point.values))

    def columns(self, point: Point) -> dict[str, float]:
        return {"conserved": self.conserved(point.values)}

    def check_start(self, point: Point) -> None:
        super().check_start(point)
        values = point.values
        if len(values) > MOST_UNKNOWNS:
            raise InputError(f"a GENERIC flow can have {MOST_UNKNOWNS} unknowns at most. Use a coarser mesh.")
        eigenvalues = np.linalg.eigvalsh(as_dense(self.onsager(values)))
        if eigenvalues[0] < -1e-10 * np.abs(eigenvalues).max():
            raise InputError(
                f"onsager has the eigenvalue {eigenvalues[0]:.3g}. K must be positive semidefinite."
            )
        # A start at rest hides most faults, so look beside it too.
        nudge = 1e-3 * (np.abs(values) + 1e-2 * np.abs(values).max()) * np.cos(np.arange(len(values)))
        for state in (values, values + nudge):
            self.check_structure(state)

    def check_structure(self, values: Array) -> None:
        poisson, onsager = self.poisson(values), self.onsager(values)
        conditions = {
            "L = −Lᵀ": (poisson + poisson.T, abs(poisson).max()),
            "K = Kᵀ": (onsager - onsager.T, abs(onsager).max()),
        }
        for name, matrix, vector in (
            ("L·Dφ = 0", poisson, self.gradient),
            ("K·DE = 0", onsager, self.conserved_gradient),
        ):
            conditions[name] = matrix @ vector(values), (abs(matrix) @ np.abs(vector(values))).max()
        for name, (violation, size) in conditions.items():
            if abs(violation).max() > 1e-9 * size:
                state = np.array2string(values, precision=4, threshold=6)
                raise InputError(
                    f"the GENERIC condition {name} fails by {abs(violation).max():.3g} at {state}. Correct "
                    "L or K."
                )

    def implicit_solve(
        self,
        rate: Function,
        start: Array,
        delta: Array,
        tau: float,
        share: float,
        like: Function | None = None,
    ) -> Array:
        """Solve δ = τ·rate(δ) to rounding, where rate(δ) is near like(start + share·δ), the velocity."""
        last, renewals = np.inf, 0
        for _ in range(200):
            self.counters["newton_iterations"] += 1
            if self._factor is None or abs(self._factor[0] / (share * tau) - 1) > 0.2:
                self.counters["factorizations"] += 1
                matrix = np.eye(len(start)) - share * tau * _differences(
                    like or self.velocity, start + share * delta
                )
                self._factor = share * tau, scipy.linalg.lu_factor(matrix, check_finite=False)
            update = scipy.linalg.lu_solve(self._factor[1], tau * rate(delta) - delta, check_finite=False)
            size, scale = np.linalg.norm(update), np.linalg.norm(start) + np.linalg.norm(delta)
            if not np.isfinite(size):
                break
            delta = delta + update
            if size <= EPSILON * scale or (size > last / 2 and size <= 1e-13 * scale):
                return delta
            if size > last / 4 and renewals < 10:
                self._factor, renewals = None, renewals + 1
            last = float(size)
        self._factor = None
        raise StepFailed("Newton's method did not converge")
