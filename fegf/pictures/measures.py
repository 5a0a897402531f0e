"""A run's measures against time, each on its own scale."""

import numpy as np

from fegf.core.arrays import Array
from fegf.core.ledger import Ledger
from fegf.errors import InputError
from fegf.pictures.picture import Picture

#: The axis is logarithmic if each measure makes this share of its changes within this share of the run.
MOST = 0.6
EARLY = 0.05
#: It then begins where some measure has made this share.
ONSET = 0.005
ROWS = 4


def measures_figure(ledger: Ledger, names: list[str]) -> Picture:
    if not names:
        raise InputError("this run has no measures. Add some under [measure], or as measures={...}.")
    columns = -(-len(names) // ROWS)
    rows = -(-len(names) // columns)
    figure = Picture(figsize=(1.2 + 5.2 * columns, 1.2 + 1.7 * rows), layout="constrained")
    grid = figure.subplots(rows, columns, sharex=True, squeeze=False).T.ravel()
    time = ledger["time"]
    curves = [_without_empty_start(ledger[name]) for name in names]
    onset = _early_onset(time, curves)
    shown = slice(None) if onset is None else slice(onset, None)
    for place, (axes, name, values) in enumerate(zip(grid, names, curves, strict=False)):
        axes.plot(
            time[shown],
            values[shown],
            color=f"C{place % 10}",
            linewidth=1.8,
            marker="o" if len(time) < 3 else "",
        )
        axes.set(ylabel=name, xscale="linear" if onset is None else "log", xmargin=0)
        axes.ticklabel_format(axis="y", scilimits=(-3, 5), useOffset=False)
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(color="0.92")
        if place % rows == rows - 1 or place == len(names) - 1:
            axes.set_xlabel("time")
            axes.tick_params(labelbottom=True)
    for axes in grid[len(names) :]:
        axes.remove()
    return figure


def _without_empty_start(values: Array) -> Array:
    """A flux is zero before the first step, and may be at its largest in it."""
    is_leap = len(values) > 2 and values[0] == 0 and abs(values[1]) > 10 * abs(values[2] - values[1])
    return np.append(np.nan, values[1:]) if is_leap else values


def _early_onset(time: Array, curves: list[Array]) -> int | None:
    """The first row of a logarithmic axis, if the action is early."""
    changes = [np.cumsum(np.nan_to_num(np.abs(np.diff(values, prepend=values[0])))) for values in curves]
    shares = [change / change[-1] for change in changes if 0 < change[-1] < np.inf]
    if not shares or time[0] < 0 or not 0 < time[1] < EARLY * time[-1]:
        return None
    early = np.searchsorted(time, EARLY * time[-1], side="right") - 1
    if min(share[early] for share in shares) < MOST:
        return None
    return max(min(int(np.argmax(share > ONSET)) for share in shares) - 1, 1)
