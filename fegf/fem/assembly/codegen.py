"""Writes the function that evaluates a density at the quadrature points of a block of cells.

It takes reference gradients and returns derivatives with respect to them, times the weights, so
that the kernel around it needs no geometry. Only symbols of our own making appear in its source.
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any

import sympy

from fegf.expressions.calculus import derivative
from fegf.expressions.symbols import POSITION, Field
from fegf.fem.assembly.simd import LANES

#: The most operands in a row of generated code. Tuned.
LONGEST_CHAIN = 8


@dataclass(frozen=True)
class Layout:
    """What the function reads and writes. Row 0 is a value, and row 1 + a its derivative along axis a."""

    dimension: int
    cell_dimension: int
    #: The unknown first.
    fields: tuple[Field, ...]
    #: The symbols whose values at the quadrature points follow the cells' measures.
    sampled: tuple[Any, ...]
    constants: tuple[Any, ...]
    field_rows: tuple[int, ...]
    geometry_rows: tuple[int, ...]
    test_rows: tuple[int, ...]
    has_jacobian: bool


def source(density: Any, layout: Layout, order: int) -> str:
    """The function for the density with its first derivatives, or for its second derivatives."""
    lines = _loads(layout) + _geometry(density, layout)
    outputs = _first(density, layout) if order == 1 else _second(density, layout)
    shared, outputs = sympy.cse(outputs, sympy.numbered_symbols("s"), order="none")
    lines += [f"{symbol} = {code(value)}" for symbol, value in shared]
    if order == 1:
        lines.append(f"energy[lane] += weight * {code(outputs.pop())}")
    for row, value in enumerate(outputs):
        lines.append(f"out[point * {len(outputs) * LANES} + {row * LANES} + lane] = weight * {code(value)}")
    return "\n".join(
        [
            "import math",
            "import numpy as np",
            "def pointwise(count, weights, constants, measures, fields, geometry, out, energy):",
            *(f"    {symbol} = constants[{place}]" for place, symbol in enumerate(layout.constants)),
            f"    for lane in range({LANES}):",
            "        energy[lane] = 0.0",
            "    for point in range(count):",
            "        share = weights[point]",
            f"        for lane in range({LANES}):",
            *(f"            {line}" for line in lines),
            "",
        ]
    )


def code(node: Any) -> str:
    if node.is_Symbol:
        return str(node.name)
    if node.is_Atom:
        value = float(node) if node.is_Number else float("nan")
        return f"({value!r})" if abs(value) < float("inf") else "math.nan"
    if node.is_Pow:
        return _power(code(node.base), node.exp)
    arguments = [code(argument) for argument in node.args]
    if node.is_Add or node.is_Mul:
        return _joined(arguments, " + " if node.is_Add else " * ")
    return str(node.func.template.format(*arguments))


def _joined(arguments: list[str], operator: str) -> str:
    """In halves, since Python's compiler recurses once for each operator in a chain."""
    if len(arguments) > LONGEST_CHAIN:
        half = len(arguments) // 2
        arguments = [_joined(arguments[:half], operator), _joined(arguments[half:], operator)]
    return f"({operator.join(arguments)})"


def _power(base: str, exponent: Any) -> str:
    if exponent < 0:
        return f"(1.0 / {_power(base, -exponent)})"
    if exponent.is_Rational and exponent.q == 2:
        return _power(f"math.sqrt({base})", 2 * exponent)
    return (
        base
        if exponent == 1
        else f"({base} ** {int(exponent) if exponent.is_Integer else float(exponent)!r})"
    )


def _loads(layout: Layout) -> list[str]:
    lines = [
        f"{symbol} = measures[(1 + {number} * count + point) * {LANES} + lane]"
        for number, symbol in enumerate(layout.sampled)
    ]
    groups = (
        ("fields", [field.value for field in layout.fields], layout.field_rows),
        ("geometry", POSITION[: layout.dimension], layout.geometry_rows),
    )
    for array, symbols, rows in groups:
        for number, symbol in enumerate(symbols):
            for place, row in enumerate(rows):
                offset = f"({number} * count + point) * {len(rows) * LANES} + {place * LANES} + lane"
                lines.append(f"{symbol if row == 0 else _reference(symbol, row - 1)} = {array}[{offset}]")
    return lines


def _reference(symbol: Any, axis: int) -> Any:
    return sympy.Symbol(f"{symbol}_r{axis}")


def _push(axis: int, reference: int) -> Any:
    """An entry of the matrix that takes reference gradients to tangential ones."""
    return sympy.Symbol(f"push_{axis}_{reference}")


def _geometry(density: Any, layout: Layout) -> list[str]:
    if not layout.has_jacobian:
        return ["weight = share * measures[lane]"]
    axes = range(layout.dimension)
    references = range(layout.cell_dimension)
    jacobian = [[_reference(POSITION[axis], reference) for reference in references] for axis in axes]
    square = jacobian
    embedded = layout.dimension > layout.cell_dimension
    if embedded:
        square = [[sum(row[a] * row[b] for row in jacobian) for b in references] for a in references]
    lines = [f"volume = {code(_determinant(square))}"]
    lines += [f"weight = share * {'math.sqrt' if embedded else 'abs'}(volume)", "inverse = 1.0 / volume"]
    for axis in axes:
        for reference in references:
            entry = (
                _cofactor(square, axis, reference)
                if not embedded
                else sum(jacobian[axis][other] * _cofactor(square, other, reference) for other in references)
            )
            lines.append(f"{_push(axis, reference)} = inverse * {code(entry)}")
        for field in layout.fields:
            if density.has(field.gradient[axis]):
                gradient = sum(_push(axis, a) * _reference(field.value, a) for a in references)
                lines.append(f"{field.gradient[axis]} = {code(gradient)}")
    return lines


def _cofactor(matrix: list[list[Any]], row: int, column: int) -> Any:
    minor = [line[:column] + line[column + 1 :] for line in matrix[:row] + matrix[row + 1 :]]
    return (-1) ** (row + column) * _determinant(minor)


def _determinant(matrix: list[list[Any]]) -> Any:
    if not matrix:
        return sympy.S.One
    return sum(entry * _cofactor(matrix, 0, column) for column, entry in enumerate(matrix[0]))


def _directions(layout: Layout, row: int) -> list[tuple[Any, Any]]:
    """The unknown's symbols that a test row moves, and by how much."""
    unknown = layout.fields[0]
    if row == 0:
        return [(unknown.value, 1)]
    return [(unknown.gradient[axis], _push(axis, row - 1)) for axis in range(layout.dimension)]


def _first(density: Any, layout: Layout) -> list[Any]:
    rows = [_directions(layout, row) for row in layout.test_rows]
    return [*(sum(a * derivative(density, symbol) for symbol, a in row) for row in rows), density]


def _second(density: Any, layout: Layout) -> list[Any]:
    rows = [_directions(layout, row) for row in layout.test_rows]

    def mixed(*symbols: Any) -> Any:
        one, other = sorted(symbols, key=str)
        return derivative(derivative(density, one), other)

    return [
        sum(a * sum(b * mixed(one, other) for other, b in right) for one, a in left)
        for left, right in combinations_with_replacement(rows, 2)
    ]
