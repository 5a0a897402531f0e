"""One scalar for each node, which is what the painters draw of a field."""

import re
from dataclasses import dataclass

import numpy as np

from fegf.core.arrays import Array
from fegf.core.flow import split_fields
from fegf.core.trajectory import Trajectory
from fegf.errors import InputError, match_name
from fegf.pictures.frames import shown_frames
from fegf.pictures.grains import are_grains


@dataclass(eq=False, repr=False)
class View(Trajectory):
    label: str = "u"
    #: The frames of a vector's components, as [frame, node, component]. The state is its length.
    components: Array | None = None
    #: Whether the components point in space, or else are the order parameters of grains.
    has_arrows: bool = False
    has_grains: bool = False


def view_of(run: Trajectory, wanted: str | None = None) -> View:
    """Of the first field, of the `wanted` one, or of a component such as "d[0]"."""
    fields = run.fields
    name, *indices = re.split(r"[\[\],\s]+", str(wanted or next(iter(fields))).rstrip("] "))
    name = match_name(name, fields, "field")
    label = name + "".join(f"[{index}]" for index in indices)
    shape = fields[name].shape[2:]
    is_in_range = all(index in map(str, range(size)) for index, size in zip(indices, shape, strict=False))
    if len(indices) > len(shape) or not is_in_range:
        remedy = f"It has {' × '.join(map(str, shape))}, numbered from 0" if shape else "It is a scalar"
        raise InputError(f"the field {name} has no component {label[:40]}. {remedy}.")
    place = tuple(map(int, indices))
    frames = _picked(fields[name], place)
    components = frames.reshape(*frames.shape[:2], -1)
    shared = (run.ledger, run.summary, run.grid)
    if components.shape[2] == 1:
        first, *moving = (_own(bounds, run, name, place) for bounds in (run.obstacles, *run.moving_obstacles))
        return View(run.times, components[..., 0], *shared, first, moving_obstacles=moving, label=label)

    is_vector = frames.ndim == 3
    has_grains = is_vector and name in run.field_sizes and _shows_grains(run, frames)
    return View(
        run.times,
        np.linalg.norm(components, axis=2),
        *shared,
        label=label if has_grains else f"|{label}|",
        components=components,
        has_arrows=is_vector and not has_grains and frames.shape[2] == run.nodes.shape[1],
        has_grains=has_grains,
    )


def _picked(frames: Array, place: tuple[int, ...]) -> Array:
    for index in place:
        frames = frames[:, :, index]
    return frames


def _own(obstacles: dict[str, Array], run: Trajectory, name: str, place: tuple[int, ...]) -> dict[str, Array]:
    if name not in run.field_sizes:
        return {}
    bounds = {
        side: _picked(split_fields(bound[None], run.field_sizes)[name], place).ravel()
        for side, bound in obstacles.items()
    }
    return {side: bound for side, bound in bounds.items() if np.isfinite(bound).any()}


def _shows_grains(run: Trajectory, frames: Array) -> bool:
    """Grains may grow from noise, and only one may be left at the end."""
    return any(are_grains(frames[frame]) for frame in shown_frames(run.times))
