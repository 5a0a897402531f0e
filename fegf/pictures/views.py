"""One scalar for each node, which is what the painters draw of a field."""

from dataclasses import dataclass

import numpy as np

from fegf.core.arrays import Array
from fegf.core.flow import split_fields
from fegf.core.trajectory import Trajectory
from fegf.errors import match_name


@dataclass(eq=False, repr=False)
class View(Trajectory):
    label: str = "u"
    #: The frames of a vector in space, whose length is the state.
    arrows: Array | None = None
    #: The frames of order parameters, as [frame, node, grain]. The state is then the number of the largest.
    grains: Array | None = None
    #: The frames of a vector's components, for a curve each.
    components: Array | None = None


def view_of(run: Trajectory, name: str | None = None) -> View:
    fields = run.fields
    name = next(iter(fields)) if name is None else match_name(name, fields, "field")
    frames = fields[name]
    shared = (run.ledger, run.summary, run.grid)
    if frames.ndim == 2:
        bounds = {
            side: split_fields(bound, run.field_sizes).get(name) for side, bound in run.obstacles.items()
        }
        obstacles = {
            side: bound for side, bound in bounds.items() if bound is not None and np.isfinite(bound).any()
        }
        return View(run.times, frames, *shared, obstacles, label=name)

    frames = frames.reshape(*frames.shape[:2], -1)
    if name in run.field_sizes and frames.shape[2] > 2 and _are_grains(frames[-1]):
        return View(
            run.times,
            frames.argmax(axis=2).astype(float),
            *shared,
            label=name,
            grains=frames,
            components=frames,
        )
    arrows = frames if frames.shape[2] == run.nodes.shape[1] else None
    return View(
        run.times,
        np.linalg.norm(frames, axis=2),
        *shared,
        label=f"|{name}|",
        arrows=arrows,
        components=frames,
    )


def _are_grains(values: Array) -> bool:
    """Whether, where a component is near 1, it mostly is so alone."""
    sizes = np.sort(np.abs(values), axis=1)
    is_strong = sizes[:, -1] > sizes.max() / 2
    is_alone = sizes[:, -2] < sizes[:, -1] / 2
    is_positive = values.min() > -sizes.max() / 4
    return bool(
        is_positive and is_strong.any() and is_alone[is_strong].mean() > 1 / 2 and sizes.max() > 1 / 2
    )
