"""A recursive-descent parser. Python's own would reject a parameter called `lambda`."""

import math
import re
from collections.abc import Callable
from typing import Any

import sympy

from fegf.core.arrays import is_number
from fegf.errors import InputError, suggest
from fegf.expressions import build, functions
from fegf.expressions.calculus import extent
from fegf.expressions.numeric import evaluate
from fegf.expressions.symbols import (
    FUNCTIONS,
    NAME,
    POSITION,
    RATE,
    STATE,
    TIME,
    Scope,
    field_named,
)

MAX_TOKENS = 10_000
DEEPEST = 50
MAX_NODES = 20_000
TOKEN = re.compile(
    rf"\s*([0-9]+\.?[0-9]*(?:[eE][-+]?[0-9]+)?|\.[0-9]+(?:[eE][-+]?[0-9]+)?|{NAME}|\*\*|<=|>=|\S)"
)
#: What word processors make of minus and times.
TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "×": "*", "·": "*", "²": "^2", "³": "^3"})


def parse(text: Any, scope: Scope, what: str) -> Any:
    """The SymPy form of a text or a number. `what` names it in an error."""
    try:
        if is_number(text):
            return build.number(text)
        if not isinstance(text, str):
            raise InputError("it must be an expression in quotes, or a number")
        return build.scalar(_Parser(scope).whole(text), "the result")
    except InputError as error:
        shown = " ".join(str(text)[:200].split())
        shown = shown if len(shown) <= 60 else shown[:57] + "..."
        raise InputError(f'{what} = "{shown}": {error}{"" if str(error)[-1] in ".?" else "."}') from None


