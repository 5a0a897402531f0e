"""Runs across MPI ranks. This module imports neither mpi4py nor PETSc unless mpiexec started us."""

import os
import re
import sys
import time
from importlib.util import find_spec

from fegf.core.communicator import NO_MPI, Communicator
from fegf.errors import InputError

PETSC_OPTION = r"-[a-z]+_\w+"


def _launched(*variables: str) -> int | None:
    found = next((os.environ[name] for name in variables if os.environ.get(name, "").isdecimal()), None)
    return None if found is None else int(found)


def launched_rank() -> int | None:
    """This process's rank if MPICH, Open MPI, Intel MPI or Slurm started it as one of several."""
    return _launched("PMI_RANK", "OMPI_COMM_WORLD_RANK", "PMIX_RANK")


def join_processes(words: list[str]) -> Communicator:
    """Under MPI, PETSc's options, such as `-ksp_type cg`, are taken out of the command's words."""
    if NO_MPI in words:
        return Communicator()
    size = _launched(
        "PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS" if launched_rank() is not None else ""
    )
    if size is None and launched_rank() is None:
        return Communicator()
    if missing := [name for name in ("mpi4py", "petsc4py", "pymetis") if find_spec(name) is None]:
        if size == 1:
            return Communicator()
        raise InputError(
            f"this is one of several MPI processes, but {missing[0]} is missing. Install the extra, with "
            "`pip install '.[mpi]'` in fegf's checkout (docs/mpi.md has the steps), or start without "
            f"mpiexec. If each process has a problem of its own, add {NO_MPI}."
        )
    import mpi4py.MPI  # noqa: F401
    import petsc4py

    from fegf.parallel.communicator import MpiCommunicator

    petsc_options = _take_petsc_options(words)
    petsc4py.init(["fegf", "-no_signal_handler", *petsc_options])
    communicator = MpiCommunicator(petsc_options)
    if communicator.size != (size or communicator.size):
        raise InputError(
            "mpi4py was built for another MPI than this mpiexec. Use the mpiexec that came with it."
        )
    return communicator


def _take_petsc_options(words: list[str]) -> list[str]:
    """Each word like `-ksp_type`, with the value after it if there is one."""
    options = list[str]()
    kept = list[str]()
    for before, word in zip(["", *words], words, strict=False):
        is_value = re.fullmatch(PETSC_OPTION, before) and not re.match(r"--?[a-z]", word)
        (options if is_value or re.fullmatch(PETSC_OPTION, word) else kept).append(word)
    words[:] = kept
    return options


def leave_processes(communicator: Communicator | None, status: int, message: str) -> int:
    """End with one message, whichever ranks have failed."""
    if communicator is not None:
        return communicator.leave(status, message)
    if launched_rank():
        # A launcher may kill the first rank as soon as another ends, before it has spoken.
        time.sleep(1)
    else:
        print(message, file=sys.stderr)
    return status
