"""Answers a run's questions at a state: its measures, its condition to stop, and its derived fields."""

import math
import re
from functools import cached_property
from typing import Any

import numpy as np

from fegf.core.arrays import Array
from fegf.core.functional import State
from fegf.core.ledger import COLUMNS
from fegf.core.metric import LinearSystem
from fegf.core.observer import Observer, Passage, Questions, Reading
from fegf.core.statistics import Statistics
from fegf.errors import InputError, notify
from fegf.expressions import build
from fegf.expressions.numeric import evaluate
from fegf.expressions.parser import parse, parse_condition
from fegf.expressions.scope import RESERVED, check_name
from fegf.expressions.symbols import POSITION, TIME, fields_in, has_gradient
from fegf.fem.cell_points import CellPoints, at_own_nodes
from fegf.fem.domain import Integrand
from fegf.fem.fields import FRAME_ARRAYS
from fegf.fem.measures.fluxes import Flux
from fegf.fem.measures.language import MeasureLanguage
from fegf.fem.model import FieldModel
from fegf.linalg.shifted import ShiftedMatrix

#: Tuned: it fits a legend.
LONGEST_NAME = 64
#: For the mass solve behind a potential. Tuned.
POTENTIAL_RTOL = 1e-10
#: Stands for the ledger's energy in a measure.
ENERGY = "energy"


