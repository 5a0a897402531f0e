"""A space with its parameters: turns the user's data into nodal values and into integrands."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from fegf.core.arrays import Array, Indices, Mask, is_number
from fegf.errors import InputError, format_position, suggest
from fegf.expressions.numeric import evaluate, position_noise
from fegf.expressions.parser import parse
from fegf.expressions.symbols import POSITION, STATE, TIME, Field, Scope
from fegf.fem.form import Form
from fegf.fem.patch import Patch
from fegf.fem.space import Space
from fegf.mesh import SHAPES


@dataclass(eq=False)
class Zone:
    """The cells, or the facets, that share one set of parameters."""

    space: Space
    scope: Scope
    cells: Indices | slice
    facets: Indices | None = None

    @cached_property
    def patch(self) -> Patch:
        return (
            self.space.cell_patch(self.cells) if self.facets is None else self.space.facet_patch(self.facets)
        )

    @cached_property
    def nodal_patch(self) -> Patch:
        """Nodal quadrature: each node is a cell, weighted by the integral of its basis function."""
        weights = np.zeros(self.patch.pattern.size)
        Form(self.patch, STATE.value).add_derivative({STATE: weights.copy()}, weights)
        nodes = np.flatnonzero(weights)[:, None]
        coordinates = np.array(self.space.positions.T, order="C")
        return Patch(
            self.patch.pattern, SHAPES["vertex"], nodes, coordinates, nodes, False, weights[nodes[:, 0]]
        )

    @cached_property
    def unknowns(self) -> Mask:
        inside = np.zeros(len(self.space.node_of))
        inside[self.space.unknown_of[self.space.cell_nodes[self.cells]]] = 1
        return self.space.algebra.accumulate(inside) > 0


#: A density on each zone.
Integrand = list[tuple[Zone, Any]]


def takes_time(function: Any) -> bool:
    """Whether a callable is f(x, t) rather than f(x)."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return False
    positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    return len(positional) > 1 and (positional[1].default is positional[1].empty or positional[1].name == "t")


class Domain:
    def __init__(
        self, space: Space, parameters: Mapping[str, Any], regions: Mapping[Any, Any], lumped: bool
    ) -> None:
        self.space, self.algebra, self.lumped = space, space.algebra, lumped
        self.scope = Scope(space.mesh.dimension, dict(parameters))
        self.zones = self._zones(regions) if regions else [Zone(space, self.scope, slice(None))]
        self.nodal = {
            field: Nodal(self, parameters[name], f"the parameter {name}")
            for field, name in self.scope.nodal.items()
        }
        #: The symbols that change with time.
        self.clocks = {TIME, *(s for field, data in self.nodal.items() if data.moves for s in field.symbols)}
        self.parameter_fields = lru_cache(maxsize=16)(self._parameter_fields)

    def _zones(self, regions: Mapping[Any, Any]) -> list[Zone]:
        """One zone for each combination of regions that occurs. Where they overlap, the later one wins."""
        mesh, team = self.space.mesh, self.algebra.team
        labels, combinations = np.zeros(len(mesh.cells), dtype=int), [tuple[int, ...]()]
        for number, name in enumerate(regions):
            cells = mesh.region(name)
            old, new = np.unique(labels[cells], return_inverse=True)
            labels[cells] = len(combinations) + new
            combinations += [(*combinations[label], number) for label in old]
        present = {combinations[label]: label for label in np.unique(labels)}
        zones, tables = [], list(regions.values())
        for combination in team.broadcast(sorted(set().union(*team.gather(set(present))))):
            table = {
                **self.scope.parameters,
                **{k: v for number in combination for k, v in tables[number].items()},
            }
            cells = np.flatnonzero(labels == present.get(combination, -1))
            zones.append(Zone(self.space, Scope(mesh.dimension, table), cells))
        for name, table in regions.items():
            for key, value in table.items():
                if key not in self.scope.parameters and not (
                    len(zones) > 1 and all(key in z.scope.parameters for z in zones)
                ):
                    raise InputError(
                        f"region {name} sets '{key}', which is no parameter. "
                        f"{suggest(key, self.scope.parameters)}"
                    )
                if not (is_number(value) or isinstance(value, str)):
                    raise InputError(f"region {name}: {key} must be a number or an expression.")
        return zones

    def integrand(self, text: Any, what: str, *variables: str, boundary: str | None = None) -> Integrand:
        """Parse a density on the cells, or on a boundary."""
        zones = self.zones
        if boundary is not None:
            facets = self.space.facets_of(boundary)
            if not self.algebra.team.any(len(facets)):
                raise InputError(
                    f"{what}: '{boundary}' has no facets to integrate over. Give it a value instead."
                )
            every = np.arange(len(self.space.mesh.cells))
            zones = [
                Zone(z.space, z.scope, z.cells, facets[np.isin(facets[:, 0], every[z.cells])]) for z in zones
            ]
        return [(zone, parse(text, zone.scope.allowing(*variables), what)) for zone in zones]

    def _parameter_fields(self, time: float) -> dict[Field, Array]:
        return {field: data.at(time) for field, data in self.nodal.items()}

    @cached_property
    def reach(self) -> float:
        return self.algebra.team.largest(float(np.abs(self.space.mesh.points).max()))


