"""Reads the grids of an XDMF file as the pieces of frames."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import cached_property, lru_cache, partial
from pathlib import Path
from xml.etree.ElementTree import Element

from fegf.core.arrays import Array, Indices
from fegf.errors import InputError, notify
from fegf.mesh import SHAPES, vtk_cells
from fegf.mesh.formats.xdmf.arrays import read_attribute, read_points
from fegf.mesh.formats.xdmf.cells import read_cells
from fegf.mesh.formats.xdmf.document import Document
from fegf.mesh.formats.xdmf.grids import attributes, leaves
from fegf.output.frame import Frame

#: How reading fails on XML that is not what the format promises. `InputError` is a `ValueError` too.
DAMAGE = (ValueError, LookupError, TypeError, SyntaxError)


def xdmf_pieces(
    data: bytes, path: Path, wanted: Sequence[str]
) -> Iterator[tuple[float | None, Hashable, Callable[[], Frame]]]:
    """The time, the part and a reader for each grid that has data."""
    document = Document(data, path)
    reader = _GridReader(document, wanted)
    for leaf in leaves(document):
        if leaf.time is not None or leaf.grid.find("Attribute") is not None:
            yield leaf.time, leaf.part, partial(reader.frame, leaf.grid)


class _GridReader:
    def __init__(self, document: Document, wanted: Sequence[str]) -> None:
        self.document = document
        self.wanted = wanted
        # Most series have one mesh for all their steps.
        self.points = lru_cache(maxsize=1)(partial(read_points, document))
        self.cells = lru_cache(maxsize=1)(self._uniform_cells)

    def frame(self, grid: Element) -> Frame:
        try:
            return self._frame(grid)
        except InputError:
            raise
        except DAMAGE as error:
            raise InputError(f"it is damaged ({error}). Write it again.") from None

    def _frame(self, grid: Element) -> Frame:
        points = self._points_of(grid)
        fields = {}
        faults = {
            name: f"its '{name}' is no point data. Write it as a continuous field, with a value at each node."
            for centre in ("cell", "other")
            for name in attributes(self.document, grid, centre)
            if name in self.wanted
        }
        for name, attribute in attributes(self.document, grid, "node").items():
            faults.pop(name, None)
            try:
                fields[name] = _by_point(read_attribute(self.document, attribute), len(points))
            except DAMAGE as error:
                remedy = "" if isinstance(error, InputError) else ". Write the file again."
                faults[name] = f"its point data '{name}' cannot be read: {error}{remedy}"
        topologies = self.document.children(grid, "Topology")
        cells, cell_type = self.cells(topologies[0]) if len(topologies) == 1 else (None, 0)
        if cells is not None and not 0 <= cells.min() <= cells.max() < len(points):
            cells = None
        return Frame(points, fields, cells, cell_type, faults=faults)

    def _points_of(self, grid: Element) -> Array:
        own = self.document.children(grid, "Geometry")
        return self.points(own[0]) if own else self._first_points

    @cached_property
    def _first_points(self) -> Array:
        """For steps that name no mesh. Another mesh of the same size would fit their data as well."""
        if not self.document.geometries:
            raise InputError("it has no <Geometry>. Write the mesh to the file before the fields.")
        first, *others = (read_points(self.document, each) for each in self.document.geometries)
        if any(other.shape == first.shape and (other != first).any() for other in others):
            notify(
                "a step of the XDMF file does not say which of its meshes it is on, and is put on the first. "
                "To choose another, give the step an xi:include."
            )
        return first

    def _uniform_cells(self, topology: Element) -> tuple[Indices | None, int]:
        """The cells with VTK's type, if they are all of one that fegf has. Point data can do without."""
        try:
            ((kind, rows, _),) = read_cells(self.document, topology)
        except DAMAGE:
            return None, 0
        if kind in SHAPES and SHAPES[kind].dimension and len(rows):
            for order in (1, 2):
                cell_type, nodes = vtk_cells(SHAPES[kind], order)
                if len(nodes) == rows.shape[1]:
                    return rows, cell_type
        return None, 0


def _by_point(values: Array, count: int) -> Array:
    if not count or not values.size or values.size % count:
        raise ValueError(f"it has {values.size:,} values for {count:,} points")
    rows = values.reshape(count, -1).astype(float)
    return rows if rows.shape[1] > 1 else rows[:, 0]
