"""Parses the calls of integral, mean, maximum, minimum, at, inflow and potential into probes."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import sympy

from fegf.core.arrays import Indices
from fegf.core.functional import State
from fegf.errors import InputError, match_name, notify
from fegf.expressions import build
from fegf.expressions.numeric import evaluate
from fegf.expressions.parser import parse_array
from fegf.expressions.scope import Scope
from fegf.expressions.symbols import POSITION, FieldSymbols, field_named
from fegf.expressions.tokens import is_quoted
from fegf.fem.domain import Integrand, Subdomain
from fegf.fem.measures import probes
from fegf.fem.measures.fluxes import Flux
from fegf.fem.model import FieldModel

USAGE = {
    **{
        name: f"{name}(u), or {name}(u, 'NAME') on a region or a boundary"
        for name in ("integral", "mean", "maximum", "minimum")
    },
    "at": "at(u, [0.5, 0.2])",
    "inflow": "inflow('NAME'), or with several fields inflow('NAME', c)",
    "potential": "potential(u)",
}
#: Tuned: deeper than this, a measure is defined by itself.
MAX_DEPTH = 8


class MeasureLanguage:
    """Each call becomes a symbol. An inner call is listed before the one around it, and so is read first."""

    def __init__(self, model: FieldModel, measures: Mapping[str, Any], start: State) -> None:
        self.model = model
        self.domain = model.domain
        self.start = start
        #: A measure's name stands for its text, as a parameter's does.
        self.texts = {name: str(text) for name, text in measures.items()}
        self.probes: dict[Any, probes.Probe | Flux] = {}
        #: The components whose potential is asked for, by its symbols.
        self.potentials: dict[FieldSymbols, int] = {}
        self._known: dict[tuple[str, ...], Any] = {}
        self._depth = 0

    def scope(self, of: Scope) -> Scope:
        calls = {name: self._call for name in USAGE if name not in of.parameters and name not in of.fields}
        return replace(of.with_parameters(self.texts), probes=calls)

    def on(self, subdomains: list[Subdomain], text: Any, what: str) -> Integrand:
        parsed = [(part, parse_array(text, self.scope(part.scope), what)) for part in subdomains]
        self.domain.watch_tables([(part, entry) for part, value in parsed for entry in build.entries(value)])
        return parsed

    def _call(self, name: str, arguments: list[str]) -> Any:
        key = (name, *arguments)
        if key not in self._known:
            self._depth += 1
            if self._depth > MAX_DEPTH:
                raise InputError("a measure is defined by itself")
            self._known[key] = self._new_call(name, arguments)
            self._depth -= 1
        return self._known[key]

    def _new_call(self, name: str, arguments: list[str]) -> Any:
        counts = {"at": (2, 3), "potential": (1,)}.get(name, (1, 2))
        if len(arguments) not in counts or not all(arguments):
            raise InputError(f"write {USAGE[name]}")
        if name == "potential":
            return build.componentwise(self._potential)(self._field(arguments[0], name))
        if name == "inflow":
            return self._inflow(*arguments)
        text, *others = arguments
        position = self._position(others.pop(0)) if name == "at" else None
        subdomains, nodes = self._place(others[0], name) if others else (self.domain.subdomains, None)

        def probe(*expressions: Any) -> Any:
            integrand = list(zip(subdomains, expressions, strict=True))
            if position is not None:
                return self._named(probes.at_point(self.domain, integrand, position))
            return self._named(self._over(name, integrand, nodes))

        return build.componentwise(probe)(
            *(value for _, value in self.on(subdomains, text, f"the argument of {name}"))
        )

    def _over(self, name: str, integrand: Integrand, nodes: Indices | None) -> probes.Probe:
        if name in ("maximum", "minimum"):
            return probes.extreme(self.domain, integrand, nodes, is_maximum=name == "maximum")
        if nodes is None:
            return (probes.mean if name == "mean" else probes.integral)(self.domain, integrand)
        if name == "integral":
            raise InputError("a node set has no area to integrate over. Use mean, maximum or minimum")
        return probes.mean_of_nodes(self.domain, integrand, nodes)

    def _named(self, probe: probes.Probe | Flux) -> Any:
        symbol = sympy.Symbol(f"m{len(self.probes)}")
        self.probes[symbol] = probe
        return symbol

    def _place(self, text: str, name: str) -> tuple[list[Subdomain], Indices | None]:
        """A region's cells, a boundary's facets, or all cells with the nodes of a node set."""
        domain = self.domain
        mesh = domain.space.mesh
        regions = [*mesh.regions, *mesh.region_numbers]
        boundaries = [*mesh.boundaries, *mesh.node_sets, *mesh.boundary_numbers, "all"]
        place = match_name(_unquoted(text, name), dict.fromkeys(regions + boundaries), "region or boundary")
        if place in regions:
            if place in [*mesh.boundaries, *mesh.boundary_numbers]:
                notify(f"'{place}' names both a region and a boundary. {name} takes the region.")
            inside = np.zeros(len(mesh.cells), dtype=bool)
            inside[mesh.region(place)] = True
            parts = [(part, np.arange(len(inside))[part.cells]) for part in domain.subdomains]
            return [Subdomain(domain, part.scope, cells[inside[cells]]) for part, cells in parts], None
        if name == "at":
            raise InputError("the third argument of at is a region, for a point where two of them meet")
        boundary = mesh.boundary_name(place)
        if domain.algebra.any(len(domain.space.facets_of(boundary))):
            return domain.subdomains_of(boundary, name), None
        return domain.subdomains, np.flatnonzero(domain.space.on_boundary(boundary))

    def _position(self, text: str) -> Any:
        scope = self.domain.scope
        coordinates = build.entries(parse_array(text, scope.allowing(), "the point"))
        is_fixed = all(symbol in scope.numbers for each in coordinates for symbol in each.free_symbols)
        if len(coordinates) != scope.dimension or not is_fixed:
            raise InputError(
                f"the point must be {scope.dimension} fixed numbers, as {list(POSITION[: scope.dimension])}"
            )
        return np.array([evaluate(each, scope.numbers) for each in coordinates], dtype=float)

    def _field(self, text: str, name: str) -> Any:
        """The symbol of a field or of one component, or those of a vector."""
        value = parse_array(text, self.domain.scope, f"the field of {name}")
        if not self.domain.state_values.issuperset(build.entries(value)):
            raise InputError(f"{name} takes a field, or one component of it. Write {USAGE[name]}")
        return value

    def _row(self, value: Any) -> int:
        return [unknown.value for unknown in self.domain.unknowns].index(value)

    def _potential(self, value: Any) -> Any:
        for kink in self.model.kinks:
            if self._row(value) in kink.rows:
                raise InputError(
                    f"with the term {kink.text}, a state has no single potential. Remove potential(...)"
                )
        symbols = field_named(f"fpotential{self._row(value)}")
        self.potentials[symbols] = self._row(value)
        return symbols.value

    def _inflow(self, place: str, field: str | None = None) -> Any:
        fields = self.domain.scope.fields
        if field is None and len(fields) > 1:
            raise InputError(f"inflow must say of which field, as in inflow({place}, {next(iter(fields))})")
        boundary = self.domain.space.mesh.boundary_name(_unquoted(place, "inflow"))

        def flux(value: Any) -> Any:
            return self._named(
                Flux(self.model, self.model.components[self._row(value)], boundary, self.start)
            )

        return build.componentwise(flux)(self._field(field or next(iter(fields)), "inflow"))


def _unquoted(text: str, name: str) -> str:
    if not (is_quoted(text) or text.isdecimal()):
        raise InputError(f"the name of a region or a boundary stands in quotes. Write {USAGE[name]}")
    return text[1:-1] if is_quoted(text) else text
