"""`fegf verify`."""

from argparse import Namespace
from dataclasses import asdict

from fegf.analysis.verification import verify
from fegf.cli.printing import print_json, print_table, shown
from fegf.errors import SolverError
from fegf.mesh import read_mesh


def main(options: Namespace) -> int:
    outcomes = verify(read_mesh(options.mesh), options.order)
    failed = [outcome for outcome in outcomes if not outcome.passed]
    if options.json:
        print_json({"passed": not failed, "runs": [asdict(outcome) for outcome in outcomes]})
    else:
        rows = [
            (
                o.case,
                o.scheme,
                o.steps,
                o.inexact_steps,
                shown(o.exact_defect if o.exact_defect is not None else o.defect),
                o.verdict,
            )
            for o in outcomes
        ]
        print_table([("case", "scheme", "steps", "inexact", "defect", "energy equality"), *rows])
    if failed:
        raise SolverError(
            f"{options.mesh}: the energy equality fails for {failed[0].scheme} on {failed[0].case}. "
            "Look for nearly flat cells with `fegf mesh`."
        )
    return 0
