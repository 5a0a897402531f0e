"""Splits a text into tokens, and turns what was pasted from a page of mathematics into plain ones."""

import re
import unicodedata
from collections.abc import Container

from fegf.errors import InputError
from fegf.expressions.scope import NAME

NUMBER = r"[0-9]+\.?[0-9]*(?:[eE][-+]?[0-9]+)?|\.[0-9]+(?:[eE][-+]?[0-9]+)?"
QUOTED = r"""'[^']*'|"[^"]*\""""
TOKEN = re.compile(rf"\s*({NUMBER}|{NAME}|{QUOTED}|\*\*|<=|>=|\S)")
RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻"
LOWERED = str.maketrans(RAISED, "0123456789+-")
FRACTIONS = "½⅓⅔¼¾⅕⅖⅗⅘⅙⅚⅛⅜⅝⅞"
#: What word processors make of the plain signs. A space of no width is dropped.
TYPOGRAPHY = str.maketrans(
    {"−": "-", "–": "-", "×": "*", "∗": "*", "⋅": "·", "÷": "/", "≤": "<=", "≥": ">=", "‖": "|"}
    | dict.fromkeys("‘’", "'")
    | dict.fromkeys("“”", '"')
    | dict.fromkeys("\u200b\u200c\u200d\u2060\ufeff", None)
)


def tokenize(text: str, own_names: Container[str]) -> list[str]:
    """A name of the user's stays whole, even if it has a superscript."""
    words: list[str] = []
    for word in TOKEN.findall(text.translate(TYPOGRAPHY).rstrip()):
        if len(word) == 1 and unicodedata.category(word).startswith("C"):
            raise InputError(f"it holds the invisible character U+{ord(word):04X}. Type it anew")
        is_whole = word in own_names or is_quoted(word)
        words += [word] if is_whole else filter(None, re.split(f"([{RAISED}{FRACTIONS}])", word))

    tokens = list[str]()
    for before, word, after in zip(["", *words], words, [*words[1:], ""], strict=False):
        if word in own_names or len(word) > 1:
            tokens.append(word)
        elif word in RAISED:
            if before and before in RAISED and before not in own_names:
                tokens.pop()
            else:
                tokens += ["^", "("]
            digit = word.translate(LOWERED)
            tokens += [tokens.pop() + digit if digit.isdigit() and tokens[-1].isdigit() else digit, ")"]
        elif word in FRACTIONS:
            tokens.append(repr(unicodedata.numeric(word)))
            if re.fullmatch(rf"{NAME}|[(∇]", after) or (after == "|" and tokens.count("|") % 2 == 0):
                tokens.append("*")
        else:
            tokens.append(word)
    return tokens


def is_quoted(token: str) -> bool:
    return bool(re.fullmatch(QUOTED, token))
