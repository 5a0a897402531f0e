"""Reads a problem file into tables, and checks every key and the type of its value."""

import re
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from fegf.errors import InputError, suggest
from fegf.fem.named_energies import MODELS
from fegf.mesh.formats.text import decode, normalise

Tables = dict[str, dict[str, Any]]

TEXT = (str,)
NUMBER = (int, float)
SWITCH = (bool,)
LIST = (list,)
EXPRESSION = TEXT + NUMBER
KINDS: dict[tuple[type, ...], str] = {
    TEXT: "a text in quotes",
    NUMBER: "a number",
    SWITCH: "true or false",
    LIST: "a list in square brackets",
    EXPRESSION: "an expression in quotes, or a number",
    LIST + NUMBER: "a list of numbers, or one number",
}
#: Each table's keys and their types. None stands for names that the user chooses.
KEYS: dict[str, dict[str, tuple[type, ...]] | None] = {
    "mesh": {
        "file": TEXT,
        "box": LIST,
        "cells": LIST + NUMBER,
        "shape": TEXT,
        "refine": NUMBER,
        "periodic": LIST,
        "scale": NUMBER,
    },
    "space": {"order": NUMBER, "mass": TEXT, "quadrature": NUMBER, "axisymmetric": SWITCH},
    "parameters": None,
    "energy": {"density": EXPRESSION, "model": TEXT, "convex": SWITCH},
    "dissipation": {"metric": TEXT, "mobility": EXPRESSION, "power": NUMBER, "density": TEXT},
    "boundary": {"value": EXPRESSION, "density": EXPRESSION, "potential": EXPRESSION, "inflow": EXPRESSION},
    "source": {"u": EXPRESSION},
    "region": None,
    "obstacle": {"lower": EXPRESSION, "upper": EXPRESSION},
    "initial": {"u": EXPRESSION, "file": TEXT, "field": TEXT},
    "time": {
        "end": NUMBER,
        "scheme": TEXT,
        "order": NUMBER,
        "root": TEXT,
        "step": NUMBER,
        "partition": LIST,
        "tolerance": NUMBER,
        "absolute_tolerance": NUMBER,
        "steady": NUMBER,
        "max_step": NUMBER,
        "breaks": LIST,
    },
    "output": {"frames": NUMBER, "every": NUMBER, "times": LIST, "error_bound": SWITCH},
}
#: These hold one table for each name in the mesh.
NAMED = ("boundary", "region")
#: Groups of keys that exclude each other. The first keys of the tables in `REQUIRED` must be there.
ALTERNATIVES = {
    "mesh": (("file",), ("box", "cells", "shape")),
    "energy": (("density",), ("model",)),
    "initial": (("u",), ("file", "field")),
    "time": (("step",), ("tolerance", "absolute_tolerance", "max_step"), ("partition",)),
    "output": (("frames",), ("every",), ("times",)),
}
REQUIRED = ("mesh", "energy", "initial")
LARGEST_FILE = 10_000_000


def read_tables(path: Path, overrides: Iterable[str] = ()) -> Tables:
    try:
        with path.open("rb") as file:
            data = file.read(LARGEST_FILE + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"it cannot be read: {getattr(error, 'strerror', error)}. Check the path.") from None
    if len(data) > LARGEST_FILE:
        raise InputError("it is larger than 10 MB, so it is no problem file. Name the .toml file.")
    try:
        tables = _parse(decode(normalise(data)).replace("\N{NO-BREAK SPACE}", " "))
    except UnicodeError:
        raise InputError("its text cannot be decoded. Save it as UTF-8.") from None
    added: list[str] = []
    for override in overrides:
        _apply(tables, override, added)
    _check(tables)
    for name in set(added) - _words(tables) if added else ():
        known = tables["parameters"].keys() - added
        raise InputError(
            f"--set parameters.{name}: the problem has no such parameter. {suggest(name, known)}"
        )
    return tables


def _words(value: Any) -> set[str]:
    """The names that occur in the problem's texts, and in the model that it names."""
    if isinstance(value, dict):
        return set().union(*map(_words, value.values()))
    model = MODELS.get(str(value).casefold())
    return set(re.findall(r"\w+", model.density if model else str(value)))


