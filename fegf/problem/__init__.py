"""Problem files to objects."""

from fegf.problem.loading import load
from fegf.problem.problem import Problem, read_problem

__all__ = ["Problem", "load", "read_problem"]
