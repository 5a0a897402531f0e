"""Estimates how far data in time will move the state, before they have begun to."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

import numpy as np

from fegf.core.flow import Flow, Point
from fegf.nonlinear.chart import Request, open_chart
from fegf.timestepping.timeline import Timeline, Track

#: How many trial steps are taken, and the longest as a share of the run. Tuned: the estimate only
#: sets a floor, a hundred times lower.
MAX_TRIALS = 6
LONGEST_TRIAL = 0.04
TRIAL_ACCURACY = 1e-6


def expected_variation(flow: Flow, start: Point, timeline: Timeline) -> float:
    """The largest change in an Euler step from the start, with the data at one of their extremes.

    Without it, a state that starts flat would have to resolve the far tail of a pulse, where it is
    all the variation that there is.
    """
    largest = 0.0
    trials = (trial for track in timeline.tracks for trial in _extremes(track, timeline))
    for time, length in islice(trials, MAX_TRIALS):
        # The run meets any fault in the data itself if it gets that far, and keeps the steps before it.
        with suppress(Exception):
            before = flow.evaluate(start.values, max(time - length, start.time))
            chart = open_chart(
                flow, before, Request(length, accuracy=TRIAL_ACCURACY, can_shorten=True, end=time)
            )
            largest = max(largest, flow.distance(chart.euler_point().values, start.values))
    return largest


def _extremes(track: Track, timeline: Timeline) -> Iterator[tuple[float, float]]:
    """The times of the signal's highest and lowest value, and for how long each is about to hold."""
    times, values = track.samples.times, track.samples.values
    if np.isnan(values).all():
        return
    edges = np.concatenate([[-np.inf], timeline.switches[:, 1], [np.inf]])
    for flat_place in (np.nanargmax(values), np.nanargmin(values)):
        time = float(times[flat_place // values.shape[1]])
        piece = edges.searchsorted(time, side="right")
        duration = edges[piece] - edges[piece - 1]
        yield time, min(float(duration), track.longest_step(time), LONGEST_TRIAL * timeline.span)
