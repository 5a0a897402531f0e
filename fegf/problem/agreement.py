"""Checks that the processes of one run were given one problem."""

import os

from fegf.problem.problem import Problem
from fegf.problem.record import identity


def require_one_problem(problem: Problem) -> None:
    """Each process builds its part from its own file, and the sums would blend whatever they hold.

    Files count by their content, so each machine may have its own copy. Only the first process reads the
    mesh, unless the problem files lie in different places, and so may name different meshes alike.
    """
    communicator = problem.communicator
    if communicator.size == 1:
        return
    lie_apart = communicator.first_difference({"path": os.path.abspath(problem.path)}) is not None
    with problem.blamed():
        facts = identity(problem, reads_mesh=lie_apart)
    # A resumed run may change these, and the processes of one run may not.
    facts |= {f"time.{key}": value for key, value in problem.table("time").items() if key != "scheme"}
    communicator.require_same(facts)
