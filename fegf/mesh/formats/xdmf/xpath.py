"""The part of XPath 1.0 that XDMF's includes and references use.

ElementTree's own paths lack `self::` and `or`, which FEniCS and meshio write. They also count the
position in `Grid[@Name='a'][2]` among all grids, where XPath counts among those that passed the test.
"""

import re
from xml.etree.ElementTree import Element

from fegf.errors import InputError

_QUOTED = r"""(?:"[^"]*"|'[^']*')"""
_PREDICATE = rf"""\[((?:{_QUOTED}|[^]"'])*)\]"""
_STEP = re.compile(rf"\s*(//?)\s*(?:child::)?(\*|[\w.-]+)\s*((?:{_PREDICATE}\s*)*)")
_COMPARISON = re.compile(rf"@([\w:.-]+)\s*(!?=)\s*({_QUOTED})")
#: Matches where an even number of quotes follows, which is outside any string.
_UNQUOTED = rf"""(?=(?:{_QUOTED}|[^"'])*$)"""


def select(root: Element, path: str) -> list[Element]:
    """The elements that a path names in the document whose outermost element is `root`."""
    document = Element("")
    document.append(root)
    found = [document]
    rest = path.strip() if path.lstrip().startswith("/") else "/" + path.strip()
    while rest:
        step = _STEP.match(rest)
        if not step:
            raise _unsupported(path)
        parents = [below for each in found for below in each.iter()] if step[1] == "//" else found
        predicates = re.findall(_PREDICATE, step[3])
        found = [
            child for parent in dict.fromkeys(parents) for child in _children(parent, step[2], predicates)
        ]
        rest = rest[step.end() :]
    return found


def _children(parent: Element, tag: str, predicates: list[str]) -> list[Element]:
    children = [child for child in parent if tag in ("*", child.tag)]
    for predicate in map(str.strip, predicates):
        if predicate.isdecimal():
            children = children[int(predicate) - 1 : int(predicate)]
        elif predicate == "last()":
            children = children[-1:]
        else:
            children = [child for child in children if _holds(predicate, child)]
    return children


def _holds(condition: str, element: Element) -> bool:
    # `or` binds more loosely than `and`, so it is split first.
    for word, combine in (("or", any), ("and", all)):
        terms = re.split(rf"\s+{word}\s+{_UNQUOTED}", condition)
        if len(terms) > 1:
            return combine(_holds(term, element) for term in terms)
    if comparison := _COMPARISON.fullmatch(condition):
        name, relation, quoted = comparison.groups()
        return name in element.attrib and (element.attrib[name] == quoted[1:-1]) == (relation == "=")
    if re.fullmatch(r"@[\w:.-]+", condition):
        return condition[1:] in element.attrib
    if re.fullmatch(r"self::\w+", condition):
        return element.tag == condition.removeprefix("self::")
    if re.fullmatch(r"[A-Za-z]+", condition):
        return element.find(condition) is not None
    raise _unsupported(condition)


def _unsupported(text: str) -> InputError:
    return InputError(
        f"the XPath '{text}' is not supported. Name the element by a path such as "
        "/Xdmf/Domain/Grid[@Name='mesh']/Geometry."
    )
