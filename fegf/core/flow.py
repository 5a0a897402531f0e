"""What a scheme may ask of a flow. Every inner product and solve goes through these classes."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import Enum
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from fegf.core.arrays import Array, Indices, Mask
from fegf.core.signals import Signal
from fegf.core.team import Team
from fegf.errors import InputError, notify


class Feature(Enum):
    """Properties of a flow that not every scheme can take."""

    OBSTACLE = "an obstacle"
    NON_QUADRATIC = "a dissipation that is not quadratic"
    MOVING_BOUNDARY = "Dirichlet values that depend on time"
    SUPPLY = "a source in an H-1 flow"
    METRIC_SPACE = "a flow in a metric space"
    GENERIC = "a GENERIC flow"


@dataclass(eq=False)
class Point:
    """A state with its energy φ and the assembled derivative g."""

    values: Array
    time: float
    energy: float
    derivative: Array
    #: The size of the terms that sum to the energy, which sets its rounding error.
    magnitude: float
    #: Sources and prescribed potentials drive the flow by φ − `supplied`. That difference is `energy`.
    supplied: float = 0.0
    #: The increment that leads here from the last state.
    delta: Any = None
    #: Rδ, once `Metric.momentum` has computed it.
    momentum: Array | None = field(default=None, init=False)

    @property
    def reported(self) -> float:
        """The energy φ of the ledger."""
        return self.energy + self.supplied


@dataclass(frozen=True)
class Grid:
    """Nodes and cells as VTK takes them."""

    points: Array
    cells: Indices
    cell_type: int


@dataclass(frozen=True)
class Projection:
    """A linear flow's gradient and Hessian in a few directions, the rows of `basis`, orthonormal in R."""

    basis: Array
    gradient: Array
    hessian: Array


class Operator(Protocol):
    def times(self, vector: Array) -> Array: ...


class System(Protocol):
    """The matrix shift·R + H on the unknowns that are not held."""

    def solve(self, load: Array, tolerance: float, definite: bool = True) -> Array:
        """Solve to a relative tolerance. With `definite`, negative curvature raises `Indefinite`."""


class Metric(ABC):
    """The dissipation potential ψ, frozen at the last state. A quadratic one is ψ(w) = wᵀRw/2."""

    quadratic = True
    #: Whether R is diagonal.
    pointwise = False

    def __init__(self, flow: "Flow") -> None:
        self.flow = flow

    @abstractmethod
    def force(self, rate: Array) -> Array:
        """The derivative Dψ(w)."""

    def potential(self, rate: Array, force: Array | None = None) -> float:
        """ψ(w). Pass Dψ(w) if it is at hand."""
        return self.flow.dot(rate, self.force(rate) if force is None else force) / 2

    def momentum(self, point: Point) -> Array:
        """Dψ(δ), which several parts of a step need."""
        if point.momentum is None:
            point.momentum = self.force(point.delta)
        return point.momentum

    def speed(self, rate: Array, force: Array) -> float:
        """The size of the force Dψ(w), against which residuals are measured."""
        return max(self.flow.dot(rate, force), 0.0) ** 0.5 if self.quadratic else self.size(force)

    @abstractmethod
    def size(self, force: Array) -> float:
        """A cheap estimate from above of the dual norm."""

    @abstractmethod
    def system(self, shift: complex, hessian: Any, held: Mask | None) -> System:
        """Prepare to solve with shift·R + H, or with shift·R if `hessian` is None."""

    def linearized(self, rate: Array) -> "Metric":
        """The quadratic potential with R = D²ψ(w)."""
        return self

    def lag(self, samples: Sequence[tuple["Metric", Array, float]]) -> Array:
        """What the force misses by being frozen: Σ weight·(other's force − this one's), each at its rate."""
        return np.sum(
            [weight * (other.force(rate) - self.force(rate)) for other, rate, weight in samples], axis=0
        )

    @cached_property
    def capacities(self) -> Array:
        """R·1, for a flow with a load."""
        return self.force(self.flow.ones)

    @cached_property
    def capacity(self) -> float:
        return self.flow.dot(self.flow.ones, self.capacities)


