"""The integral of one density over one patch, with its derivative and Hessian from the same rule."""

import re
from collections.abc import Callable, Mapping
from functools import cache, cached_property
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np

from fegf.core import clock
from fegf.core.arrays import Array, Indices
from fegf.expressions.calculus import degree
from fegf.expressions.symbols import POSITION, STATE, Field, field_named
from fegf.fem.assembly import codegen, kernels
from fegf.fem.assembly.cache import compile_pointwise
from fegf.fem.assembly.patch import Patch
from fegf.fem.assembly.quadrature import LOBATTO, rule
from fegf.linalg.sparse import INDEX
from fegf.mesh import Shape

#: Nodal values for each field, and a number for each other symbol.
Inputs = Mapping[Any, Any]


def fields_in(density: Any) -> list[Field]:
    names = {symbol.name.partition("_")[0] for symbol in density.free_symbols}
    return [
        field_named(name) for name in sorted(names) if name in ("u", "v", "w") or re.fullmatch(r"f\d+", name)
    ]


def rule_degree(density: Any, patch: Patch, least: int | None) -> int:
    """The degree of the rule: exact for a polynomial on straight cells, else 2·order + 2 at least."""
    if least == LOBATTO:
        return LOBATTO
    shape = patch.shape
    order = patch.order
    degrees = dict.fromkeys(POSITION, patch.geometry_order)
    for field in fields_in(density):
        degrees |= {field.value: order} | dict.fromkeys(field.gradient, order - 1 if patch.affine else order)
    found = degree(density, degrees)
    if found is None:
        found = (
            max(min(degree(density, degrees, 2) or 0, 4 * order + 2), 2 * order + 2)
            if least is None
            else least
        )
    if patch.distorted:
        found += shape.dimension if shape.simplex else patch.geometry_order * shape.dimension - 1
    return max(found, least or 0)


@cache
def _address(density: Any, layout: codegen.Layout, order: int) -> int:
    with clock.compiling():
        return int(compile_pointwise(codegen.source(density, layout, order)).address)


@cache
def _table(shape: Shape, order: int, exactness: int, rows: tuple[int, ...]) -> Array:
    """The basis functions as [point, row, function]."""
    return shape.tabulate(order, rule(shape, exactness)[0])[:, list(rows)]


class Nodewise(NamedTuple):
    """The derivative weightsᵢ·f′(uᵢ), for a kernel that calls the compiled f′ itself."""

    address: int
    constants: Array
    weights: Array


