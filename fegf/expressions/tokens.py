"""Splits a text into tokens, and turns what was pasted from a page of mathematics into plain ones."""

import re
import unicodedata
from collections.abc import Collection
from itertools import groupby

from fegf.errors import InputError
from fegf.expressions.scope import NAME

NUMBER = r"[0-9]+\.?[0-9]*(?:[eE][-+]?[0-9]+)?|\.[0-9]+(?:[eE][-+]?[0-9]+)?"
QUOTED = r"""'[^']*'|"[^"]*\""""
TOKEN = re.compile(rf"\s*({NUMBER}|{NAME}|{QUOTED}|\*\*|<=|>=|&&|\S)")
RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻⁽⁾"
LOWERED = str.maketrans(RAISED, "0123456789+-()")
FRACTIONS = "½⅓⅔¼¾⅕⅖⅗⅘⅙⅚⅛⅜⅝⅞"
#: The plain signs, and what typesetters and word processors make of them. A space of no width is dropped.
SPELLINGS = {
    "-": "−–—‐‑‒",
    "*": "∗",
    "·": "⋅∙•",
    "/": "÷∕⁄",
    "<=": "≤⩽≦",
    ">=": "≥⩾≧",
    "|": "‖∥∣",
    "(": "{",
    ")": "}",
    " and ": "∧",
    " or ": "∨",
    "'": "‘’",
    '"': "“”",
    "": "\u200b\u200c\u200d\u2060\ufeff\xad",
}
TYPOGRAPHY = str.maketrans({sign: plain for plain, signs in SPELLINGS.items() for sign in signs})
#: Unicode's marks for a letter or sign in another face: 𝑢, ϵ, the µ of micro, a wide bracket.
FACES = ("<font>", "<compat>", "<wide>")


def tokenize(text: str, own_names: Collection[str]) -> list[str]:
    """A name of the user's stays whole, even if it has a superscript."""
    words = [
        piece
        for word in TOKEN.findall(_with_plain_signs(text).rstrip())
        for piece in _pieces(word, own_names)
    ]
    tokens = list[str]()
    for is_raised, run in groupby(words, lambda word: word in RAISED and word not in own_names):
        if is_raised:
            tokens += ["^", "(", *TOKEN.findall("".join(run).translate(LOWERED)), ")"]
        else:
            tokens += run
    return _with_plain_fractions(tokens, own_names)


def is_quoted(token: str) -> bool:
    return bool(re.fullmatch(QUOTED, token))


def _with_plain_signs(text: str) -> str:
    """What stands in straight quotes is a name from the mesh, and stays as it is."""
    parts = re.split(f"({QUOTED})", text)
    parts[::2] = [part.translate(TYPOGRAPHY) for part in parts[::2]]
    return "".join(parts)


def _pieces(word: str, own_names: Collection[str]) -> list[str]:
    if len(word) == 1 and unicodedata.category(word).startswith("C"):
        raise InputError(
            f"it holds the invisible character U+{ord(word):04X}. Type it anew, and without a backslash"
        )
    if word.isascii() or word in own_names or is_quoted(word):
        return [word]
    pieces = filter(None, re.split(f"([{RAISED}{FRACTIONS}])", word))
    return [_known_spelling(piece, own_names) for piece in pieces]


def _known_spelling(word: str, own_names: Collection[str]) -> str:
    """The user's one name that differs only in the face of its letters, or else the plain letters."""
    if word in own_names:
        return word
    plain = plain_letters(word)
    alike = [name for name in own_names if plain_letters(name) == plain]
    return alike[0] if len(alike) == 1 else plain


def plain_letters(word: str) -> str:
    if word.isascii():
        return word
    return "".join(
        unicodedata.normalize("NFKC", sign) if unicodedata.decomposition(sign).startswith(FACES) else sign
        for sign in word
    )


def _with_plain_fractions(words: list[str], own_names: Collection[str]) -> list[str]:
    """A fraction multiplies what follows it, as in ½|∇u|². After / or ^ it is unclear what that means."""
    tokens = list[str]()
    for before, word, after in zip(["", *words], words, [*words[1:], ""], strict=False):
        if word not in FRACTIONS or word in own_names:
            tokens.append(word)
            continue
        if re.fullmatch(NUMBER, before):
            raise InputError(f"{before}{word} could be a sum or a product. Write one number, such as 1.5")
        tokens.append(repr(unicodedata.numeric(word)))
        opens_norm = after == "|" and tokens.count("|") % 2 == 0
        begins_factor = opens_norm or re.fullmatch(rf"{NAME}|[(∇√]", after)
        if begins_factor and after not in ("and", "or") and before not in ("/", "^", "**"):
            tokens.append("*")
    return tokens
