"""The frames and the ledger of a run, in memory."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fegf.core.arrays import Array
from fegf.core.communicator import Communicator
from fegf.core.flow import Flow
from fegf.core.trajectory import Trajectory
from fegf.errors import InputError
from fegf.output.afterwards import derive_frames, measure_frames
from fegf.output.folder import RunFolder

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Solution(Trajectory):
    """A run. `states[i]` is the frame at `times[i]`, with one value for each row of `nodes`.

    `ledger` maps a column's name to its value at every step, and `summary` is `summary.json`.
    `obstacles` has the nodal values of "lower" and "upper", where they exist, and `obstacles_in(i)` those of
    a frame. `fields[name]` has the frames of one field, a derived one too, with a vector's components last.
    With several components, `states[i]` has a row for each.
    """

    #: Gives the flow that made it, if that is known.
    find_flow: Callable[[], Flow] | None = None

    def __getstate__(self) -> dict[str, Any]:
        """A worker process hands back its solution without the flow, which holds compiled code."""
        return vars(self) | {"find_flow": None}

    def measure(self, expression: str, flow: Flow | None = None) -> Array:
        """A measure such as "integral(u)" at each frame. `flow` is needed for a folder that Python saved."""
        return measure_frames(self, self._flow(flow), expression)

    def derive(self, expression: str, flow: Flow | None = None) -> Array:
        """A point array such as "-k*grad(u)" at each frame."""
        return derive_frames(self, self._flow(flow), expression)

    def _flow(self, given: Flow | None) -> Flow:
        if given is None and self.find_flow is None:
            raise InputError(
                "this solution was pickled, or has no problem file in its folder. Pass the flow: flow=..."
            )
        return given or self.find_flow()  # type: ignore[misc]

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
            run.set_grid(self.grid, self.field_sizes if "fields" in self.summary else None)
            for row in self.ledger.rows():
                run.add_row(row)
            for frame, (time, state) in enumerate(zip(self.times, self.states, strict=True)):
                run.add_frame(
                    time,
                    state,
                    self.obstacles_in(frame),
                    {name: frames[frame] for name, frames in self.derived.items()},
                )
            run.write_summary(self.summary)
            run.draw_balance()

    def plot(
        self,
        times: float | Sequence[float] | None = None,
        *,
        kind: str = "field",
        path: str | os.PathLike[str] | None = None,
        flat: bool = False,
        field: str | None = None,
    ) -> "Figure":
        """Draw the "field" at the frames nearest to `times`, its "animation", the "energy" or the "measures".

        The figure shows in Jupyter, and is saved if there is a `path`: a .gif for the animation, and
        otherwise any format of Matplotlib's. A field in the plane with one obstacle is drawn as a
        membrane over it, or from above with `flat`. `field` names another than the first, or "d[0]".
        """
        from fegf.pictures.plotting import plot

        return plot(self, times, kind, None if path is None else Path(path), flat, field)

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
