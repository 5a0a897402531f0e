"""The XML of an XDMF file, with its includes in place and its references followed."""

import re
from functools import cache, cached_property
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from urllib.parse import unquote
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from fegf.errors import InputError
from fegf.mesh.formats.text import decode, normalise, xml_as_utf8
from fegf.mesh.formats.xdmf.xpath import select

_CIRCLE = "its includes or references lead in a circle. Make each one name the data themselves."


class Document:
    """An included element is shared and not copied, so a mesh is the same object wherever it is used."""

    def __init__(self, data: bytes, path: Path) -> None:
        #: The file in which each element stands. Its paths start from that file's folder.
        self._files: dict[Element, Path] = {}
        self._roots: dict[Path, Element] = {}
        self._unfinished: set[Path] = set()
        # Every step of a series repeats the same few paths.
        self._select = cache(select)
        self.root = self._load(data, path)

    @cached_property
    def geometries(self) -> list[Element]:
        """All that the file defines."""
        return [each for each in dict.fromkeys(self.root.iter("Geometry")) if not each.get("Reference")]

    def children(self, parent: Element, tag: str) -> list[Element]:
        """The children with this tag, or what they refer to."""
        return [self.target(child) for child in parent.findall(tag)]

    def target(self, element: Element) -> Element:
        """The end of a chain of references. A path stands in `Reference`, or in the text if that is "XML"."""
        passed = set()
        while reference := element.get("Reference"):
            if element in passed:
                raise InputError(_CIRCLE)
            passed.add(element)
            path = (element.text or "").strip() if reference.upper() == "XML" else reference
            own_root = self._roots[self._files[element]]
            found = self._select(self.root, path) or self._select(own_root, path)
            if not found:
                raise InputError(f"its reference '{path}' names nothing in the file. Correct the path.")
            element = found[0]
        return element

    def data_file(self, element: Element, name: str) -> Path:
        """The file of heavy data that an element names."""
        # Some writers record the folder that they ran in, or start from that of the outermost file.
        for folder in (self._files[element].parent, self._files[self.root].parent):
            for file in (folder / name, folder / Path(name.replace("\\", "/")).name):
                if file.is_file():
                    return file
        raise InputError(f"its data file '{name}' is missing. Keep the two files in one folder.")

    def _load(self, data: bytes, path: Path) -> Element:
        root = ElementTree.fromstring(xml_as_utf8(normalise(data)))
        self._files.update(dict.fromkeys(root.iter(), path))
        self._roots[path] = root
        self._unfinished.add(path.resolve())
        # By XInclude's rule a pointer sees its file as it was written. One that finds nothing there
        # gets a second try, among what the other includes have brought.
        self._put_includes_in_place(root, is_last_try=False)
        self._put_includes_in_place(root, is_last_try=True)
        self._unfinished.remove(path.resolve())
        return root

    def _put_includes_in_place(self, root: Element, is_last_try: bool) -> None:
        holders = [each for each in dict.fromkeys(root.iter()) if any(map(_is_include, each))]
        contents = {
            holder: [new for child in holder for new in self._expanded(child, holder, is_last_try, ())]
            for holder in holders
            if not _is_fallback(holder)
        }
        elements = dict.fromkeys([*root.iter(), *contents]) if contents else {}
        try:
            TopologicalSorter({each: contents.get(each, list(each)) for each in elements}).prepare()
        except CycleError:
            raise InputError(_CIRCLE) from None
        for holder, children in contents.items():
            holder[:] = children
        if contents:
            self._select.cache_clear()

    def _expanded(
        self, element: Element, holder: Element, is_last_try: bool, passed: tuple[Element, ...]
    ) -> list[Element]:
        """What stands in an element's place: itself, unless it is an include."""
        if not _is_include(element):
            return [element]
        if element in passed:
            raise InputError(_CIRCLE)
        file = self._files[element]
        name = element.get("href", "")
        source = file.parent / unquote(name).replace("\\", "/") if name else file
        if element.get("parse") == "text" and source.is_file():
            holder.text = f"{holder.text or ''} {decode(normalise(source.read_bytes()))} {element.tail or ''}"
            return []
        found = self._pointed_at(source, element.get("xpointer"), is_own=source.resolve() == file.resolve())
        if not found and not is_last_try:
            return [element]
        if not found:
            found = self._substitute(element, holder, source)
        return [
            new for each in found for new in self._expanded(each, holder, is_last_try, (*passed, element))
        ]

    def _pointed_at(self, source: Path, pointer: str | None, is_own: bool) -> list[Element]:
        if not is_own and source.resolve() in self._unfinished:
            raise InputError(_CIRCLE)
        if source not in self._roots:
            if not source.is_file():
                return []
            self._load(source.read_bytes(), source)
        root = self._roots[source]
        return [root] if pointer is None else self._select(root, _as_path(pointer))

    def _substitute(self, include: Element, holder: Element, source: Path) -> list[Element]:
        """For an include that finds nothing."""
        for fallback in filter(_is_fallback, include):
            return list(fallback)
        if not source.is_file():
            raise InputError(
                f"the included file '{include.get('href')}' is missing. Keep the files together."
            )
        pointer = include.get("xpointer", "")
        is_step = holder.find("Attribute") is not None and not include.get("href")
        # A stale pointer in a step can only mean the file's one mesh, which a step without any takes.
        if is_step and len(list(self._roots[source].iter("Geometry"))) == 1:
            return []
        raise InputError(
            f"its include '{pointer}' names nothing in {source.name}. Correct the path, or write the mesh "
            "to the file before the fields."
        )


def _is_include(element: Element) -> bool:
    # Writers disagree on the namespace: its year is 2001 or 2003, its scheme http or https.
    return element.tag.endswith("}include")


def _is_fallback(element: Element) -> bool:
    return element.tag.endswith("}fallback")


def _as_path(pointer: str) -> str:
    """XPointer's two forms as XPath. `element(/1/2)` is the second child of the outermost element."""
    if path := re.fullmatch(r"(?s)\s*xpointer\((.*)\)\s*", pointer):
        return path[1]
    if places := re.fullmatch(r"\s*element\(((?:/\d+)+)\)\s*", pointer):
        return re.sub(r"\d+", r"*[\g<0>]", places[1])
    raise InputError(f"the pointer '{pointer}' is not supported. Write it as xpointer(/Xdmf/Domain/Grid[1]).")
