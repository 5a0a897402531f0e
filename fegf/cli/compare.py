"""`fegf compare`."""

from argparse import Namespace
from dataclasses import asdict

from fegf.analysis.comparison import compare
from fegf.analysis.comparison_plot import save_comparison
from fegf.cli.printing import print_json, print_table, shown
from fegf.errors import InputError
from fegf.problem import Problem
from fegf.schemes import AUTO, make_scheme, schemes_for

#: Steps on the coarsest level of a problem that has no fixed step.
COARSEST = 16


def main(options: Namespace) -> int:
    problem = Problem(options.problem, options.set)
    names = [name for word in options.schemes or () for name in word.split(",")]
    if AUTO in names:
        raise InputError("auto is a choice among the schemes. Name those to compare, or none for all.")
    schemes = [variant for name in names for variant in make_scheme(name).variants()] or schemes_for(
        problem.flow
    )
    picture = options.output if options.output.suffix == ".png" else options.output / "compare.png"
    if picture.parent.is_file():
        raise InputError(f"{picture.parent} is a file. Name a folder for the plot.")
    end = problem.stepping.end
    with problem.blamed():
        if problem.stepping.start:
            raise InputError(
                "a comparison starts at t = 0. Replace time.partition by time.end and time.step."
            )
        step = min(problem.table("time").get("step", end / COARSEST), end)
        runs, reference = compare(problem.flow, problem.initial, end, schemes, step, options.levels)
    picture.parent.mkdir(parents=True, exist_ok=True)
    save_comparison(runs, picture)
    if options.json:
        print_json({"reference": reference, "plot": str(picture), "runs": [asdict(run) for run in runs]})
        return 0
    rows = [
        (
            r.scheme,
            f"{r.step:.3g}",
            "failed" if r.failure else shown(r.error, ".2e"),
            shown(r.order, ".2f"),
            shown(r.defect),
            shown(r.seconds, ".2f"),
        )
        for r in runs
    ]
    print_table([("scheme", "step", "error", "order", "defect", "seconds"), *rows])
    print(f"\nErrors are relative, in L2 at t = {end:g}, against {reference}. The plot is {picture}.")
    return 0
