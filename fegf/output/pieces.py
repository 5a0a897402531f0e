"""Puts together what a file holds for one time: parts of the mesh, and fields that were written apart."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from fegf.core.arrays import Array
from fegf.output.frame import Frame


def assembled(pieces: Sequence[tuple[Hashable, Frame]], wanted: Sequence[str], time: float | None) -> Frame:
    """One frame from pieces, each with the part of the mesh that its file says it is.

    Pieces without a wanted field are left out, since they may be on other points: DOLFINx writes the
    bare mesh, and each function on the nodes of its own space, all as the same part at the same time.
    """
    holders = [(part, piece) for part, piece in pieces if set(wanted).intersection(piece.names)]
    merged: list[tuple[Hashable, Frame]] = []
    faults: dict[str, str] = {}
    for part, piece in holders or pieces:
        for place, (known_part, known) in enumerate(merged):
            shared = [name for name in piece.fields if name in known.fields]
            if np.array_equal(known.points, piece.points):
                faults |= {
                    name: _repeated(name, time)
                    for name in shared
                    if not _agree(known.fields[name], piece.fields[name])
                }
                merged[place] = (known_part, _overlaid(known, piece))
                break
            if known_part == part:
                faults |= {name: _repeated(name, time) for name in shared}
        else:
            merged.append((part, piece))
    frame = side_by_side([piece for _, piece in merged])
    return replace(frame, faults=frame.faults | faults)


def side_by_side(pieces: list[Frame]) -> Frame:
    """The parts of one mesh. Nodes that they share are repeated."""
    pieces = [piece for piece in pieces if len(piece.points)] or pieces[:1]
    if len(pieces) == 1:
        return pieces[0]
    names = dict.fromkeys(name for piece in pieces for name in piece.fields)
    everywhere = [name for name in names if all(name in piece.fields for piece in pieces)]
    faults = {
        name: f"its point data '{name}' are on only some of its points. Write all fields on the same nodes."
        for name in names
        if name not in everywhere
    }
    starts = np.cumsum([0, *(len(piece.points) for piece in pieces)])
    blocks = [
        piece.cells + start for piece, start in zip(pieces, starts, strict=False) if piece.cells is not None
    ]
    regions = [piece.regions for piece in pieces if piece.regions is not None]
    is_uniform = len(blocks) == len(pieces) and len({piece.cell_type for piece in pieces}) == 1
    return Frame(
        np.concatenate([piece.points for piece in pieces]),
        {name: np.concatenate([piece.fields[name] for piece in pieces]) for name in everywhere},
        np.concatenate(blocks) if is_uniform and len({block.shape[1] for block in blocks}) == 1 else None,
        pieces[0].cell_type,
        len(pieces),
        np.concatenate(regions) if len(regions) == len(pieces) else None,
        faults | {name: fault for piece in pieces for name, fault in piece.faults.items()},
    )


def _overlaid(first: Frame, second: Frame) -> Frame:
    """Two pieces on the same points. Their cells are the same, or are two blocks of one mesh."""
    both = replace(first, fields=first.fields | second.fields, faults=first.faults | second.faults)
    if first.cells is None or second.cells is None or first.cell_type != second.cell_type:
        return replace(both, cells=None, regions=None)
    if np.array_equal(first.cells, second.cells):
        return both
    return replace(both, cells=np.unique(np.concatenate([first.cells, second.cells]), axis=0), regions=None)


def _agree(first: Array, second: Array) -> bool:
    return np.array_equal(first, second, equal_nan=True)


def _repeated(name: str, time: float | None) -> str:
    if time is None:
        return f"it holds '{name}' more than once, with different values and no times. Give each step a time."
    return (
        f"its times are out of order: it holds '{name}' more than once at t = {time:g}, with different "
        "values. Give each step a time of its own."
    )