class FieldObserver(Observer):
    def __init__(self, model: FieldModel, questions: Questions, start: State) -> None:
        self.model = model
        self.domain = domain = model.domain
        self._check_names(questions)
        self.language = language = MeasureLanguage(model, questions.measures, start)
        scope = language.scope(domain.scope)
        self._energy = None
        if ENERGY not in scope.parameters and ENERGY not in scope.fields:
            scope = scope.with_parameters({ENERGY: 0.0})
            self._energy = scope.parameters.symbol(ENERGY)
        self.measures = {
            name: _uniform(parse(text, scope, f"measure.{name}"), f"measure.{name}")
            for name, text in questions.measures.items()
        }
        self.until = (
            None if questions.until is None else parse_condition(questions.until, scope, "time.until")
        )
        self._margin = self.until and _uniform(self.until.margin, "time.until")
        self._holds = self.until and self.until.choose(build.number(1), build.number(0))
        self.derived = {
            name: language.on(domain.subdomains, text, f"output.fields.{name}")
            for name, text in questions.fields.items()
        }
        fluxes = {symbol for symbol, probe in language.probes.items() if isinstance(probe, Flux)}
        for name, integrand in self.derived.items():
            if len({build.shape(value) for _, value in integrand}) > 1:
                raise InputError(f"output.fields.{name} has another shape in some region. Give it one shape.")
            if any(entry.has(*fluxes) for _, value in integrand for entry in build.entries(value)):
                raise InputError(f"output.fields.{name} holds an inflow, which belongs in [measure].")
        self._told: set[str] = set()

    def _check_names(self, questions: Questions) -> None:
        """A plain name cannot be a spreadsheet's formula, nor break a line of the ledger or a frame's XML."""
        domain = self.domain
        parameters = {name for part in domain.subdomains for name in part.scope.parameters}
        masses = [part.given.shape.name for part in self.model.components if part.conduction]
        of_ledger = "|".join(
            [*COLUMNS, *(f"mass(_{name}(_\\d+)?)?" for name in masses), r"(kept|multiplier)_\d+"]
        )
        for name in questions.measures:
            check_name(name, "a measure", RESERVED)
            if name in parameters or re.fullmatch(of_ledger, name):
                other = "a parameter" if name in parameters else "a column of the ledger"
                raise InputError(f"measure.{name} has the name of {other}. Rename the measure.")
        for name in questions.fields:
            check_name(name, "a point array", frozenset())
            if re.fullmatch(rf"({'|'.join(FRAME_ARRAYS)})|(contact|obstacle)_.*", name):
                raise InputError(
                    f"output.fields.{name} has the name of an array that frames have anyway. Rename it."
                )
        for name in (*questions.measures, *questions.fields):
            if name in domain.scope.fields or len(name) > LONGEST_NAME:
                fault = "is a field's" if name in domain.scope.fields else f"has over {LONGEST_NAME} letters"
                raise InputError(f"the name '{name[:LONGEST_NAME]}' {fault}. Choose another.")

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        return {name: build.shape(integrand[0][1]) for name, integrand in self.derived.items()}

    @property
    def has_fluxes(self) -> bool:
        return any(
            isinstance(probe, Flux) and not probe.part.given.is_static
            for probe in self.language.probes.values()
        )

    def _inputs(self, state: State, passage: Passage | None) -> dict[Any, Any]:
        domain = self.domain
        inputs = {TIME: state.time, **domain.parameter_fields(state.time), **domain.inputs(state.values)}
        if self.language.potentials:
            forces = domain.rows(self.model.energy.evaluate(state.values, state.time).derivative)
            inputs |= {
                symbols: self._potential(row, forces[row])
                for symbols, row in self.language.potentials.items()
            }
        for symbol, probe in self.language.probes.items():
            inputs[symbol] = probe.rate(state, passage) if isinstance(probe, Flux) else probe(inputs)
        return inputs

    def _potential(self, row: int, force: Array) -> Array:
        """M⁻¹g. At a Dirichlet node g holds the reaction, so there it is taken as zero."""
        part = self.model.components[row]
        return self._mass_inverses[row].solve(force, POTENTIAL_RTOL, definite=False) + part.uniform_potential

    @cached_property
    def _mass_inverses(self) -> dict[int, LinearSystem]:
        solver = self.domain.space.linear_solver(Statistics())
        masks = {
            row: self.model.components[row].constraints.mask for row in self.language.potentials.values()
        }
        return {
            row: solver.prepare(ShiftedMatrix(1.0, self.model.mass, None, mask, recurs=False))
            for row, mask in masks.items()
        }

    def read(self, state: State, passage: Passage | None) -> Reading:
        if not (self.measures or self.until):
            return Reading({})
        known = self.domain.scope.numbers | self._inputs(state, passage) | {self._energy: state.reported}
        measures = {name: float(evaluate(expression, known)) for name, expression in self.measures.items()}
        for name in [
            name for name, value in measures.items() if not (math.isfinite(value) or name in self._told)
        ]:
            self._told.add(name)
            notify(
                f"measure.{name} is {measures[name]} at t = {state.time:.6g}. Look for a root or a division "
                "of a bad value."
            )
        if self.until is None:
            return Reading(measures)
        return Reading(measures, float(evaluate(self._margin, known)), bool(evaluate(self._holds, known)))

    def fields(self, state: State) -> dict[str, Array]:
        if not self.derived:
            return {}
        with np.errstate(all="ignore"):
            inputs = self._inputs(state, None)
            found = {name: self._at_nodes(integrand, inputs) for name, integrand in self.derived.items()}
        unknown_of = self.domain.space.unknown_of
        return {name: rows.T[unknown_of].reshape(-1, *self.shapes[name]) for name, rows in found.items()}

    def _at_nodes(self, integrand: Integrand, inputs: dict[Any, Any]) -> Array:
        """A row for each entry. Where cells disagree, as in a gradient, it is their mean by volume."""
        algebra = self.domain.algebra
        entries = [(part, build.entries(value)) for part, value in integrand]
        first_part, first = entries[0]
        if len(entries) == 1 and not any(map(has_gradient, first)):
            return np.array([at_own_nodes(first_part, entry, inputs, slice(None)) for entry in first])
        sums = np.zeros((1 + len(first), algebra.pattern.size))
        for part, expressions in entries:
            for points, unknowns in CellPoints.at_nodes(part):
                volumes = points.volumes
                for row, values in zip(
                    sums, [1.0, *(points.evaluate(each, inputs) for each in expressions)], strict=True
                ):
                    row += np.bincount(unknowns, volumes * values, len(row))
        algebra.accumulate(sums)
        return sums[1:] / sums[0]


def _uniform(expression: Any, what: str) -> Any:
    if fields_in(expression) or expression.has(*POSITION):
        raise InputError(
            f"{what} varies over the mesh, and must be one number. Put that part inside integral(...), "
            "mean(...), maximum(...), minimum(...) or at(..., [x, y])."
        )
    return expression