class _Parser:
    def __init__(self, scope: Scope) -> None:
        self.scope = scope
        self.tokens: list[str] = []
        self.budget = MAX_TOKENS
        self.depth = 0
        self.expanding: list[str] = []

    def whole(self, text: str) -> Any:
        outer = self.tokens
        self.tokens = TOKEN.findall(text[: 100 * MAX_TOKENS].translate(TYPOGRAPHY).rstrip())[::-1]
        self.budget -= len(self.tokens)
        if self.budget < 0 or len(text) > 100 * MAX_TOKENS:
            raise InputError(f"it is longer than {MAX_TOKENS:,} symbols, parameters included")
        value = self.sum()
        if self.tokens:
            hint = (
                "Comparisons belong in where(a < b, c, d)"
                if self.peek() in "<=>="
                else "Is an operator missing?"
            )
            raise InputError(f"'{self.peek()[:30]}' is not expected there. {hint}")
        self.tokens = outer
        return value

    def peek(self) -> str:
        return self.tokens[-1] if self.tokens else ""

    def take(self, *choices: str) -> str | None:
        return self.tokens.pop() if self.peek() in choices else None

    def expect(self, token: str) -> None:
        if not self.take(token):
            raise InputError(
                f"'{token}' is missing {f'before {self.peek()[:30]!r}' if self.tokens else 'at the end'}"
            )

    def sum(self) -> Any:
        terms = [self.product()]
        while self.peek() in ("+", "-"):
            terms.append(self.product())
        return build.add(terms) if len(terms) > 1 else terms[0]

    def product(self) -> Any:
        factors = [self.signed()]
        while operator := self.take("*", "/"):
            factor = self.signed()
            factors.append(factor if operator == "*" else build.raise_to(factor, sympy.S.NegativeOne))
        return build.multiply(factors) if len(factors) > 1 else factors[0]

    def signed(self) -> Any:
        self.depth += 1
        if self.depth > DEEPEST:
            raise InputError(f"it is nested more than {DEEPEST} deep")
        if sign := self.take("+", "-"):
            value = self.signed() if sign == "+" else build.multiply([sympy.S.NegativeOne, self.signed()])
        else:
            value = self.indexed()
            if self.take("^", "**"):
                value = build.raise_to(value, self.fixed(self.signed()))
        self.depth -= 1
        for part in value if isinstance(value, tuple) else (value,):
            nodes, depth = extent(part)
            if nodes > MAX_NODES or depth > 2 * DEEPEST:
                raise InputError(f"written out it has more than {MAX_NODES:,} terms, or is nested too deep")
        return value

    def fixed(self, value: Any) -> Any:
        """The number that an expression in parameters stands for, so that u^p is a polynomial."""
        known = self.scope.numbers
        if (
            isinstance(value, tuple)
            or value.is_Number
            or not value.free_symbols <= known.keys()
            or value.has(functions.noise)
        ):
            return value
        return build.number(evaluate(value, known))

    def indexed(self) -> Any:
        value = self.atom()
        if self.take("["):
            index = self.sum()
            self.expect("]")
            if not isinstance(value, tuple):
                raise InputError("only a vector, such as grad(u), has components")
            if isinstance(index, tuple) or not (index.is_Integer and 0 <= index < len(value)):
                raise InputError(f"the components are numbered 0 to {len(value) - 1}")
            value = value[int(index)]
        return value

    def listed(self, item: Callable[[], Any], closing: str) -> list[Any]:
        items = [item()]
        while self.take(","):
            items.append(item())
        self.expect(closing)
        return items

    def atom(self) -> Any:
        if not self.tokens:
            raise InputError("it ends where a number or a name should follow")
        token = self.tokens.pop()
        if token == "(":
            value = self.sum()
            self.expect(")")
            return value
        if token == "[":
            return tuple(build.scalar(entry, "a vector's entry") for entry in self.listed(self.sum, "]"))
        if re.match(r"\.?[0-9]", token):
            return build.number(token)
        if not re.fullmatch(NAME, token):
            raise InputError(f"{token!r} stands where a number or a name should")
        return self.call(token) if self.take("(") else self.name(token)

    def name(self, name: str) -> Any:
        scope = self.scope
        known = dict(zip("xyz"[: scope.dimension], POSITION, strict=False)) | {"pi": build.number(math.pi)}
        variables = {"u": STATE.value, "w": RATE.value, "t": TIME}
        known |= {key: symbol for key, symbol in variables.items() if key in scope.variables}
        if name in known:
            return known[name]
        if name in scope.parameters:
            scope.used.add(name)
            return self.expand(name) if isinstance(scope.parameters[name], str) else scope.symbol(name)
        if name in ("y", "z"):
            raise InputError(f"there is no {name} on a mesh in {scope.dimension}D")
        if name in ("u", "t"):
            raise InputError(f"it cannot depend on {name}")
        if name in FUNCTIONS:
            raise InputError(f"{name} is a function. Write {name}(...)")
        raise InputError(
            f"'{name[:30]}' is unknown and no parameter. {suggest(name, [*known, *scope.parameters])}"
        )

    def expand(self, name: str) -> Any:
        if name in self.expanding:
            raise InputError(f"the parameter {name} is defined by itself")
        self.expanding.append(name)
        try:
            return self.whole(self.scope.parameters[name])
        except InputError as error:
            raise InputError(
                f"in the parameter {name}, {error}" if len(self.expanding) == 1 else error
            ) from None
        finally:
            self.expanding.pop()

    def call(self, name: str) -> Any:
        if name == "where":
            return self.where()
        if name not in FUNCTIONS:
            raise InputError(f"'{name[:30]}' is no function. {suggest(name, FUNCTIONS)}")
        arguments = self.listed(self.sum, ")")
        fewest, most, builder = build.CALLS.get(name) or (1, 1, self.grad if name == "grad" else self.noise)
        if not fewest <= len(arguments) <= most:
            raise InputError(
                f"{name} takes {fewest}{f' to {most}' * (most > fewest)} argument{'s' * (most > 1)}"
            )
        return builder(*arguments)

    def grad(self, argument: Any) -> Any:
        if "grad" not in self.scope.variables:
            raise InputError("it cannot depend on a gradient")
        if argument not in (STATE.value, *(field.value for field in self.scope.nodal)):
            raise InputError("grad takes u alone. Apply the chain rule yourself")
        return field_named(argument.name).gradient[: self.scope.dimension]

    def noise(self, seed: Any) -> Any:
        if "noise" not in self.scope.variables:
            raise InputError("noise is for initial data only")
        seed = self.fixed(build.scalar(seed, "noise"))
        if not (seed.is_Number and float(seed).is_integer() and abs(seed) < 2**53):
            raise InputError("the seed of noise must be a whole number")
        return functions.noise(seed)

    def where(self) -> Any:
        sides = [self.sum()]
        tests = []
        while operator := self.take("<", "<=", ">", ">="):
            sides.append(self.sum())
            low, high = sides[-2:] if "<" in operator else sides[:-3:-1]
            difference = build.add([high, build.multiply([sympy.S.NegativeOne, low])])
            tests.append(
                (functions.where_not_negative if "=" in operator else functions.where_positive, difference)
            )
        branches = self.listed(self.sum, ")") if 1 <= len(tests) <= 2 and self.take(",") else []
        if len(branches) != 2:
            raise InputError("write where(a < b, c, d), with <, <=, > or >=")
        value = branches[0]
        for function, difference in tests:
            value = build.apply(function, difference, value, branches[1])
        return value
