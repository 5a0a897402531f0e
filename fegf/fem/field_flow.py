"""The gradient flow of a finite-element field."""

import copy
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from fegf.core import clock
from fegf.core.arrays import Array, Indices
from fegf.core.flow import Feature, Flow, Grid, Metric, Point, Projection
from fegf.core.signals import Signal
from fegf.errors import InputError, format_position, match_name
from fegf.expressions.calculus import terms
from fegf.expressions.numeric import position_noise
from fegf.expressions.symbols import STATE
from fegf.fem.advice.interfaces import warn_if_coarse
from fegf.fem.advice.narrow_sources import warn_if_narrow
from fegf.fem.advice.states import StateWatch, switching_terms
from fegf.fem.advice.terms import warn_of_unused_parameters, warn_of_wall_energies
from fegf.fem.contacts import Contacts
from fegf.fem.dissipation import Dissipation
from fegf.fem.domain import BoundaryValues, Domain, Integrand, Nodal
from fegf.fem.energy import Energy, split_uniform_potential
from fegf.fem.kinks import with_rounded_corners
from fegf.fem.models import MODELS, is_convex_quadratic
from fegf.fem.signals import signals_of_data, signals_of_integrand
from fegf.fem.sources import Sources
from fegf.fem.space import Space
from fegf.linalg import vectors
from fegf.linalg.algebra import Matrix

#: Up to this many unknowns, more Newton iterations cost too little to be worth saving.
SMALL = 5000
#: The mass that a source supplies is as exact as this solve. Derived: about the attainable.
SUPPLY_RTOL = 1e-14