class Flow(ABC):
    """An energy and a way to dissipate it. A state is a vector of floats."""

    features: frozenset[Feature] = frozenset()
    time_dependent = False
    #: Whether the energy is known to be convex.
    convex = False
    #: Whether the Hessian is the same everywhere.
    linear = False
    #: Whether the dissipation depends on the state.
    metric_varies = False
    #: Whether a change of mass is infinitely far, as in the H⁻¹ metric.
    conserves_mass = False
    #: Whether errors in what a load feeds in add up: it keeps changing, or nothing leaks out again.
    #: Such a flow has `ones`, the constant 1.
    accumulates_load = False
    ones: Array
    #: The root mean square of a state whose norm, that of the dissipation, is 1, at the most.
    rms_per_norm = 1.0
    #: Whether a term other than the load can jump at times that `signals` do not show.
    has_hidden_jumps = False
    #: The energy's degree as a polynomial in the state, if it is one.
    degree: int | None = None
    #: Whether every ledger of this flow reports Σ G⁺.
    always_audited = False
    #: Newton's residual as a share of the increment. A scheme or a tolerance may ask for less.
    accuracy = 1e-12
    #: A typical value of the state. Loads act on the difference from it, which spares their rounding.
    background = 0.0
    #: The unknowns with prescribed values.
    held: Mask | None = None
    lower: Array | None = None
    upper: Array | None = None
    #: A flow whose steps are not sums v + δ names its own subclass of `Chart`.
    chart_type: Any = None
    team = Team()
    #: The time spent on assembly before the run.
    setup_seconds = 0.0

    def __init__(self) -> None:
        self.counters: Counter[str] = Counter()

    @abstractmethod
    def nodal(self, data: Any, time: float) -> Array:
        """The state that the user's data stand for."""

    def admit(self, values: Array, time: float) -> Array:
        """The nearest state that obeys the obstacles and the prescribed values."""
        values = np.clip(values, -np.inf if self.lower is None else self.lower, self.upper)
        if self.held is not None:
            values[self.held] = self.held_values(time)
        return values

    def initial(self, data: Any, time: float) -> Array:
        given = self.nodal(data, time)
        values = self.admit(given, time)
        change, size = (self.team.largest(float(np.abs(array).max())) for array in (values - given, values))
        if change > 1e-12 * size:
            notify(
                f"the initial state was changed by up to {change:.3g} to obey the Dirichlet values and "
                "obstacles."
            )
        return values

    @abstractmethod
    def evaluate(self, values: Array, time: float) -> Point: ...

    @abstractmethod
    def hessian(self, point: Point) -> Operator: ...

    @abstractmethod
    def metric(self, values: Array) -> Metric:
        """The dissipation, with the mobility frozen at this state."""

    def check_start(self, point: Point) -> None:
        """Refuse an initial state at which the flow is not defined."""
        if not np.isfinite(point.energy) or self.team.any(~np.isfinite(point.derivative)):
            raise InputError(
                f"the energy or its derivative is not finite at the initial state{self.locate_fault(point)}. "
                "Start where it is defined, and look for a logarithm, root or division of a bad value."
            )

    def check_data(self, start: float, end: float) -> None:
        """Give notice of data that probably mean something else than they say."""

    def inspect(self, point: Point) -> None:
        """Give notice of what an accepted state shows to be amiss."""

    def known_roughness(self, point: Point) -> str:
        """For a run that crawls or fails: what is not smooth in this flow, with the remedy."""
        return ""

    def raise_hidden_error(self) -> None:
        """When a step has failed: raise what a user's callable raised on the way, if it did."""

    def signals(self, start: float, end: float) -> list[Signal]:
        """The data that depend on time."""
        return []

    def skipped_mobility(self, before: Array, after: Array) -> float:
        """How far a node has moved across a peak of the mobility that lies between a step's samples."""
        return 0.0

    def settle_contacts(self, point: Point) -> Array | None:
        """The state in which the boundary has its prescribed potentials, unless this one does."""
        return None

    def supply(self, times: Array, weights: Array) -> Array:
        """For a conserved flow with a source f: a row Σ weight·f(time) for each row of weights."""
        raise NotImplementedError

    def locate_fault(self, point: Point) -> str:
        return ""

    def around(self, values: Array) -> "Flow":
        """The flow with the `background` of this state."""
        return self

    def reset(self) -> None:
        """Forget the counts and factorisations of an earlier run."""
        self.counters.clear()

    def dot(self, vector: Array, covector: Array) -> float:
        return float(vector @ covector)

    def norm(self, vector: Array) -> float:
        """The L² norm."""
        return abs(self.dot(vector, self.weigh(vector))) ** 0.5

    def weigh(self, vector: Array) -> Array:
        """The covector of the L² inner product."""
        return vector

    def peak(self, vector: Array) -> float:
        """The largest size of an entry. Step control measures errors so."""
        return self.team.largest(max(float(vector.max()), -float(vector.min())))

    def distance(self, values: Array, others: Array) -> float:
        """How far apart two states are, where they differ most."""
        return self.peak(values - others)

    def spread(self, values: Array) -> float:
        """The variation in space. The components of a vector may have different units, so it has none."""
        return 0.0

    def probe(self, size: int) -> Array:
        """An increment with a part along every mode."""
        return np.random.default_rng(0).uniform(-1, 1, size)

    def combine(self, weights: Array, rows: Array, offset: Array | None = None) -> Array:
        """Linear combinations of the rows, one for each row of `weights`."""
        return weights @ rows if offset is None else weights @ rows + offset

    def projection(self, point: Point) -> Projection | None:
        """The space that has held a linear flow's steps so far, if its solver keeps one."""
        return None

    def conserve(self, delta: Array) -> Array:
        """Remove from an increment whatever would change a quantity that the flow conserves."""
        return delta

    def held_values(self, time: float) -> Array:
        """The prescribed values, in the order of `held`."""
        raise NotImplementedError

    def forcing(self, time: float) -> tuple[float, Array]:
        """The part c(t) + b(t)ᵀ(u − background) of the energy, as c and the load b."""
        raise NotImplementedError

    def energy_without_load(self, values: Array, time: float) -> float:
        """The rest of the energy, up to terms that do not depend on time."""
        raise NotImplementedError

    def power(self, values: Array, time: float, tau: float) -> float:
        """∂/∂t of the rest of the energy at a fixed state, within a step of length `tau`."""
        return 0.0

    def columns(self, point: Point) -> dict[str, float]:
        """The flow's own columns of the ledger."""
        return {}

    def export(self, values: Array) -> Array:
        """The state in the user's numbering, one value for each point of `grid`."""
        return values

    def restore(self, exported: Array) -> Array:
        """The inverse of `export`."""
        return exported

    def grid(self, values: Array) -> Grid:
        """Where ParaView shows the state. Without a mesh, component i is a vertex at x = i."""
        numbers = np.arange(len(values))
        return Grid(numbers[:, None].astype(float), numbers[:, None], cell_type=1)

    def dofs(self, values: Array) -> int:
        return len(values)

    def obstacles(self) -> dict[str, Array]:
        """The obstacles that there are, in the user's numbering."""
        bounds = {"lower": self.lower, "upper": self.upper}
        return {name: self.export(bound) for name, bound in bounds.items() if bound is not None}
