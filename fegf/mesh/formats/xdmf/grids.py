"""Walks XDMF's nested collections down to the grids that hold cells and data, and finds their times."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from xml.etree.ElementTree import Element

from fegf.errors import InputError
from fegf.mesh.formats.text import parse_numbers
from fegf.mesh.formats.xdmf.arrays import read_array
from fegf.mesh.formats.xdmf.document import Document

#: A hyperslab of times is a start, a stride and a count. Derived.
HYPERSLAB_LENGTH = 3


@dataclass(frozen=True)
class Leaf:
    """A grid with no grids in it. `lineage` leads down to it from a child of the domain."""

    lineage: tuple[Element, ...]
    #: Which part of the whole it is. The steps of one temporal collection are the same part.
    part: tuple[int, ...] = ()
    time: float | None = None

    @property
    def grid(self) -> Element:
        return self.lineage[-1]


def leaves(document: Document, first_step_only: bool = False) -> Iterator[Leaf]:
    """In the file's order. Times are read only if all steps are asked for."""
    for place, grid in enumerate(_grids_in(document, document.root)):
        yield from _descend(document, Leaf((grid,), (place,)), first_step_only)


def attributes(document: Document, grid: Element, centre: str) -> dict[str, Element]:
    """By name, those on each "node" or "cell"."""
    found = {}
    for written in grid.findall("Attribute"):
        attribute = document.target(written)
        if attribute.get("Center", "Node").lower() == centre:
            found[written.get("Name") or attribute.get("Name", "")] = attribute
    return found


def _grids_in(document: Document, parent: Element) -> list[Element]:
    """A file that is included whole brings its own <Xdmf> and <Domain>, which are looked through."""
    grids = []
    for child in parent:
        if child.tag in ("Xdmf", "Domain"):
            grids += _grids_in(document, child)
        elif child.tag == "Grid":
            grids.append(document.target(child))
    return grids


def _descend(document: Document, at: Leaf, first_step_only: bool) -> Iterator[Leaf]:
    if at.grid in at.lineage[:-1]:
        raise InputError("a collection of grids refers to itself. Make its reference name another grid.")
    members = _grids_in(document, at.grid)
    is_temporal = at.grid.get("CollectionType", "").lower() == "temporal"
    if first_step_only:
        members = members[:1] if is_temporal else members
        listed = []
    else:
        listed = _times(document, at.grid, len(members))
    if not members and not is_temporal:
        yield replace(at, time=listed[0]) if listed and at.time is None else at
    is_list = len(listed) > 1 or is_temporal
    if listed and is_list and len(listed) < len(members):
        raise InputError(f"it lists {len(listed)} times for {len(members)} steps. Give each step a time.")
    for place, member in enumerate(members):
        time = listed[place if is_list else 0] if listed else at.time
        part = at.part if is_temporal else (*at.part, place)
        yield from _descend(document, Leaf((*at.lineage, member), part, time), first_step_only)


def _times(document: Document, grid: Element, steps: int) -> list[float]:
    """What a grid's <Time> says: its own time, those of its steps, or nothing."""
    for time in document.children(grid, "Time"):
        kind = (time.get("TimeType") or time.get("Type", "Single")).lower()
        items = document.children(time, "DataItem")
        is_temporal = grid.get("CollectionType", "").lower() == "temporal"
        if kind == "range" or (is_temporal and not items and kind == "single"):
            # That only says what the steps' own times span.
            return []
        if not items:
            numbers = parse_numbers(time.attrib["Value"].encode(), float)
        elif kind == "hyperslab" and items[0].get("Format", "XML").upper() == "XML" and not len(items[0]):
            # Writers announce three numbers, and often leave out the count.
            numbers = parse_numbers((items[0].text or "").encode(), float)
        else:
            numbers = read_array(document, items[0]).ravel()
        # More numbers than that are a list under the wrong name.
        if kind == "hyperslab" and len(numbers) <= HYPERSLAB_LENGTH:
            start, stride = map(float, numbers[:2])
            return [start + step * stride for step in range(max(steps, 1))]
        return [float(number) for number in numbers]
    return []
