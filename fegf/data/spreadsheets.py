"""Finds two columns of numbers in a table that a spreadsheet or a program saved as text."""

import csv
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fegf.core.arrays import Array
from fegf.data.numerals import NUMBER, decimal_mark, to_number
from fegf.errors import InputError, match_name
from fegf.expressions.table import MAX_POINTS
from fegf.mesh.formats.text import decode, normalise

#: Tuned: room for the most points of a table, among many other columns.
MAX_BYTES = 50_000_000
#: Lines of titles and comments, beyond which a file is too long before it is parsed. Tuned.
MAX_OTHER_LINES = 10_000
TYPOGRAPHY = str.maketrans(
    {"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "’": "'", "“": '"', "”": '"', "\x1a": None}
)
#: It begins with #, and is no spreadsheet's error such as #N/A, #DIV/0! or the ### of a narrow column.
COMMENT = re.compile(r"\s*#(?!([A-Z/0]+[!?]?|#+)\s*[,;\t]\s*[-+\"]?\d)")
DECIMAL_COMMAS = "If its commas are decimal marks, save it with semicolons between the columns."


class Line(NamedTuple):
    number: int
    cells: list[str]
    is_comment: bool

    @property
    def width(self) -> int:
        return max((place for place, cell in enumerate(self.cells, 1) if cell), default=0)


def read_columns(path: Path, columns: Sequence[str | int] | None) -> Array:
    texts = _filled_lines(path)
    separator = _separator(list(texts.values()))
    lines = [_line(number, text, separator) for number, text in texts.items()]
    first = _first_row(lines, may_have_text=columns is not None)
    titles = lines[:first]
    rows = [line for line in lines[first:] if not line.is_comment]
    places = _the_two_places(rows) if columns is None else _chosen_places(columns, titles, rows, separator)
    cells = [(_cell(row, place), row.number) for row in rows for place in places]
    mark = decimal_mark([cell for cell, _ in cells], separator)
    return np.reshape([to_number(cell, mark, number) for cell, number in cells], (-1, 2))


def _filled_lines(path: Path) -> dict[int, str]:
    with path.open("rb") as file:
        data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise InputError(
            f"it is larger than {MAX_BYTES // 10**6} MB. Keep only the two columns that you need."
        )
    text = decode(normalise(data)).translate(TYPOGRAPHY)
    if "\0" in text:
        raise InputError("it is no text file. Save the table as .csv.")
    lines = {number: line for number, line in enumerate(text.splitlines(), 1) if line.strip(' \t;,"')}
    if len(lines) > MAX_POINTS + MAX_OTHER_LINES:
        raise InputError(f"it has {len(lines):,} lines. Thin it to {MAX_POINTS:,} points at most.")
    return lines


def _separator(lines: list[str]) -> str:
    """The one that most rows have. A comma is the last choice, since it may be a decimal mark."""
    unquoted = [re.sub('"[^"]*"', "0", line).strip() for line in lines if not COMMENT.match(line)]
    numeric = [line for line in unquoted if re.search(r"(^|[\s;,])[-+.]?\d", line)]
    for separator, pattern in ((";", ";"), ("\t", "\t"), (" ", r"\d +[-+.]?\d")):
        if 2 * sum(bool(re.search(pattern, line)) for line in numeric) > len(numeric):
            return separator
    return ","


def _line(number: int, text: str, separator: str) -> Line:
    is_comment = bool(COMMENT.match(text))
    # NumPy writes the columns' titles as a comment.
    text = text.lstrip("# ") if is_comment else text
    text = text.replace("\t", " ") if separator == " " else text
    try:
        cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        raise InputError(f"line {number} is far too long. Save the table as .csv.") from None
    return Line(number, [cell.strip() for cell in cells], is_comment)


def _first_row(lines: list[Line], may_have_text: bool) -> int:
    """A mistyped first row must not pass for a title, so a line with any number joins the rows below it."""
    found = (place for place, line in enumerate(lines) if _is_row(line, may_have_text))
    if (first := next(found, None)) is None:
        raise InputError("it has no row with two numbers. Give the argument and the value in two columns.")
    while first and not lines[first - 1].is_comment and any(map(NUMBER.fullmatch, lines[first - 1].cells)):
        first -= 1
    return first


def _is_row(line: Line, may_have_text: bool) -> bool:
    filled = [cell for cell in line.cells if cell]
    if line.is_comment or len(filled) < 2:
        return False
    numeric = [cell for cell in filled if re.match(r"[-+.,]?\d", cell)]
    if len(numeric) >= 2 and (may_have_text or any(map(NUMBER.fullmatch, filled))):
        return True
    return bool(NUMBER.fullmatch(filled[0]))


def _filled_places(rows: list[Line]) -> list[int]:
    return sorted({place for row in rows for place, cell in enumerate(row.cells) if cell})


def _the_two_places(rows: list[Line]) -> list[int]:
    places = _filled_places(rows)
    if len(places) != 2:
        raise InputError(f"it has {len(places)} columns. Pick two, as in columns = [1, 2]. {DECIMAL_COMMAS}")
    return places


def _chosen_places(
    columns: Sequence[str | int], titles: list[Line], rows: list[Line], separator: str
) -> list[int]:
    is_pair = isinstance(columns, list | tuple) and len(columns) == 2
    if not is_pair or not all(type(column) in (str, int) for column in columns):
        raise InputError('columns must name two of them, as in [1, 3] or ["T", "k"].')
    widest = max(rows, key=lambda row: row.width)
    header = [title for title in titles[-1:] if len(title.cells) > 1 and not title.is_comment]
    if separator == "," and header and widest.width > len(header[0].cells):
        raise InputError(f"line {widest.number} has more columns than there are titles. {DECIMAL_COMMAS}")
    # Spaces also cut up a title such as "T in K", which then stands over the wrong column.
    aligned = [
        title
        for title in titles
        if (title.width == widest.width if separator == " " else len(title.cells) >= widest.width)
    ]
    places = [_titled(column, aligned) if isinstance(column, str) else column - 1 for column in columns]
    if not set(places) <= set(_filled_places(rows)):
        raise InputError(f"columns = {list(columns)} names an empty one. They are numbered from 1.")
    return places


def _titled(name: str, titles: list[Line]) -> int:
    if not titles:
        raise InputError(f"it has no line with a title for each column, so '{name}' is unknown. Use numbers.")
    known = dict.fromkeys(cell for title in titles for cell in title.cells if cell)
    name = match_name(name, known, "column")
    places = {place for title in titles for place, cell in enumerate(title.cells) if cell == name}
    if len(places) > 1:
        raise InputError(f"{len(places)} columns have the title '{name}'. Pick one by its number.")
    return places.pop()


def _cell(row: Line, place: int) -> str:
    cell = row.cells[place] if place < len(row.cells) else ""
    if not NUMBER.fullmatch(cell):
        found = f"has {cell[:30]!r}" if cell else "is empty"
        raise InputError(
            f"line {row.number} {found} in column {place + 1}. Give a number there, or remove the line."
        )
    return cell
