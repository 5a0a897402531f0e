"""Writes parsed expressions back in the user's names, and their gradients as vectors where that is possible."""

from typing import Any

import numpy as np
import sympy
from sympy.printing.str import StrPrinter

from fegf.expressions import functions
from fegf.expressions.numeric import evaluate
from fegf.expressions.scope import Scope
from fegf.expressions.symbols import FieldSymbols, field_named
from fegf.expressions.table import Table

#: Two forms of a density are the same if they agree to this share at so many random points. Tuned.
SAME = 1e-9
TRIALS = 20


def gradient_square(unknown: FieldSymbols) -> Any:
    """Stands for norm(grad(u))²."""
    return sympy.Symbol(f"square_{unknown.value}", positive=True)


def isotropic(density: Any, unknowns: list[FieldSymbols], numbers: dict[Any, float]) -> Any | None:
    """The density in the squares of the gradients' lengths, if it depends on nothing else of them."""
    along_x = {symbol: 0 for unknown in unknowns for symbol in unknown.gradient[1:]}
    along_x |= {unknown.gradient[0]: sympy.sqrt(gradient_square(unknown)) for unknown in unknowns}
    candidate = density.xreplace(along_x).replace(
        lambda node: node.func is functions.absolute and node.args[0].is_positive, lambda node: node.args[0]
    )
    random = np.random.default_rng(0)
    sample = {
        symbol: random.uniform(0.1, 0.9, TRIALS) for symbol in sorted(density.free_symbols, key=str)
    } | numbers
    for unknown in unknowns:
        sample[gradient_square(unknown)] = sum(
            sample[symbol] ** 2 for symbol in unknown.gradient if symbol in sample
        )
    # The other terms may be far larger, or not defined at a random point.
    part = sympy.Add(*(term for term in sympy.Add.make_args(density) if term.has(*along_x)))
    values = evaluate(part, sample)
    is_same = np.abs(values - evaluate(part.xreplace(along_x), sample)) <= SAME * np.abs(values)
    return candidate if np.all(is_same) else None


class Writer(StrPrinter):
    """In the language of problem files."""

    def __init__(self, scope: Scope, labels: dict[FieldSymbols, str]) -> None:
        super().__init__({"full_prec": False})
        self.tables = {value: name for name, value in scope.parameters.items() if isinstance(value, Table)}
        self.names = {scope.parameters.symbol(name): name for name in scope.parameters}
        nodal = {field_named(symbol.name): name for symbol, name in self.names.items()}
        for unknown, label in (nodal | labels).items():
            self.names |= {unknown.value: label, gradient_square(unknown): f"norm(grad({label}))^2"}
            self.names |= {
                symbol: f"d{label}/d{axis}" for symbol, axis in zip(unknown.gradient, "xyz", strict=True)
            }
        self.gradients = {symbol for unknown in nodal | labels for symbol in unknown.gradient}

    def write(self, expression: Any) -> str:
        whole = {
            number: sympy.Integer(int(number))
            for number in sympy.S(expression).atoms(sympy.Float)
            if number % 1 == 0 and abs(number) < 1e6
        }
        return str(self.doprint(sympy.S(expression).xreplace(whole))).replace("**", "^")

    def factor(self, expression: Any) -> str:
        """As it stands before a product sign, with that sign."""
        if expression in (1, 1.0):
            return ""
        return f"({self.write(expression)})*" if sympy.S(expression).is_Add else f"{self.write(expression)}*"

    def _print_Symbol(self, symbol: Any) -> str:
        name = self.names.get(symbol, symbol.name)
        return f"({name})" if symbol in self.gradients else str(name)

    def _print_Float(self, number: Any) -> str:
        return f"{float(number):.6g}"

    def _print_Pow(self, power: Any, rational: bool = False) -> str:
        if power.base.is_Symbol and power.base.name.startswith("square_"):
            length = sympy.Symbol(self.names[power.base].removesuffix("^2"))
            return str(self._print(length ** (2 * power.exp)))
        return str(super()._print_Pow(power, rational))

    def _print_Function(self, call: Any) -> str:
        arguments = [self._print(argument) for argument in call.args]
        if call.func is functions.nonzero:
            return str(arguments[0] if call.args[0].is_Atom else f"({arguments[0]})")
        if call.func in (functions.where_positive, functions.where_not_negative):
            test = ">" if call.func is functions.where_positive else ">="
            return f"where({arguments[0]} {test} 0, {arguments[1]}, {arguments[2]})"
        name = call.func.__name__.removesuffix("_")
        if call.pieces:
            table = call.pieces.table
            name = self.tables[table] + "'" * (
                table.pieces.coefficients.shape[1] - call.pieces.coefficients.shape[1]
            )
        return f"{name}({', '.join(arguments)})"
