"""Axes along the edges of a box that was rendered in parallel projection."""

from typing import Any, NamedTuple

import numpy as np

from fegf.core.arrays import Array

#: In points: from an edge to its numbers and to its name, and from its ends to the numbers. Tuned.
NUMBER_GAP = 4
NAME_GAP = 9
INSET = 5
#: An edge shorter than this share of the longest has room for one label only. Tuned.
SHORT = 0.3
#: An edge within this slope of the vertical is labelled on its left. Tuned.
UPRIGHT = 0.1
#: A label is centred along a direction in which its offset has less than this share. Tuned.
CENTRED = 0.4
INK = "0.25"


class Axis(NamedTuple):
    name: str
    low: float
    high: float


def outer_edges(corners: Array) -> Array:
    """For each axis the box's lowest or leftmost edge, as [axis, end, column then row].

    `corners[i, j, k]` is where that corner lies in the image.
    """
    edges = []
    for axis in range(3):
        parallel = np.moveaxis(corners, axis, 2).reshape(4, 2, 2)
        edges.append(parallel[np.argmax(parallel[:, 0] @ _outward(*parallel[0]))])
    return np.array(edges)


def _outward(start: Array, end: Array) -> Array:
    """The unit normal that points down, or to the left of an upright edge. Rows count downward."""
    across, down = (end - start) / max(np.linalg.norm(end - start), 1)
    normal = np.array([-down, across])
    return normal * np.sign(-normal[0] if abs(across) < UPRIGHT else normal[1])


def draw_box_axes(axes: Any, edges: Array, box: list[Axis]) -> None:
    lengths = np.linalg.norm(edges[:, 1] - edges[:, 0], axis=1)
    for axis, (start, end), length in zip(box, edges, lengths, strict=True):
        if axis.low == axis.high:
            continue
        outward = _outward(start, end)
        middle = (start + end) / 2
        axes.plot(*np.transpose([start, end]), color=INK, linewidth=0.8, scalex=False, scaley=False)
        if length < SHORT * lengths.max():
            _label(
                axes, f"{axis.name}\n{axis.low:.4g}…{axis.high:.4g}", middle, NUMBER_GAP * outward, outward
            )
            continue
        inset = INSET * (end - start) / length
        _label(axes, f"{axis.low:.4g}", start, NUMBER_GAP * outward + inset, outward)
        _label(axes, f"{axis.high:.4g}", end, NUMBER_GAP * outward - inset, outward)
        _label(axes, axis.name, middle, NAME_GAP * outward, outward, style="italic")


def _label(axes: Any, text: str, place: Array, offset: Array, outward: Array, **font: Any) -> None:
    across, down = np.where(np.abs(outward) < CENTRED, 0, np.sign(outward))
    axes.annotate(
        text,
        place,
        (offset[0], -offset[1]),
        textcoords="offset points",
        horizontalalignment={-1: "right", 0: "center", 1: "left"}[across],
        verticalalignment={-1: "bottom", 0: "center", 1: "top"}[down],
        annotation_clip=False,
        fontsize=9,
        color=INK,
        **font,
    )
