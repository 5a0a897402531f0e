"""Reads a time series that any program wrote, a frame at a time."""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from pathlib import Path
from xml.etree import ElementTree

from fegf.errors import InputError
from fegf.mesh.formats.text import normalise, xml_as_utf8
from fegf.output.frame import Frame, no_such_field
from fegf.output.pieces import assembled
from fegf.output.vtu_reading import read_vtk_frame
from fegf.output.xdmf_reading import DAMAGE, xdmf_pieces

SERIES_SUFFIXES = (".pvd", ".xdmf", ".xmf")


@dataclass(frozen=True)
class Entry:
    time: float
    read: Callable[[], Frame]


@dataclass(frozen=True)
class _Piece:
    """One mention in a file. `place` counts the mentions before it."""

    place: int
    part: Hashable
    read: Callable[[], Frame]


def open_series(path: Path) -> list[Entry]:
    """All frames of a .pvd or .xdmf file, which must come in the order of their times."""
    listing = _listing(path, ())

    def read(time: float) -> Frame:
        return assembled([(piece.part, piece.read()) for piece in listing[time]], (), time)

    times = _times(listing)
    require_increasing(times)
    return [Entry(time, partial(read, time)) for time in times]


def frames_with(path: Path, wanted: Sequence[str]) -> Iterator[tuple[float, Frame]]:
    """The times and frames that have one of these fields. Others hold only the mesh, or other fields."""
    listing = _listing(path, wanted)
    previous: tuple[int, float] | None = None
    names: list[str] = []
    for time in sorted(_times(listing)):
        frame, place = _read(listing[time], wanted, time)
        if place is None:
            names = list(dict.fromkeys([*names, *frame.names]))
            continue
        if previous and place < previous[0]:
            require_increasing([time, previous[1]])
        previous = (place, time)
        yield time, frame
    if previous is None:
        raise no_such_field(wanted[0], names)


def read_frame(path: Path, wanted: Sequence[str] = ("u",)) -> Frame:
    """A .vtu or .pvtu file. Of a series, the last frame that has one of the wanted fields.

    Failing that it is what the file holds without a time, or else its last frame.
    """
    if path.suffix.lower() not in SERIES_SUFFIXES:
        return read_vtk_frame(path)
    listing = _listing(path, wanted)
    if not listing:
        raise InputError("it has no point data. Name a file with a field in it.")
    latest_first = sorted(listing, key=lambda time: math.inf if time is None else -time)
    for time in latest_first:
        frame, place = _read(listing[time], wanted, time)
        if place is None:
            continue
        for other, pieces in listing.items():
            if time is None or other is None or pieces[0].place <= place:
                continue
            if _read(pieces, wanted, other)[1] is not None:
                require_increasing([time, other])
        return frame
    return _read(listing[latest_first[0]], wanted, latest_first[0])[0]


def require_increasing(times: list[float]) -> None:
    for earlier, later in pairwise([-math.inf, *times]):
        if not earlier < later < math.inf:
            raise InputError(
                f"its times are out of order: {later:g} follows {earlier:g}. They must increase."
            )


def _times(listing: dict[float | None, list[_Piece]]) -> list[float]:
    times = [time for time in listing if time is not None]
    if not times:
        raise InputError("it lists no frames with times. Write a time series.")
    return times


def _read(pieces: list[_Piece], wanted: Sequence[str], time: float | None) -> tuple[Frame, int | None]:
    """The frame, and the place at which the file first mentions a wanted field for this time."""
    frames = [(piece, piece.read()) for piece in pieces]
    places = (piece.place for piece, frame in frames if set(wanted).intersection(frame.names))
    return assembled([(piece.part, frame) for piece, frame in frames], wanted, time), next(places, None)


def _listing(path: Path, wanted: Sequence[str]) -> dict[float | None, list[_Piece]]:
    """The pieces of each time, in the order of first mention."""
    suffix = path.suffix.lower()
    if suffix not in SERIES_SUFFIXES:
        raise InputError("a series is a .pvd or .xdmf file. Name one of those.")
    by_time: dict[float | None, list[_Piece]] = {}
    try:
        data = path.read_bytes()
        pieces = _pvd_pieces(data, path) if suffix == ".pvd" else xdmf_pieces(data, path, wanted)
        for place, (time, part, reader) in enumerate(pieces):
            if time is not None and not math.isfinite(time):
                raise InputError(f"it has a frame at t = {time}. Give each step a finite time.")
            by_time.setdefault(time, []).append(_Piece(place, part, reader))
    except OSError as error:
        raise InputError(f"it cannot be read: {error.strerror}. Check the path.") from None
    except InputError:
        raise
    except DAMAGE as error:
        raise InputError(f"it is damaged or cut off ({error}). Write it again.") from None
    return by_time


def _pvd_pieces(data: bytes, path: Path) -> Iterator[tuple[float | None, Hashable, Callable[[], Frame]]]:
    for dataset in ElementTree.fromstring(xml_as_utf8(normalise(data))).iter("DataSet"):
        time = dataset.get("timestep")
        part = (dataset.get("group", ""), dataset.get("part", "0"))
        file = path.parent / dataset.attrib["file"].replace("\\", "/")
        yield float(time) if time else None, part, partial(_listed_frame, file)


def _listed_frame(path: Path) -> Frame:
    if path.suffix.lower() not in (".vtu", ".pvtu"):
        raise InputError(f"its frame {path.name} is no .vtu or .pvtu file. Write unstructured grids.")
    return read_vtk_frame(path)
