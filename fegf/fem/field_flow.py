"""The gradient flow of a finite-element field."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from fegf.core import clock
from fegf.core.arrays import Array, Indices
from fegf.core.flow import Feature, Flow, Grid, Metric, Point, Projection
from fegf.errors import InputError, format_position, match_name
from fegf.fem.dissipation import Dissipation
from fegf.fem.domain import BoundaryValues, Domain, Integrand, Nodal
from fegf.fem.energy import Energy
from fegf.fem.models import MODELS, is_convex_quadratic, warn_if_coarse
from fegf.fem.space import Space
from fegf.linalg import vectors
from fegf.linalg.algebra import Matrix

#: Up to this many unknowns, more Newton iterations cost too little to be worth saving.
SMALL = 5000


class FieldFlow(Flow):
    """The flow of the energy ∫ density dx on a `Space`.

    `density` is an expression in u, grad(u), position, t and the `parameters`, or the name of a
    model: "heat" or "allen-cahn". `regions` maps a region to the parameters that differ in it, and
    `boundary_densities` a boundary to a flux or Robin term. `lower` and `upper` are obstacles.
    `convex` is your word that the energy is convex.

    The dissipation is ∫ |u′|^power / (power·mobility), or ∫ `dissipation` dx for your own expression
    in the rate w. With `metric="H-1"` it is that of u′ = div(mobility·∇Dφ), and `potentials` maps a
    boundary to the value of Dφ on it.
    """

    def __init__(
        self,
        space: Space,
        density: str,
        parameters: Mapping[str, Any] | None = None,
        *,
        regions: Mapping[Any, Mapping[str, Any]] | None = None,
        boundary_densities: Mapping[Any, Any] | None = None,
        lower: Any = None,
        upper: Any = None,
        convex: bool | None = None,
        metric: str = "L2",
        mobility: Any = 1,
        power: float = 2,
        dissipation: str | None = None,
        potentials: Mapping[Any, Any] | None = None,
    ) -> None:
        if not isinstance(space, Space):
            raise InputError("a FieldFlow needs a Space. Wrap the mesh: fegf.Space(mesh).")
        self.space, self.algebra, self.team = space, space.algebra, space.algebra.team
        self.counters = self.algebra.counters
        self.accuracy = 1e-10 if self.algebra.unknowns <= SMALL else 1.0
        self.conserves_mass = match_name(metric, ("L2", "H-1"), "metric") == "H-1"
        obstructed = lower is not None or upper is not None
        with clock.working(self._add_seconds):
            lumped = space.mass == "lumped" or (space.mass is None and obstructed and space.order == 1)
            self.domain = Domain(space, parameters or {}, regions or {}, lumped)
            self.dirichlet = (
                BoundaryValues(self.domain, space.dirichlet, "value") if space.dirichlet else None
            )
            self.held = self.dirichlet.mask if self.dirichlet else None
            self._set_obstacles(lower, upper)
            self._set_energy(density, space.by_boundary(boundary_densities), convex)
            by_boundary = space.by_boundary(potentials)
            self.dissipation = Dissipation(
                self.domain, self.conserves_mass, mobility, power, dissipation, by_boundary
            )
            if self.energy.ignores_constants and not (self.dirichlet or obstructed):
                self.dissipation.keep_mean()
        self._add_seconds(space.seconds)
        moving, prescribed = bool(self.dirichlet and self.dirichlet.moves), self.dissipation.prescribed
        self.time_dependent = self.energy.moves or moving or bool(prescribed and prescribed.moves)
        self.metric_varies = self.dissipation.varies
        present = {
            Feature.OBSTACLE: obstructed,
            Feature.MOVING_BOUNDARY: moving,
            Feature.NON_QUADRATIC: self.dissipation.potential,
        }
        self.features = frozenset(feature for feature, found in present.items() if found)
        self.reset()

    def _add_seconds(self, seconds: float) -> None:
        self.setup_seconds += seconds

    def _set_energy(self, density: str, boundary_densities: dict[str, Any], convex: bool | None) -> None:
        model = MODELS.get(density.strip().casefold()) if isinstance(density, str) else None
        self._bulk = self._parse_density(model.density if model else density)
        surface = [
            part
            for name, text in boundary_densities.items()
            for part in self.domain.integrand(text, f"boundary.{name}.density", "u", "t", boundary=name)
        ]
        self.energy = Energy(self.domain, self._bulk + surface)
        self.degree, self.linear = self.energy.degree, self.energy.quadratic
        self.convex = (
            bool(model and model.convex and is_convex_quadratic(surface)) if convex is None else convex
        )

    def _parse_density(self, text: str) -> Integrand:
        return self.domain.integrand(text, "energy.density", "u", "grad", "t")

    def _set_obstacles(self, lower: Any, upper: Any) -> None:
        given = {
            name: Nodal(self.domain, data, f"obstacle.{name}")
            for name, data in (("lower", lower), ("upper", upper))
            if data is not None
        }
        if given and self.space.order == 2:
            raise InputError(
                "order 2 cannot take an obstacle, since it can cross it between nodes. Use order 1."
            )
        if given and self.conserves_mass:
            raise InputError(
                "an H-1 flow cannot take an obstacle. Use the metric L2, or a steep term in the density."
            )
        if any(obstacle.moves for obstacle in given.values()):
            raise InputError(
                "an obstacle cannot move in time. Solve for the distance to it, with the motion as a source."
            )
        bounds = {
            name: self.algebra.agree(obstacle.at(0.0, infinite=True)) for name, obstacle in given.items()
        }
        self.lower, self.upper = bounds.get("lower"), bounds.get("upper")
        low, high = bounds.get("lower", -np.inf), bounds.get("upper", np.inf)
        crossed = np.flatnonzero((low > high) | (low == np.inf) | (high == -np.inf))
        if len(crossed):
            where = format_position(self.space.positions[crossed[0]])
            raise InputError(f"the obstacles cross at {where}. Keep obstacle.lower below obstacle.upper.")

    def reset(self) -> None:
        super().reset()
        self.solvers = {"step": self.algebra.solver(), "mass": self.algebra.solver()}
        self.dissipation.reset(self)

    def nodal(self, data: Any, time: float) -> Array:
        return self.algebra.agree(Nodal(self.domain, data, "the initial state", noisy=True).at(time))

    def held_values(self, time: float) -> Array:
        assert self.dirichlet
        values, held = self.dirichlet.at(time), self.dirichlet.mask
        for bound, side in ((self.lower, 1), (self.upper, -1)):
            if bound is not None:
                excess = side * (bound[held] - values)
                beyond = np.flatnonzero(excess > 1e-12 * (1 + np.abs(values)))
                if len(beyond):
                    where = format_position(self.space.positions[held][beyond[0]])
                    raise InputError(
                        f"at {where} the Dirichlet value lies beyond the obstacle. Move one of them."
                    )
                values = np.where(excess > 0, bound[held], values)
        return values

    def check_start(self, point: Point) -> None:
        super().check_start(point)
        self.metric(point)
        warn_if_coarse(self._bulk, point.values)

    def locate_fault(self, point: Point) -> str:
        bad: Indices = np.flatnonzero(~np.isfinite(point.derivative))
        if not len(bad):
            bad = self.energy.faults(point.values, point.time)
        return f", near {format_position(self.space.positions[bad[0]])}" if len(bad) else ""

    def evaluate(self, values: Array, time: float) -> Point:
        self.counters["evaluations"] += 1
        point = self.energy.evaluate(values, time)
        if (load := self.dissipation.drive(time)) is not None:
            point.supplied = self.dot(values, load)
            point.energy -= point.supplied
            point.magnitude += abs(point.supplied)
            point.derivative -= load
        return point

    def hessian(self, point: Point) -> Matrix:
        return self.energy.hessian(point.values, point.time)

    def forcing(self, time: float) -> tuple[float, Array]:
        constant, load = self.energy.forcing(time)
        drive = self.dissipation.drive(time)
        return constant, load if drive is None else load - drive

    def power(self, values: Array, time: float, tau: float) -> float:
        return self.energy.power(values, time, tau) if self.energy.rest.moves else 0.0

    def metric(self, point: Point) -> Metric:
        return self.dissipation.metric(point.values)

    def dot(self, vector: Array, covector: Array) -> float:
        return self.algebra.dot(vector, covector)

    def norm(self, vector: Array) -> float:
        return abs(self.dot(vector, self.dissipation.mass.times(vector))) ** 0.5

    def combine(self, weights: Array, rows: Array, offset: Array | None = None) -> Array:
        return vectors.combine(self.algebra.pattern.parts, weights, rows, offset)

    def projection(self, point: Point) -> Projection | None:
        space = self.solvers["step"].subspace
        if space is None or not space.count or self.time_dependent:
            return None
        basis = space.basis[: space.count]
        gradient = vectors.products(self.algebra.pattern.parts, basis, point.derivative)
        return Projection(basis, gradient, space.hessian)

    def conserve(self, delta: Array) -> Array:
        constants = self.dissipation.constants
        return constants.project(delta) if constants else delta

    def columns(self, point: Point) -> dict[str, float]:
        conduction = self.dissipation.conduction
        return {"mass": self.dot(point.values, conduction.constants.weights)} if conduction else {}

    def export(self, values: Array) -> Array:
        return values[self.space.unknown_of]

    def restore(self, exported: Array) -> Array:
        return exported[self.space.node_of]

    @cached_property
    def _grid(self) -> Grid:
        return self.space.grid()

    def grid(self, values: Array) -> Grid:
        return self._grid

    def dofs(self, values: Array) -> int:
        return self.algebra.unknowns

    def __repr__(self) -> str:
        return f"<FieldFlow in {'H-1' if self.conserves_mass else 'L2'} on {self.space!r}>"
