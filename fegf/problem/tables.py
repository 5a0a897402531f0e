"""Reads a problem file into checked tables."""

import math
from pathlib import Path
from typing import Any

from fegf.errors import InputError
from fegf.expressions.numeric import evaluate
from fegf.expressions.parser import parse
from fegf.expressions.scope import Parameters, Scope
from fegf.problem.keys import KEYS, NAMED, NUMBER, NUMERIC_LISTS, Tables, check_tables
from fegf.problem.overrides import Overrides, apply_overrides, check_added
from fegf.problem.toml import read_toml

#: Derived: beyond it every float is whole.
LARGEST_WHOLE = 2**53
#: So "0.3/0.1" counts 3 cells. Derived: the rounding of a few operations.
ROUNDING = 1e-15


def read_tables(path: Path, overrides: Overrides = ()) -> Tables:
    tables = read_toml(path)
    added = apply_overrides(tables, overrides)
    check_tables(tables)
    check_added(tables, added)
    return tables


def with_numbers(tables: Tables) -> tuple[Tables, set[str]]:
    """The tables with each constant expression worked out, and the parameters that those have used."""
    scope = Scope(0, Parameters(tables.get("parameters", {})), frozenset())

    def number(value: Any, what: str) -> Any:
        if isinstance(value, list):
            return [number(entry, what) for entry in value]
        if not isinstance(value, str):
            return value
        try:
            found = float(evaluate(parse(value, scope, what), scope.numbers))
        except InputError as error:
            raise InputError(f'{what} must be a number, or a constant such as "2*pi". {error}') from None
        is_whole = abs(found) < LARGEST_WHOLE and math.isclose(found, round(found), rel_tol=ROUNDING)
        return round(found) if is_whole else found

    def worked_out(name: str, what: str, table: dict[str, Any]) -> dict[str, Any]:
        kinds = KEYS[name] or {}
        numeric = [key for key in table if kinds.get(key) == NUMBER or (kinds and key in NUMERIC_LISTS)]
        return table | {key: number(table[key], f"{what}.{key}") for key in numeric}

    return {
        name: {inner: worked_out(name, f"{name}.{inner}", keys) for inner, keys in table.items()}
        if name in NAMED
        else worked_out(name, name, table)
        for name, table in tables.items()
    }, scope.used
