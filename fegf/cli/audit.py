"""`fegf audit`."""

from argparse import Namespace

from fegf.analysis.auditing import audit
from fegf.cli.printing import print_json
from fegf.problem import Problem


def main(options: Namespace) -> int:
    problem = Problem(options.problem, options.set)
    with problem.blamed():
        given = problem.flow.nodal(problem.initial, 0.0)
        initial = problem.flow.export(problem.flow.open(given).initial_state(given, 0.0).values)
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
