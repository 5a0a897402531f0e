"""Which frames of a run a picture shows."""

from typing import Any

import numpy as np

from fegf.core.arrays import Array
from fegf.errors import InputError

PANELS = 4
MAX_PANELS = 24
MAX_ANIMATED = 60


def nearest_frames(times: Array, wanted: Any) -> list[int]:
    """The frames nearest to the wanted times, in order and each once."""
    try:
        asked = np.atleast_1d(np.array(wanted, dtype=float))
    except (TypeError, ValueError):
        asked = np.empty(0)
    if asked.ndim != 1 or not len(asked):
        raise InputError(f"times must be a number or a list of numbers, not {wanted!r:.40}.")
    # A time that was copied from a label has been rounded.
    slack = 1e-3 * np.abs(times).max()
    for time in asked:
        if not times[0] - slack <= time <= times[-1] + slack:
            raise InputError(
                f"the time {time:g} is outside the run, whose frames go from {times[0]:g} to "
                f"{times[-1]:g}. Choose a time between them."
            )
    return sorted({int(np.abs(times - time).argmin()) for time in asked})


def shown_frames(times: Array, wanted: Any = None) -> list[int]:
    """The frames of a still picture. By default they crowd towards the start, where a flow is fastest."""
    if wanted is None:
        return sorted({int(np.ceil(share**2 * (len(times) - 1))) for share in np.linspace(0, 1, PANELS)})
    frames = nearest_frames(times, wanted)
    if len(frames) > MAX_PANELS:
        raise InputError(
            f"{len(frames)} times do not fit one picture. Choose up to {MAX_PANELS}, or use the animation."
        )
    return frames


def animated_frames(times: Array, wanted: Any = None) -> list[int]:
    """The frames of an animation, thinned evenly, with the first and the last among them."""
    frames = list(range(len(times))) if wanted is None else nearest_frames(times, wanted)
    places = np.linspace(0, len(frames) - 1, min(len(frames), MAX_ANIMATED))
    return [frames[round(place)] for place in places]


def time_label(times: Array, frame: int) -> str:
    """The frame's time, with enough digits to tell it from its neighbours."""
    near = times[max(frame - 1, 0) : frame + 2]
    digits = next((n for n in range(4, 17) if len({f"{time:.{n}g}" for time in near}) == len(near)), 17)
    return f"t = {times[frame]:.{digits}g}"
