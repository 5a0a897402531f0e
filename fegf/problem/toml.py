"""TOML as people type it, with the remedy for its usual mistakes."""

import re
import tomllib
from pathlib import Path
from typing import Any

from fegf.errors import InputError
from fegf.mesh.formats.text import decode, normalise

LARGEST_FILE = 10_000_000
TOO_DEEP = "it is nested too deep. A problem file has tables of plain keys."
#: A string or a comment, which stays as it is, or else a word.
PIECE = re.compile(r"""\"{3}(?s:.*?)\"{3}|'{3}(?s:.*?)'{3}|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+'|#.*|([\w−-]++)""")
USUAL = "Put texts and expressions in straight quotes, write decimals as 0.5, and use / in paths."
BACKSLASH = "In double quotes a backslash begins an escape. Use / in the path, or single quotes."


def read_toml(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            data = file.read(LARGEST_FILE + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"it cannot be read: {getattr(error, 'strerror', error)}. Check the path.") from None
    if len(data) > LARGEST_FILE:
        raise InputError("it is larger than 10 MB, so it is no problem file. Name the .toml file.")
    try:
        return parse_toml(decode(normalise(data)).replace("\N{NO-BREAK SPACE}", " "))
    except UnicodeError:
        raise InputError("its text cannot be decoded. Save it as UTF-8.") from None


def parse_toml(text: str) -> dict[str, Any]:
    if re.search(r"""(?<![\w"'.-])(?:[\w"'-]++ *+\. *+){50}""", text):
        raise InputError(TOO_DEEP)
    try:
        return tomllib.loads(text if text.isascii() else PIECE.sub(_quoted_if_foreign, text))
    except RecursionError:
        raise InputError(TOO_DEEP) from None
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip()[:80] if place else ""
        raise InputError(
            f"it is not valid TOML: {error}{f', in `{line}`' if line else ''}. {_remedy(line)}"
        ) from None


def _quoted_if_foreign(piece: re.Match[str]) -> str:
    """TOML takes a key such as ε only in quotes, and only the plain minus in a number."""
    if not piece[1]:
        return piece[0]
    word = piece[1].replace("−", "-")
    return word if word.isascii() else f'"{word}"'


def _remedy(line: str) -> str:
    header = re.fullmatch(r"\[\s*(\w+)\.([^\"'\]]+)\].*", line)
    if header and not re.fullmatch(r"[\w.-]+", name := header[2].strip()):
        return f'Put the name in quotes: [{header[1]}."{name}"].'
    if bare := re.fullmatch(r"([\w.]+) *= *([^\"'“‘\[{#=]*[a-zA-Z*/^(][^\"'#=]*?) *(#.*)?", line):
        if bare[2] in ("True", "False"):
            return f"Write {bare[2].lower()} in small letters."
        return f"Put it in quotes: {bare[1]} = '{bare[2]}'."
    return BACKSLASH if "\\" in line else USUAL
