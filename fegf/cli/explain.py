"""`fegf explain`."""

from argparse import Namespace

from fegf.analysis.explanation import explain
from fegf.problem import Problem


def main(options: Namespace) -> int:
    problem = Problem(options.problem, options.set)
    with problem.blamed():
        print(explain(problem.flow))
    return 0