class FieldFlow(Flow):
    """The flow of the energy ∫ density dx on a `Space`.

    `density` is an expression in u, grad(u), position, t and the `parameters`, or the name of a
    model: "heat" or "allen-cahn". `regions` maps a region to the parameters that differ in it, and
    `boundary_densities` a boundary to a flux or Robin term. `lower` and `upper` are obstacles.
    `convex` is your word that the energy is convex.

    The dissipation is ∫ |u′|^power / (power·mobility), or ∫ `dissipation` dx for your own expression
    in the rate w. With `metric="H-1"` it is that of u′ = div(mobility·∇Dφ), and `potentials` maps a
    boundary to the value of Dφ on it.

    `source` is f in u′/mobility = −Dφ + f, or in u′ = div(mobility·∇Dφ) + f. `inflows` maps a boundary to
    the same per unit area, or a node set to a point source at each of its nodes.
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
        source: Any = None,
        inflows: Mapping[Any, Any] | None = None,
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
            by_boundary, inflows = space.by_boundary(potentials), space.by_boundary(inflows)
            for name in by_boundary.keys() & inflows.keys():
                raise InputError(
                    f"boundary.{name} has both a potential and an inflow. Give only one of them."
                )
            is_closed = self.conserves_mass and not by_boundary
            self._set_energy(density, space.by_boundary(boundary_densities), convex, is_closed)
            self.sources = Sources(self.domain, source, inflows) if source is not None or inflows else None
            self.dissipation = Dissipation(
                self.domain, self.conserves_mass, mobility, power, dissipation, by_boundary
            )
            if self.energy.ignores_constants and not (self.dirichlet or obstructed or self.sources):
                self.dissipation.keep_mean()
        self._add_seconds(space.seconds)
        moving, prescribed = bool(self.dirichlet and self.dirichlet.moves), self.dissipation.prescribed
        self.time_dependent = moving or any(
            data and data.moves for data in (self.energy, prescribed, self.sources)
        )
        is_insulated = self.energy.only_load_sees_constants and not self.dirichlet
        self.accumulates_load = bool(self.sources or self.energy.linear) and (
            self.time_dependent or is_insulated
        )
        self.has_hidden_jumps = self.energy.has_travelling_jumps
        self.ones = np.ones(self.algebra.pattern.size)
        self.metric_varies = self.dissipation.varies
        present = {
            Feature.OBSTACLE: obstructed,
            Feature.MOVING_BOUNDARY: moving,
            Feature.SUPPLY: self.sources and self.conserves_mass,
            Feature.NON_QUADRATIC: self.dissipation.potential,
        }
        self.features = frozenset(feature for feature, found in present.items() if found)
        self.reset()

    def _add_seconds(self, seconds: float) -> None:
        self.setup_seconds += seconds

    def _set_energy(
        self, density: str, boundary_densities: dict[str, Any], convex: bool | None, is_closed: bool
    ) -> None:
        model = MODELS.get(density.strip().casefold()) if isinstance(density, str) else None
        self._bulk = self._parse_density(model.density if model else density)
        summands = (term for _, density in self._bulk for term in terms(density, STATE.symbols))
        self.domain.mark_coefficients(term for term in summands if term.has(*STATE.gradient))
        self._surfaces = {
            f"boundary.{name}.density": self.domain.integrand(
                text, f"boundary.{name}.density", "u", "t", boundary=name
            )
            for name, text in boundary_densities.items()
        }
        surface = [part for integrand in self._surfaces.values() for part in integrand]
        # A term c·u moves no mass in a closed H⁻¹ flow, and its rounding would drown the terms that do.
        bulk, self._uniform_potential = (
            split_uniform_potential(self._bulk) if is_closed else (self._bulk, 0.0)
        )
        self.energy = Energy(self.domain, with_rounded_corners(bulk) + surface)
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
        self._watch = StateWatch(self.domain, self._bulk, self.dissipation.mobility, self.conserves_mass)

    def around(self, values: Array) -> "FieldFlow":
        flow = copy.copy(self)
        flow.background = self.team.largest(float(values.max())) - self.spread(values) / 2
        return flow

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
        self.dissipation.mobility.check_start(point.values)
        self.metric(point.values)
        warn_if_coarse(self._bulk, point.values)
        self.inspect(point)

    @property
    def _densities(self) -> dict[str, Integrand]:
        return {"energy.density": self._bulk} | self._surfaces

    def check_data(self, start: float, end: float) -> None:
        warn_of_unused_parameters(self.domain)
        if self.conserves_mass:
            warn_of_wall_energies(self._bulk, self._surfaces)
        for name, integrand in (self._densities | (self.sources.terms if self.sources else {})).items():
            warn_if_narrow(self.domain, name, integrand, start, end)

    def inspect(self, point: Point) -> None:
        self._watch.inspect(point.values)

    def known_roughness(self, point: Point) -> str:
        named = self._densities | {"dissipation.mobility": self.dissipation.mobility.parsed}
        return self._watch.diagnosis or switching_terms(named)

    def signals(self, start: float, end: float) -> list[Signal]:
        if not self.time_dependent:
            return []
        signals = list(self.sources.signals(start, end)) if self.sources else []
        for name, integrand in self._densities.items():
            signals += signals_of_integrand(name, integrand, start, end)
        boundaries = [values for values in (self.dirichlet, self.dissipation.prescribed) if values]
        for data in (
            *self.domain.nodal.values(),
            *(part for values in boundaries for _, part in values.parts),
        ):
            signals += signals_of_data(data, start, end)
        return signals

    def skipped_mobility(self, before: Array, after: Array) -> float:
        tables = self.dissipation.tables
        return self.team.largest(max(table.skipped(before, after) for table in tables)) if tables else 0.0

    def settle_contacts(self, point: Point) -> Array | None:
        dissipation = self.dissipation
        if not dissipation.prescribed:
            return None
        size = self.team.largest(float(np.abs(dissipation.prescribed.at(point.time)).max(initial=0.0)))
        contacts = Contacts(self, dissipation.prescribed.mask, dissipation.mass, dissipation.mass_inverse)
        return contacts.settled(point, size)

    def supply(self, times: Array, weights: Array) -> Array:
        assert self.sources
        if not self.sources.moves:
            return np.outer(weights.sum(axis=1), self._steady_supply)
        loads = self.combine(weights, np.array([self.sources.load(time) for time in times.tolist()]))
        return np.array([self.dissipation.mass_inverse.solve(load, SUPPLY_RTOL, False) for load in loads])

    @cached_property
    def _steady_supply(self) -> Array:
        assert self.sources
        return self.dissipation.mass_inverse.solve(self.sources.load(0.0), SUPPLY_RTOL, False)

    @cached_property
    def rms_per_norm(self) -> float:  # type: ignore[override]
        return self.dissipation.rms_per_norm()

    def locate_fault(self, point: Point) -> str:
        bad: Indices = np.flatnonzero(~np.isfinite(point.derivative))
        if not len(bad):
            bad = self.energy.faults(point.values, point.time)
        return f", near {format_position(self.space.positions[bad[0]])}" if len(bad) else ""

    def evaluate(self, values: Array, time: float) -> Point:
        self.counters["evaluations"] += 1
        point = self.energy.evaluate(values, time)
        if (load := self._drive(time)) is not None:
            point.supplied = self.dot(values - self.background, load)
            point.energy -= point.supplied
            point.magnitude += abs(point.supplied)
            point.derivative -= load
        if self._uniform_potential:
            point.supplied += self._uniform_potential * self.columns(point)["mass"]
        return point

    def _drive(self, time: float) -> Array | None:
        """The load that is not part of the energy: of the potentials in H⁻¹, and of the sources in L²."""
        if self.conserves_mass:
            return self.dissipation.drive(time)
        return self.sources.load(time) if self.sources else None

    def hessian(self, point: Point) -> Matrix:
        return self.energy.hessian(point.values, point.time)

    def forcing(self, time: float) -> tuple[float, Array]:
        constant, load = self.energy.forcing(time)
        constant += self.background * self.dot(self.ones, load)
        drive = self._drive(time)
        return constant, load if drive is None else load - drive

    def energy_without_load(self, values: Array, time: float) -> float:
        return self.energy.without_load(values, time)

    def power(self, values: Array, time: float, tau: float) -> float:
        return self.energy.power(values, time, tau) if self.energy.rest.moves else 0.0

    def metric(self, values: Array) -> Metric:
        return self.dissipation.metric(values)

    def dot(self, vector: Array, covector: Array) -> float:
        return self.algebra.dot(vector, covector)

    def weigh(self, vector: Array) -> Array:
        return self.dissipation.mass.times(vector)

    def spread(self, values: Array) -> float:
        return self.team.largest(float(values.max())) + self.team.largest(-float(values.min()))

    def probe(self, size: int) -> Array:
        return self._probe

    @cached_property
    def _probe(self) -> Array:
        return self.algebra.agree(position_noise(0, self.space.positions, self.domain.reach))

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