def _parse(text: str) -> dict[str, Any]:
    if re.search(r"""(?<![\w"'.-])(?:[\w"'-]++ *+\. *+){50}""", text):
        raise InputError("it is nested too deep. A problem file has tables of plain keys.")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("it is nested too deep. A problem file has tables of plain keys.") from None
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip()[:80] if place else ""
        raise InputError(
            f"it is not valid TOML: {error}{f', in `{line}`' if line else ''}. Put texts and expressions in "
            "straight quotes, write decimals as 0.5, and use / in paths."
        ) from None


def _apply(tables: dict[str, Any], override: str, added: list[str]) -> None:
    """Set one key, and drop the keys that it excludes. `added` collects the new parameters."""
    name, equals, text = (part.strip() for part in override.partition("="))
    table, *middle, key = name.split(".") if "." in name else ("", "")
    if not (equals and table and key) or bool(middle) != (table in NAMED):
        raise InputError(f"--set {override[:60]}: write it as time.step=1e-3, or boundary.NAME.value=0.")
    try:
        value = _parse(f"value = {text}")["value"]
    except InputError:
        value = float(text) if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", text) else text
    target = tables
    for level in (table, ".".join(middle).strip('"')) if middle else (table,):
        alike = [known for known in target if known.casefold() == level.casefold()]
        target = target.setdefault(alike[0] if len(alike) == 1 and target is not tables else level, {})
        if not isinstance(target, dict):
            raise InputError(f"{level} must be a table. Write [{level}] above its keys.")
    if table == "parameters" and key not in target:
        added.append(key)
    groups = (("value",), ("density", "inflow")) if table == "boundary" else ALTERNATIVES.get(table, ())
    excluded = [other for group in groups if key not in group for other in group]
    if (table, key) == ("time", "scheme") and target.get("scheme", value) != value:
        excluded = ["order", "root"]
    elif not any(key in group for group in groups):
        excluded = []
    for other in excluded:
        target.pop(other, None)
    target[key] = value


def _check(tables: dict[str, Any]) -> None:
    for name, table in tables.items():
        if name not in KEYS:
            raise InputError(
                f"unknown {'table' if isinstance(table, dict) else 'key'} '{name[:40]}'. {_hint(name, KEYS)}"
            )
        if name not in NAMED:
            _check_table(name, table, KEYS[name])
        elif not isinstance(table, dict) or not all(isinstance(inner, dict) for inner in table.values()):
            raise InputError(f"{name} needs a name from the mesh. Write [{name}.NAME] above its keys.")
        else:
            for inner, keys in table.items():
                _check_table(f"{name}.{inner}", keys, KEYS[name])
    for name, groups in ALTERNATIVES.items():
        table = tables.get(name, {})
        used = [
            next(key for key in group if key in table)
            for group in groups
            if not table.keys().isdisjoint(group)
        ]
        if len(used) > 1:
            raise InputError(
                f"{name}.{used[0]} and {name}.{used[1]} exclude each other. Give only one of them."
            )
        if name in REQUIRED and not any(group[0] in table for group in groups):
            raise InputError(
                f"{' or '.join(f'{name}.{group[0]}' for group in groups)} is missing. Add one to [{name}]."
            )
    for name, table in tables.get("boundary", {}).items():
        if "value" in table and "density" in table:
            raise InputError(f"boundary.{name} has both a value and a density. Give only one of them.")


def _check_table(name: str, table: Any, keys: dict[str, tuple[type, ...]] | None) -> None:
    if not isinstance(table, dict):
        raise InputError(f"{name} must be a table. Write [{name}] above its keys.")
    for key, value in table.items():
        if keys is not None and key not in keys:
            raise InputError(f"unknown key '{name}.{key[:40]}'. {_hint(key, keys)}")
        kind = EXPRESSION if keys is None else keys[key]
        if type(value) not in kind or (isinstance(value, int) and abs(value) >= 2**63):
            shown = (
                "a number this large" if isinstance(value, int) and abs(value) >= 2**63 else f"{value!r:.40}"
            )
            raise InputError(f"{name}.{key} must be {KINDS[kind]}, not {shown}.")


def _hint(key: str, known: Iterable[str]) -> str:
    homes = [f"[{table}]" for table, keys in KEYS.items() if key in (keys or ())]
    return f"It belongs in {' or '.join(homes)}." if homes else suggest(key, known)
