"""The frames and the ledger of a run, in memory."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fegf.core.communicator import Communicator
from fegf.core.flow import Grid
from fegf.core.trajectory import Trajectory
from fegf.errors import InputError
from fegf.output.folder import SERIES, RunFolder, read_ledger, read_summary
from fegf.output.matching import Matching
from fegf.output.series import open_series

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Solution(Trajectory):
    """A run. `states[i]` is the frame at `times[i]`, with one value for each row of `nodes`.

    `ledger` maps a column's name to its value at every step, and `summary` is `summary.json`.
    `obstacles` has the nodal values of "lower" and "upper", where they exist.
    """

    @property
    def defect(self) -> float:
        """The largest |residual| of a step over the largest |energy| or |work|."""
        return self.ledger.defect

    def save(self, folder: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write a run's folder. An earlier run in it is replaced only with `overwrite`."""
        with RunFolder(Path(folder), Communicator()) as run:
            run.check_free(overwrite, "overwrite=True to replace it")
            run.lock()
            run.begin(self.summary | {"status": "running"})
            run.set_grid(self.grid, self.obstacles)
            for row in self.ledger.rows():
                run.add_row(row)
            for time, state in zip(self.times, self.states, strict=True):
                run.add_frame(time, state)
            run.write_summary(self.summary)
            run.draw_balance()

    def plot(
        self,
        times: float | Sequence[float] | None = None,
        *,
        kind: str = "field",
        path: str | os.PathLike[str] | None = None,
        flat: bool = False,
    ) -> "Figure":
        """Draw the "field" at the frames nearest to `times`, its "animation" or the "energy" balance.

        The figure shows in Jupyter, and is saved if there is a `path`: a .gif for the animation, and
        otherwise any format of Matplotlib's. A field in the plane with one obstacle is drawn as a
        membrane over it, or from above with `flat`.
        """
        from fegf.pictures.plotting import plot

        return plot(self, times, kind, None if path is None else Path(path), flat)

    def _facts(self) -> dict[str, str]:
        summary = self.summary
        energy = self.ledger["energy"]
        steps = len(energy) - 1
        inexact = np.count_nonzero(self.ledger["status"] == "inexact")
        facts = {
            "scheme": f"{summary['scheme']}, {summary['dofs']:,} unknowns",
            "time": f"{self.times[0]:g} to {self.times[-1]:g} in {steps:,} steps, {len(self.times):,} frames",
            "energy": f"{energy[0]:.8g} to {energy[-1]:.8g}",
            "balance": f"defect {self.defect:.1e}, {inexact:,} inexact steps",
        }
        if summary.get("error_bound_rms") is not None:
            facts["error bound"] = f"{summary['error_bound_rms']:.3g} in u, as a root mean square"
        elif summary.get("error_bound") is not None:
            facts["error bound"] = f"{summary['error_bound']:.3g} in the flow's own norm"
        return facts | {"status": summary["status"]}

    def __repr__(self) -> str:
        return "\n".join(["Solution", *(f"  {name:<12}{text}" for name, text in self._facts().items())])

    def _repr_html_(self) -> str:
        from html import escape

        rows = "".join(
            f"<tr><th>{name}</th><td>{escape(text)}</td></tr>" for name, text in self._facts().items()
        )
        return f"<table><caption>Solution</caption>{rows}</table>"


def load(folder: str | os.PathLike[str]) -> Solution:
    """Read a run's folder back into a `Solution`."""
    path = Path(folder)
    summary = read_summary(path)
    if summary is None:
        raise InputError(f"{path} holds no run. Name the folder that `fegf run` or `Solution.save` wrote.")
    try:
        entries = open_series(path / SERIES)
        first = entries[0].read()
        if first.cells is None:
            raise InputError("its first frame has no cells. Run the problem again.")
        kept = np.arange(len(first.points))
        cells = first.cells
        if first.pieces > 1:
            # Pieces repeat the nodes that they share.
            _, kept, merged = np.unique(first.points, axis=0, return_index=True, return_inverse=True)
            cells = merged.ravel()[cells]
        points = first.points[kept]
        states = np.empty((len(entries), len(points)))
        for state, entry in zip(states, entries, strict=True):
            frame = entry.read()
            same = np.array_equal(frame.points, first.points)
            values = frame.field("u")
            state[:] = values[kept] if same else Matching(points, frame.points).take(values)
    except InputError as error:
        raise InputError(f"{path / SERIES}: {error}") from None
    dimension = 1 + int(np.flatnonzero(points.any(axis=0)).max(initial=0))
    names = [name for name in ("lower", "upper") if f"obstacle_{name}" in first.fields]
    return Solution(
        np.array([entry.time for entry in entries]),
        states,
        read_ledger(path),
        {key: value for key, value in summary.items() if key not in ("format", "ranks", "versions")},
        Grid(points[:, :dimension], cells, first.cell_type),
        {name: first.fields[f"obstacle_{name}"][kept] for name in names},
    )