class Nodal:
    """A number, an expression, an array or a callable, taken at the unknowns or at some of them."""

    def __init__(
        self, domain: Domain, data: Any, what: str, where: Mask | None = None, noisy: bool = False
    ) -> None:
        self.domain, self.data, self.what = domain, data, what
        self.chosen = slice(None) if where is None else np.flatnonzero(where)
        self.parsed: Integrand = []
        self.moves = callable(data) and takes_time(data)
        if isinstance(data, str):
            self.parsed = domain.integrand(data, what, "t", *["noise"] * noisy)
            self.moves = any(expression.free_symbols & domain.clocks for _, expression in self.parsed)

    def at(self, time: float, infinite: bool = False) -> Array:
        positions = self.domain.space.positions[self.chosen]
        with np.errstate(all="ignore"):
            values = self._from_text(positions, time) if self.parsed else self._from_python(positions, time)
        bad = np.isnan(values) if infinite else ~np.isfinite(values)
        if bad.any():
            when = f" at t = {time:g}" if self.moves else ""
            raise InputError(
                f"{self.what} is {'NaN' if np.isnan(values[bad][0]) else 'infinite'} at "
                f"{format_position(positions[bad][0])}{when}. Make it finite on the whole mesh."
            )
        return values

    def _from_text(self, positions: Array, time: float) -> Array:
        domain, values = self.domain, np.empty(len(positions))
        known = {TIME: time, **dict(zip(POSITION, positions.T, strict=False))}
        known |= {field.value: data[self.chosen] for field, data in domain.parameter_fields(time).items()}
        for zone, expression in self.parsed:
            found = evaluate(
                expression,
                known | zone.scope.numbers,
                lambda seed: position_noise(seed, positions, domain.reach),
            )
            np.copyto(values, found, where=zone.unknowns[self.chosen] if len(self.parsed) > 1 else True)
        return values

    def _from_python(self, positions: Array, time: float) -> Array:
        space, data = self.domain.space, self.data
        if callable(data):
            data = data(positions.T.copy(), time) if self.moves else data(positions.T.copy())
        try:
            values = np.squeeze(np.asarray(data).astype(float, casting="same_kind"))
        except (TypeError, ValueError, OverflowError):
            raise InputError(
                f"{self.what} must be a number, an expression, a real array or a callable."
            ) from None
        count = len(positions) if callable(self.data) else len(space.nodes)
        if values.shape not in ((), (count,)):
            raise InputError(
                f"{self.what} has the shape {values.shape}. Give one value for each of the {count} nodes."
            )
        if values.ndim and not callable(self.data):
            values = values[space.node_of[self.chosen]]
        return np.array(np.broadcast_to(values, len(positions)))


class BoundaryValues:
    """Values on several boundaries. Where two meet, the later one wins."""

    def __init__(self, domain: Domain, data: Mapping[str, Any], key: str) -> None:
        masks = [domain.space.on_boundary(name) for name in data]
        self.mask: Mask = np.any(masks, axis=0)
        self.parts = [
            (mask[self.mask], Nodal(domain, value, f"boundary.{name}.{key}", mask))
            for mask, (name, value) in zip(masks, data.items(), strict=True)
        ]
        self.moves = any(part.moves for _, part in self.parts)

    def at(self, time: float) -> Array:
        values = np.empty(np.count_nonzero(self.mask))
        for mask, part in self.parts:
            values[mask] = part.at(time)
        return values


def mapped(integrand: Integrand, function: Any) -> Integrand:
    return [(zone, function(density)) for zone, density in integrand]