class Form:
    def __init__(
        self,
        patch: Patch,
        density: Any,
        unknown: Field = STATE,
        least_degree: int | None = None,
        sampled: Mapping[Field, Callable[[Array], Array]] | None = None,
    ) -> None:
        """`sampled` gives fields as functions of position, to be taken at the quadrature points."""
        if patch.axisymmetric:
            density = 2 * np.pi * POSITION[0] * density
        self.patch = patch
        self.density = density
        self.sampled = {
            field: function
            for field, function in (sampled or {}).items()
            if density.has(field.value) and not density.has(*field.gradient)
        }
        self.exactness = rule_degree(density, patch, least_degree)
        symbols = density.free_symbols
        gradient_rows = tuple(range(1, patch.shape.dimension + 1))
        fields = (
            unknown,
            *(field for field in fields_in(density) if field != unknown and field not in self.sampled),
        )

        def rows(values: Any, gradients: Any) -> tuple[int, ...]:
            of_values = () if symbols.isdisjoint(values) else (0,)
            of_gradients = () if symbols.isdisjoint(gradients) else gradient_rows
            return of_values + of_gradients

        field_rows = rows([f.value for f in fields], [symbol for f in fields for symbol in f.gradient])
        has_jacobian = not patch.affine or any(field_rows)
        variables = {*POSITION, *(symbol for field in (*fields, *self.sampled) for symbol in field.symbols)}
        self.layout = codegen.Layout(
            dimension=len(patch.coordinates),
            cell_dimension=patch.shape.dimension,
            fields=fields,
            sampled=tuple(field.value for field in self.sampled),
            constants=tuple(sorted(symbols - variables, key=str)),
            field_rows=field_rows,
            geometry_rows=rows(POSITION, ()) + (gradient_rows if has_jacobian else ()),
            test_rows=rows([unknown.value], unknown.gradient),
            has_jacobian=has_jacobian,
        )

    def add_derivative(self, inputs: Inputs, target: Array) -> float:
        """Add the assembled derivative to `target`, and return the integral."""
        patch = self.patch
        return self._run(1, inputs, self._vector_tables, patch.pattern.parts, patch.blocks.unknowns, target)

    @property
    def is_nodewise(self) -> bool:
        """Whether it is a sum over all nodes of one function of the unknown."""
        layout = self.layout
        is_on_all_nodes = self.patch.shape.dimension == 0 and self.patch.count == self.patch.pattern.size
        has_other_data = len(layout.fields) > 1 or layout.sampled or layout.geometry_rows
        return is_on_all_nodes and layout.test_rows == (0,) and not has_other_data

    def nodewise(self, inputs: Inputs) -> Nodewise:
        # A patch sorts its cells by their unknowns, so its measures are in the order of the nodes.
        weights = self.patch.blocks.measures.ravel()[: self.patch.count]
        return Nodewise(_address(self.density, self.layout, 1), self._constants(inputs), weights)

    def _constants(self, inputs: Inputs) -> Array:
        return np.array([inputs[symbol] for symbol in self.layout.constants], dtype=float)

    def add_hessian(self, inputs: Inputs, target: Array) -> None:
        """Add the Hessian to `target`, a matrix's values on the pattern."""
        pattern = self.patch.pattern
        limits = pattern.starts[pattern.parts].astype(np.int64)
        self._run(2, inputs, self._matrix_tables, limits, self.patch.entries, target)

    def add_hessian_diagonal(self, inputs: Inputs, target: Array) -> None:
        """For a form on the nodes, whose Hessian has no other entries."""
        self._run(
            2, inputs, self._matrix_tables, self.patch.pattern.parts, self.patch.blocks.unknowns, target
        )

    def _run(
        self, order: int, inputs: Inputs, tables: Any, limits: Array, places: Indices, target: Array
    ) -> float:
        patch = self.patch
        layout = self.layout
        values = [inputs[field] for field in layout.fields]
        energies = np.zeros(len(patch.blocks.unknowns))
        kernels.assemble(
            limits,
            patch.blocks.ranges,
            _address(self.density, layout, order),
            self._constants(inputs),
            values[0][None] if len(values) == 1 else np.array(values),
            tables[0],
            (patch.count, patch.blocks.unknowns, patch.coordinates, patch.blocks.corners, self._cell_data),
            places,
            tables[1],
            target,
            energies,
        )
        return float(energies.sum())

    @property
    def _cell_data(self) -> Array:
        """For each block: its cells' measures, then each sampled field at each quadrature point."""
        return self._measures_and_samples if self.sampled else self.patch.blocks.measures

    @cached_property
    def _measures_and_samples(self) -> Array:
        patch = self.patch
        positions = patch.positions(rule(patch.shape, self.exactness)[0])
        flat = positions.reshape(-1, positions.shape[-1])
        rows = (len(positions), positions.shape[1] * positions.shape[2])
        return np.hstack(
            [patch.blocks.measures, *(function(flat).reshape(rows) for function in self.sampled.values())]
        )

    def _tables(self, test_table: Array, rows: Array) -> tuple[Any, Indices]:
        shape = self.patch.shape
        layout = self.layout
        field_table = _table(shape, self.patch.order, self.exactness, layout.field_rows)
        geometry_table = _table(shape, self.patch.geometry_order, self.exactness, layout.geometry_rows)
        flat = [table.reshape(-1, table.shape[2]) for table in (field_table, geometry_table)]
        tables = (rule(shape, self.exactness)[1], *flat, test_table)
        return tuple(np.array(table, dtype=float, order="C") for table in tables), rows.astype(INDEX)

    @property
    def _tests(self) -> Array:
        return _table(self.patch.shape, self.patch.order, self.exactness, self.layout.test_rows)

    @cached_property
    def _vector_tables(self) -> tuple[Any, Indices]:
        size = self._tests.shape[2]
        return self._tables(self._tests.reshape(-1, size).T, np.arange(size))

    @cached_property
    def _matrix_tables(self) -> tuple[Any, Indices]:
        """Only one triangle of the cell's matrix, and of the density's Hessian, is computed."""
        tests = self._tests
        size = self._tests.shape[2]
        i, j = np.triu_indices(size)
        products = [
            tests[:, a, i] * tests[:, b, j] + (tests[:, b, i] * tests[:, a, j] if a != b else 0)
            for a, b in combinations_with_replacement(range(tests.shape[1]), 2)
        ]
        rows = np.empty((size, size))
        rows[i, j] = rows[j, i] = np.arange(len(i))
        return self._tables(np.transpose(products, (2, 1, 0)).reshape(len(i), -1), rows.ravel())
