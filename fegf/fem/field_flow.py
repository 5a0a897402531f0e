"""The gradient flow of a finite-element field."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

from fegf.core import clock
from fegf.core.arrays import Array
from fegf.core.flow import Dynamics, Feature, Flow, Grid
from fegf.core.functional import State
from fegf.core.statistics import Statistics
from fegf.errors import InputError, match_name
from fegf.fem.advice.advisor import FieldAdvisor
from fegf.fem.constraints import FieldConstraints
from fegf.fem.dissipation.metrics import FieldDissipation
from fegf.fem.dissipation.model import DissipationModel
from fegf.fem.domain import Domain, Integrand, Nodal
from fegf.fem.drive import DrivenEnergy, FieldDrive
from fegf.fem.energy import Energy, split_uniform_potential
from fegf.fem.explicit.flow import ExplicitField
from fegf.fem.kinks import with_rounded_corners
from fegf.fem.layout import FieldLayout
from fegf.fem.model import BULK, FieldModel, named_densities
from fegf.fem.named_energies import MODELS, is_convex_quadratic
from fegf.fem.sources import Sources
from fegf.fem.space import Space
from fegf.linalg.matrix import Matrix

#: Up to this many unknowns, more Newton iterations cost too little to be worth saving, so they go on to
#: this tolerance. A larger problem takes the one that its scheme and its steps need. Tuned.
MAX_UNKNOWNS_SOLVED_TIGHTLY = 5000
TIGHT_NEWTON_RTOL = 1e-10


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
        self.space = space
        self.setup_seconds = space.seconds
        self.dimension = space.mesh.shape.dimension
        is_conserved = match_name(metric, ("L2", "H-1"), "metric") == "H-1"
        has_obstacle = lower is not None or upper is not None
        is_lumped = space.mass == "lumped" or (space.mass is None and has_obstacle and space.order == 1)
        potentials = space.by_boundary(potentials)
        inflows = space.by_boundary(inflows)
        for name in potentials.keys() & inflows.keys():
            raise InputError(f"boundary.{name} has both a potential and an inflow. Give only one of them.")
        named = MODELS.get(density.strip().casefold()) if isinstance(density, str) else None

        with clock.working(self._add_seconds):
            self.domain = Domain(space, parameters or {}, regions or {}, is_lumped)
            constraints = FieldConstraints(self.domain, lower, upper, is_conserved)
            bulk = self._parse_density(named.density if named else density)
            densities = named_densities(self.domain, bulk, space.by_boundary(boundary_densities))
            walls = [part for key, integrand in densities.items() if key != BULK for part in integrand]
            uniform_potential = 0.0
            if is_conserved and not potentials:
                # A term c·u moves no mass in a closed body, and its rounding would drown the terms that do.
                bulk, uniform_potential = split_uniform_potential(bulk)
            energy = Energy(self.domain, with_rounded_corners(bulk) + walls)
            sources = Sources(self.domain, source, inflows) if source is not None or inflows else None
            dirichlet = constraints.dirichlet.mask if constraints.dirichlet else None
            friction = DissipationModel(
                self.domain, is_conserved, mobility, power, dissipation, potentials, dirichlet
            )
            if energy.ignores_constants and not (space.dirichlet or has_obstacle or sources):
                friction.keep_mean()

        if is_lumped and energy.rest.has_diagonal_hessian:
            for subdomain in self.domain.subdomains:
                subdomain.patch.release()
        if convex is None:
            convex = bool(named and named.convex and is_convex_quadratic(walls))
        layout = FieldLayout(self.domain, friction.mass)
        self.layout = layout
        self.model = FieldModel(
            self.domain, layout, densities, energy, uniform_potential, convex, friction, constraints, sources
        )
        present = {
            Feature.OBSTACLE: has_obstacle,
            Feature.MOVING_BOUNDARY: constraints.is_time_dependent,
            Feature.SUPPLY: sources and is_conserved,
            Feature.NON_QUADRATIC: friction.potential,
        }
        self.features = frozenset(feature for feature, found in present.items() if found)
        self.needs_solves = "a prescribed potential" if potentials else _why_not_lumped(space, is_lumped)

    def _add_seconds(self, seconds: float) -> None:
        self.setup_seconds += seconds

    def _parse_density(self, text: str) -> Integrand:
        return self.domain.integrand(text, BULK, "u", "grad", "t")

    def nodal(self, data: object, time: float) -> Array:
        return self.space.algebra.agree(Nodal(self.domain, data, "the initial state", noisy=True).at(time))

    def open(self, values: Array) -> Dynamics:
        model = self.model
        statistics = Statistics()
        functional = DrivenEnergy(model, background=model.layout.middle(values))
        dissipation = FieldDissipation(model.dissipation, model.layout, statistics)
        drive = FieldDrive(functional, dissipation)
        return Dynamics(
            layout=model.layout,
            functional=functional,
            dissipation=dissipation,
            constraints=model.constraints.with_kept_mean(model.dissipation.null_space),
            drive=drive,
            advisor=FieldAdvisor(model),
            statistics=statistics,
            features=self.features,
            newton_rtol=TIGHT_NEWTON_RTOL
            if self.space.algebra.unknowns <= MAX_UNKNOWNS_SOLVED_TIGHTLY
            else 1.0,
            explicit=None if self.needs_solves else ExplicitField(drive, values),
        )

    def evaluate(self, values: Array, time: float) -> State:
        """The energy and its derivative outside any run, to check the assembly."""
        return DrivenEnergy(self.model, background=0.0).evaluate(values, time)

    def hessian(self, state: State) -> Matrix:
        return self.model.energy.hessian(state.values, state.time)

    def columns(self, values: Array) -> dict[str, float]:
        dissipation = self.model.dissipation
        return {"mass": dissipation.content(values)} if dissipation.conduction else {}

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
        return self.space.algebra.unknowns

    def __repr__(self) -> str:
        return f"<FieldFlow in {'H-1' if self.model.dissipation.conduction else 'L2'} on {self.space!r}>"


def _why_not_lumped(space: Space, is_lumped: bool) -> str | None:
    if is_lumped:
        return None
    and_first = "" if space.can_lump else " and order = 1"
    return f'a consistent mass matrix: it needs space.mass = "lumped"{and_first}'
