"""Tells from an array's name whether it holds tags. Only whole words count: `voltage` is no `tag`."""

import re
from functools import cache

#: What programs call their array of tags, the most telling first.
_TAG_WORDS = [
    "physical",
    "material",
    "mat ?id",
    "attribute",
    "region",
    "domain",
    "marker",
    "tag",
    "entity ?id",
    ": ref(?:erence)?",
    "label",
    "zone",
    "block",
    "part",
    "group",
]
#: What they keep about the numbering and the partition.
_BOOKKEEPING_WORDS = [
    "ghost",
    "global",
    "original",
    "partition(?:ing|ed)?",
    "rank",
    "proc(?:essor)?",
    "process ?id",
    "dim tag",
]
#: Words that may be written onto those without a gap, as in `subdomains`, `meshtags` or `regionid`.
_BEFORE = "(?:sub|mesh|cell|facet?|edge|elem|element|boundary|surface|volume|gmsh|physical|material|mat|mpi)"
_AFTER = "(?:s|id|no|nr|num|number|index|indices|name|type|value|tag|marker|label|group|entity|region|cell)"


def tag_rank(name: str) -> int | None:
    """Lower for a name that is more surely that of tags, and None if nothing in it says so."""
    words = _words(name)
    return next((rank for rank, word in enumerate(_TAG_WORDS) if _whole(word).search(words)), None)


def says_only_tags(name: str) -> bool:
    """True of `MaterialIds`, but not of `material_density`."""
    rest = _words(name)
    for word in [*_TAG_WORDS, _BEFORE, _AFTER]:
        rest = _whole(word).sub("", rest)
    return not rest.strip(" :")


def is_bookkeeping(name: str) -> bool:
    is_private = name.lower().startswith(("vtk", "skfem:"))
    return is_private or any(_whole(word).search(_words(name)) for word in _BOOKKEEPING_WORDS)


def _words(name: str) -> str:
    """In lower case between spaces: `CellEntityIDs` gives `cell entity ids`. A colon is a word."""
    return " ".join(re.findall(r"[A-Z]{2,}s?(?![a-z])|[A-Z]?[^\W\dA-Z_]+|[A-Z]|:", name)).lower()


@cache
def _whole(word: str) -> re.Pattern[str]:
    return re.compile(rf"(?<![^ ]){_BEFORE}*{word}{_AFTER}*(?![^ ])")
