"""`fegf run`."""

import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

from fegf.cli.printing import print_json, print_table
from fegf.output.folder import LEDGER, PICTURE, SERIES, read_summary
from fegf.problem import Problem
from fegf.problem.run import run_problem
from fegf.timestepping.loop import Snapshot, Stepper


class Progress:
    """A bar on standard error, if that is a terminal."""

    def __init__(self) -> None:
        self.bar: Any = None

    def __call__(self, stepper: Stepper, snapshot: Snapshot) -> None:
        if stepper.flow.team.rank or not sys.stderr.isatty():
            return
        start, end = stepper.stepping.start, stepper.stepping.end
        done = (snapshot.time - start) / (end - start)
        text = f"t = {snapshot.time:<9.4g} energy {snapshot.row.energy:<12.7g} defect {stepper.defect:.0e}"
        if self.bar is None:
            from tqdm import tqdm

            layout = "{percentage:3.0f}%|{bar}| {desc} [{elapsed}]"
            self.bar = tqdm(total=1.0, initial=done, desc=text, bar_format=layout, leave=False, miniters=0)
        self.bar.set_description_str(text, refresh=False)
        self.bar.n = done
        self.bar.update(0)

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()


def main(options: Namespace) -> int:
    problem = Problem(options.problem, options.set, options.team)
    folder, progress = options.output or Path("out") / options.problem.stem, Progress()
    try:
        stepper = run_problem(problem, folder, options.resume, options.overwrite, progress)
    finally:
        progress.close()
    if options.team.rank == 0:
        if getattr(options, "json", False):
            print_json(read_summary(folder) or {})
        else:
            _report(problem, stepper, folder)
    return 0


def _report(problem: Problem, stepper: Stepper, folder: Path) -> None:
    summary, space = stepper.summary(), problem.flow.space
    ranks = f" on {problem.team.size} ranks" if problem.team.size > 1 else ""
    counts = [
        f"{summary[f'{kind}_steps']:,} {kind}"
        for kind in ("inexact", "shortened")
        if summary[f"{kind}_steps"]
    ]
    balance = ", ".join(counts) or "every step exact"
    if not stepper.scheme.has_equality:
        balance = f"{stepper.scheme.name} has no energy equality"
    rows = [
        ("solved", f"{problem.path}: {summary['dofs']:,} unknowns, {space.element}{ranks}"),
        (
            "steps",
            f"{summary['steps']:,} of {stepper.scheme.label} to t = {summary['time']:.6g}"
            f"{' (steady)' * stepper.tally.steady} in {summary['seconds']:.2f} s",
        ),
        ("energy", f"{stepper.point.reported:.10g} at the end"),
        ("defect", f"{summary['defect']:.1e} ({balance})"),
    ]
    if summary["error_bound"] is not None:
        rows.append(("error", f"at most {summary['error_bound']:.2g} from the exact flow on this mesh"))
    rows.append(("files", f"{folder / SERIES} for ParaView, with {LEDGER} and {PICTURE} beside it"))
    print_table(rows)
