"""The parts of a field's flow, parsed and assembled. Its runs share them, and none changes them."""

from dataclasses import dataclass
from typing import Any

from fegf.expressions.calculus import terms
from fegf.expressions.symbols import STATE
from fegf.fem.constraints import FieldConstraints
from fegf.fem.dissipation.model import DissipationModel
from fegf.fem.domain import Domain, Integrand
from fegf.fem.energy import Energy
from fegf.fem.layout import FieldLayout
from fegf.fem.sources import Sources

BULK = "energy.density"


@dataclass(frozen=True)
class FieldModel:
    domain: Domain
    layout: FieldLayout
    #: As the user wrote them, by their keys: `BULK`, and then those of the boundaries.
    densities: dict[str, Integrand]
    energy: Energy
    #: The c of a term c·u that was left out of `energy`, since it does not move the flow.
    uniform_potential: float
    is_convex: bool
    dissipation: DissipationModel
    constraints: FieldConstraints
    sources: Sources | None


def named_densities(domain: Domain, bulk: Integrand, on_boundaries: dict[str, Any]) -> dict[str, Integrand]:
    summands = (term for _, density in bulk for term in terms(density, STATE.symbols))
    domain.mark_coefficients(term for term in summands if term.has(*STATE.gradient))
    densities = {BULK: bulk}
    for name, text in on_boundaries.items():
        key = f"boundary.{name}.density"
        densities[key] = domain.integrand(text, key, "u", "t", boundary=name)
    return densities
