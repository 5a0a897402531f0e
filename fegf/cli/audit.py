"""`fegf audit`."""

from argparse import Namespace

from fegf.analysis.auditing import audit
from fegf.cli.printing import print_json
from fegf.problem import Problem


def main(options: Namespace) -> int:
    problem = Problem(options.problem, options.set)
    with problem.blamed():
        initial = problem.flow.export(problem.flow.initial(problem.initial, 0.0))
    found = audit(problem.flow, options.series, options.field, initial)
    if options.json:
        keys = (
            "positive_residual",
            "error_bound",
            "no_bound_reason",
            "initial_distance",
            "energy_drop",
            "worst_steps",
        )
        steps = {"times": found.times.tolist(), "residuals": found.residuals.tolist()}
        print_json({key: getattr(found, key) for key in keys} | steps)
    else:
        print(found)
    return 0
