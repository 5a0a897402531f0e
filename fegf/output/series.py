"""Reads a time series that any program wrote, a frame at a time."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from itertools import pairwise
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from fegf.core.arrays import Array, Indices
from fegf.errors import InputError, suggest
from fegf.mesh.formats.text import xml_as_utf8
from fegf.mesh.formats.xdmf import Store


@dataclass(frozen=True)
class Frame:
    """Points with their arrays, and the cells if they are all of one kind."""

    points: Array
    fields: dict[str, Array]
    cells: Indices | None = None
    cell_type: int = 0
    pieces: int = 1
    regions: Indices | None = None

    def field(self, name: str, components: int | None = None) -> Array:
        """A scalar, or a vector of so many components."""
        if name not in self.fields:
            raise InputError(
                f"it has no point data '{name}'. Name the field to use. {suggest(name, self.fields)}"
            )
        values = self.fields[name].reshape(len(self.points), -1)
        is_padded = values.shape[1] == 3 and components and not values[:, components:].any()
        if values.shape[1] != (components or 1) and not (is_padded and components and components < 3):
            wanted = f"a vector of {components}" if components else "a scalar"
            raise InputError(
                f"its point data '{name}' have {values.shape[1]} components, and {wanted} is needed."
            )
        return values[:, :components] if components else values[:, 0]


@dataclass(frozen=True)
class Entry:
    time: float
    read: Callable[[], Frame]


def open_series(path: Path) -> list[Entry]:
    """The frames of a .pvd or .xdmf file, which must come in the order of their times."""
    suffix = path.suffix.lower()
    if suffix not in (".pvd", ".xdmf", ".xmf"):
        raise InputError("a series is a .pvd or .xdmf file. Name one of those.")
    try:
        root = ElementTree.fromstring(xml_as_utf8(path.read_bytes()))
        entries = _collection(root, path.parent) if suffix == ".pvd" else _temporal_grids(root, path.parent)
    except OSError as error:
        raise InputError(f"it cannot be read: {error.strerror}. Check the path.") from None
    except InputError:
        raise
    except (ElementTree.ParseError, ValueError, KeyError, IndexError, AttributeError, TypeError) as error:
        raise InputError(f"it is damaged or cut off ({error}). Write it again.") from None
    if not entries:
        raise InputError("it lists no frames with times. Write a time series.")
    require_increasing([entry.time for entry in entries])
    return entries


def require_increasing(times: list[float]) -> None:
    for earlier, later in pairwise([-math.inf, *times]):
        if not earlier < later < math.inf:
            raise InputError(
                f"its times are out of order: {later:g} follows {earlier:g}. They must increase."
            )


def _collection(root: Any, folder: Path) -> list[Entry]:
    """Neighbouring entries with one time and different part numbers are pieces of one frame."""
    frames: list[tuple[float, dict[str, Path]]] = []
    for dataset in root.iter("DataSet"):
        time = float(dataset.attrib["timestep"])
        part = dataset.get("part", "0")
        if not (frames and frames[-1][0] == time and part not in frames[-1][1]):
            frames.append((time, {}))
        frames[-1][1][part] = folder / dataset.attrib["file"].replace("\\", "/")
    return [Entry(time, partial(_joined, list(parts.values()))) for time, parts in frames]


def read_frame(path: Path) -> Frame:
    """A .vtu or .pvtu file, or the last frame of a series."""
    if path.suffix.lower() in (".pvd", ".xdmf", ".xmf"):
        return open_series(path)[-1].read()
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path.name} cannot be read: {error.strerror}. Check the path.") from None
    if b"<VTKFile" not in data[:2000] or b"</VTKFile>" not in data[-200:]:
        raise InputError(f"{path.name} is cut off, or is no .vtu file. Write it again in that format.")
    if b"<PUnstructuredGrid" not in data[:2000]:
        return _read_vtu(path.name, data)
    try:
        pieces = [piece.attrib["Source"] for piece in ElementTree.fromstring(data).iter("Piece")]
    except (ElementTree.ParseError, KeyError):
        pieces = []
    if not pieces or any(piece.lower().endswith((".pvtu", ".pvd", ".xdmf", ".xmf")) for piece in pieces):
        raise InputError(f"{path.name} lists no .vtu pieces. Write it again.")
    return _joined([path.parent / piece for piece in pieces])


def _joined(paths: list[Path]) -> Frame:
    if any(path.suffix.lower() not in (".vtu", ".pvtu") for path in paths):
        raise InputError(f"its frame {paths[0].name} is no .vtu or .pvtu file. Write unstructured grids.")
    pieces = [read_frame(path) for path in paths]
    pieces = [piece for piece in pieces if len(piece.points)] or pieces[:1]
    if len(pieces) == 1:
        return pieces[0]
    names = [name for name in pieces[0].fields if all(name in piece.fields for piece in pieces)]
    starts = np.cumsum([0, *(len(piece.points) for piece in pieces)])
    blocks = [
        piece.cells + start for piece, start in zip(pieces, starts, strict=False) if piece.cells is not None
    ]
    regions = [piece.regions for piece in pieces if piece.regions is not None]
    uniform = len(blocks) == len(pieces) and len({block.shape[1] for block in blocks}) == 1
    return Frame(
        np.concatenate([piece.points for piece in pieces]),
        {name: np.concatenate([piece.fields[name] for piece in pieces]) for name in names},
        np.concatenate(blocks) if uniform else None,
        pieces[0].cell_type,
        len(pieces),
        np.concatenate(regions) if len(regions) == len(pieces) else None,
    )


def _read_vtu(name: str, data: bytes) -> Frame:
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

    # VTK reports what went wrong to a window, and goes on with what it has.
    window = vtkStringOutputWindow()
    usual = vtkOutputWindow.GetInstance()
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    vtkOutputWindow.SetInstance(window)
    reader = vtkXMLUnstructuredGridReader()
    reader.ReadFromInputStringOn()
    reader.SetInputString(data)
    reader.Update()
    vtkOutputWindow.SetInstance(usual)
    grid = reader.GetOutput()
    if "ERROR" in str(window.GetOutput()):
        raise InputError(f"{name} is damaged, or holds no unstructured grid. Write it again.")
    if not grid.GetNumberOfPoints():
        return Frame(np.zeros((0, 3)), {})
    arrays = map(grid.GetPointData().GetArray, range(grid.GetPointData().GetNumberOfArrays()))
    fields = {
        str(array.GetName()): vtk_to_numpy(array).astype(float)
        for array in arrays
        if array is not None and not array.IsA("vtkBitArray")
    }
    points = vtk_to_numpy(grid.GetPoints().GetData()).astype(float)
    if not (grid.GetNumberOfCells() and grid.IsHomogeneous() and grid.GetCells().IsHomogeneous() > 0):
        return Frame(points, fields)
    cells = vtk_to_numpy(grid.GetCells().GetConnectivityArray()).reshape(grid.GetNumberOfCells(), -1)
    regions = grid.GetCellData().GetArray("region")
    return Frame(
        points, fields, cells.copy(), grid.GetCellType(0), 1, regions and vtk_to_numpy(regions).copy()
    )


def _temporal_grids(root: Any, folder: Path) -> list[Entry]:
    """Each field may have a collection of its own. A step without a geometry uses the file's first."""
    store = Store(root, folder)
    first = root.find(".//Geometry")
    collections = [grid for grid in root.iter("Grid") if grid.get("CollectionType", "").lower() == "temporal"]
    steps: list[tuple[float, list[Any]]] = []
    for collection in collections:
        listed = collection.find("Time/DataItem")
        known = dict(steps)
        for place, grid in enumerate(collection.findall("Grid")):
            time = float(grid.find("Time").get("Value") if listed is None else store.values(listed)[place])
            if time in known:
                known[time].append(grid)
            else:
                steps.append((time, [grid]))
    first_points = cache(lambda: store.points(first))

    def read(grids: list[Any]) -> Frame:
        try:
            own = grids[0].find("Geometry")
            points = first_points() if own is None else store.points(own)
            arrays = {name: array for grid in grids for name, array in store.attributes(grid, "node").items()}
        except InputError:
            raise
        except (ValueError, AttributeError, IndexError) as error:
            raise InputError(f"it is damaged ({error}). Write it again.") from None
        rows = {name: a.reshape(len(points), -1) for name, a in arrays.items() if a.size % len(points) == 0}
        return Frame(
            points, {name: (a if a.shape[1] > 1 else a[:, 0]).astype(float) for name, a in rows.items()}
        )

    return [Entry(time, partial(read, grids)) for time, grids in steps]
