"""Reads two columns of numbers, as spreadsheets in any language save them."""

import csv
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fegf.core.arrays import Array
from fegf.errors import InputError, match_name
from fegf.mesh.formats.text import decode, normalise

#: Tuned: room for the most points of a table, among many other columns.
MAX_BYTES = 50_000_000
NUMBER = re.compile(r"[-+]?(\d[\d.,' ]*|[.,]\d+)([eEdD][-+]?\d+)?")
#: Thousands, set apart by one of these signs.
GROUPED = r"[-+]?[1-9]\d{{0,2}}([{0}]\d{{3}})+"
TYPOGRAPHY = str.maketrans(
    {"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "’": "'", "“": '"', "”": '"', "\x1a": None}
)

#: A line's number and its cells.
Line = tuple[int, list[str]]


def read_columns(path: Path, columns: Sequence[str | int] | None) -> Array:
    with path.open("rb") as file:
        data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise InputError(
            f"it is larger than {MAX_BYTES // 10**6} MB. Keep only the two columns that you need."
        )
    text = decode(normalise(data)).translate(TYPOGRAPHY)
    if "\0" in text:
        raise InputError("it is no text file. Save the table as .csv.")
    numbered = [
        (number, line)
        for number, line in enumerate(text.splitlines(), 1)
        if line.strip(' \t;,"') and not line.lstrip().startswith("#")
    ]
    separator = _separator([line for _, line in numbered])
    lines = [(number, _cells(line, separator)) for number, line in numbered]
    titles, rows = _below_titles(lines, columns is not None)
    places = _places(titles, rows, columns)
    cells = [[_cell(row, place) for place in places] for row in rows]
    mark = _decimal_mark([cell for pair in cells for cell in pair], separator)
    return np.array(
        [[_number(cell, mark, row[0]) for cell in pair] for pair, row in zip(cells, rows, strict=True)]
    )


def _separator(lines: list[str]) -> str:
    """From the lines that begin with a number. A comma is the last choice, since it may be a decimal mark."""
    numeric = [re.sub('"[^"]*"', "0", line).strip() for line in lines if re.match(r'[\s;,"]*[-+.]?\d', line)]
    for separator in ";\t":
        if any(separator in line for line in numeric):
            return separator
    return " " if all(re.search(r"\d +[-+.\d]", line) for line in numeric) else ","


def _cells(line: str, separator: str) -> list[str]:
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
    except csv.Error:
        raise InputError("it has a line that is far too long. Save the table as .csv.") from None


def _below_titles(lines: list[Line], may_have_text: bool) -> tuple[list[list[str]], list[Line]]:
    for place, (_, cells) in enumerate(lines):
        filled = [cell for cell in cells if cell]
        # A mistyped first row must not pass for a title.
        numeric = [cell for cell in filled if re.match(r"[-+.,]?\d", cell)]
        if len(numeric) >= 2 and (may_have_text or any(map(NUMBER.fullmatch, filled))):
            return [cells for _, cells in lines[:place]], lines[place:]
        if len(filled) >= 2 and NUMBER.fullmatch(filled[0]):
            return [cells for _, cells in lines[:place]], lines[place:]
    raise InputError("it has no row with two numbers. Give the argument and the value in two columns.")


def _places(titles: list[list[str]], rows: list[Line], columns: Sequence[str | int] | None) -> list[int]:
    used = sorted({place for _, cells in rows for place, cell in enumerate(cells) if cell})
    if columns is None:
        if len(used) != 2:
            raise InputError(
                f"it has {len(used)} columns. Pick two, as in columns = [1, 2]. If its commas are decimal "
                "marks, save it with semicolons between the columns."
            )
        return used
    names = {cell: place for cells in reversed(titles) for place, cell in enumerate(cells) if cell}
    if isinstance(columns, str) or len(columns) != 2:
        raise InputError('columns must name two of them, as in [1, 3] or ["T", "k"].')
    places = [
        names[match_name(each, names, "column")] if isinstance(each, str) else each - 1 for each in columns
    ]
    if not set(places) <= set(used):
        raise InputError(f"columns = {list(columns)} names an empty one. They are numbered from 1.")
    return [int(place) for place in places]


def _cell(row: Line, place: int) -> str:
    number, cells = row
    cell = cells[place] if place < len(cells) else ""
    if not NUMBER.fullmatch(cell):
        found = f"has {cell[:30]!r}" if cell else "is empty"
        raise InputError(
            f"line {number} {found} in column {place + 1}. Give a number there, or remove the line."
        )
    return cell


def _decimal_mark(cells: list[str], separator: str) -> str:
    """A sign that is followed by three digits could also set thousands apart, so other cells must decide."""
    marked = [(re.findall("[.,]", cell), cell) for cell in cells if re.search("[.,]", cell)]
    certain = {marks[-1] for marks, cell in marked if not re.fullmatch(GROUPED.format(marks[-1]), cell)}
    certain |= {"," if marks[0] == "." else "." for marks, _ in marked if marks.count(marks[0]) > 1}
    seen = {marks[-1] for marks, _ in marked}
    if len(certain) == 1:
        return certain.pop()
    if not certain and len(seen) < 2:
        usual = "," if separator == ";" else "."
        if seen <= {usual} or (seen == {"."} and len(marked) == len(cells)):
            return seen.pop() if seen else usual
    raise InputError(
        f"it is unclear whether the sign in '{marked[0][1]}' is a decimal mark or sets thousands apart. "
        "Save the numbers with one kind of decimal mark, and without separators of thousands."
    )


def _number(cell: str, mark: str, line: int) -> float:
    whole, _, fraction = cell.lower().replace("d", "e").partition(mark)
    grouping = "' " + ("," if mark == "." else ".")
    if re.fullmatch(GROUPED.format(grouping), whole):
        whole = re.sub(f"[{grouping}]", "", whole)
    try:
        return float(f"{whole}.{fraction}" if fraction else whole.replace(".", ","))
    except ValueError:
        raise InputError(
            f"line {line} has {cell[:30]!r}, which is no number with the decimal mark '{mark}'. Correct it."
        ) from None
