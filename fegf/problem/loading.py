"""A run's folder, with the problem that it keeps."""

import os
from functools import cache
from pathlib import Path

from fegf.output.folder import PROBLEM
from fegf.output.loading import read_solution
from fegf.output.solution import Solution
from fegf.problem.problem import Problem


def load(folder: str | os.PathLike[str]) -> Solution:
    """Read a run's folder back into a `Solution`."""
    solution = read_solution(Path(folder))
    if (recorded := Path(folder).absolute() / PROBLEM).exists():
        solution.find_flow = cache(lambda: Problem(recorded).flow)
    return solution
