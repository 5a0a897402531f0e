"""The `fegf` command. Each subcommand's module is imported only when it runs."""

import argparse
import gc
import importlib
import logging
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NoReturn

from fegf.errors import InputError, Notice, SolverError, suggest
from fegf.version import __version__

DONE = 0
FAILED = 1
BAD_INPUT = 2
INTERRUPTED = 130
VERBOSE_HELP = "a line for each step and fallback; with -vv, for each iteration"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="fegf", description="Gradient flows on finite-element meshes, with an exact energy balance."
    )
    parser.add_argument("--version", action="version", version=f"fegf {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")

    def command(name: str, purpose: str, *shared: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(
            name, help=purpose, description=purpose[0].upper() + purpose[1:] + ".", allow_abbrev=False
        )
        if "problem" in shared:
            sub.add_argument("problem", type=Path, metavar="PROBLEM.toml")
        if "mesh" in shared:
            sub.add_argument("mesh", type=Path, metavar="MESH")
        if "set" in shared:
            sub.add_argument(
                "--set", action="append", default=[], metavar="KEY=VALUE", help="such as time.step=1e-3"
            )
            sub.add_argument("-v", "--verbose", action="count", default=0, help=VERBOSE_HELP)
        if "json" in shared:
            sub.add_argument("--json", action="store_true", help="print one JSON object instead")
        if "folder" in shared:
            sub.add_argument(
                "-o", "--output", type=Path, metavar="DIR", help="the run's folder (out/NAME by default)"
            )
            earlier = sub.add_mutually_exclusive_group()
            earlier.add_argument(
                "--resume", action="store_true", help="continue the run in DIR from its last frame"
            )
            earlier.add_argument("--overwrite", action="store_true", help="replace the run in DIR")
        return sub

    run = command("run", "solve a problem file", "problem", "set", "folder", "json")
    run.add_argument("--check", action="store_true", help="also estimate the errors in time and in space")
    command("explain", "print the equations that a problem file means", "problem", "set")
    demo = command("demo", "list the demos, or run one and leave its file to edit", "set", "folder", "json")
    demo.add_argument("name", nargs="?", metavar="NAME")
    verify = command("verify", "test each scheme's energy equality on a mesh", "mesh", "json")
    verify.add_argument("--order", type=int, choices=(1, 2), default=1, help="of the elements")
    verify.add_argument("-v", "--verbose", action="count", default=0, help=VERBOSE_HELP)
    command("mesh", "describe a mesh, with its boundaries and regions", "mesh", "json")
    compare = command("compare", "run schemes side by side over halved steps", "problem", "set", "json")
    compare.add_argument("--schemes", nargs="+", metavar="NAME", help="all that take the problem by default")
    compare.add_argument(
        "--levels", type=int, choices=range(1, 13), default=4, metavar="N", help="step sizes (4)"
    )
    compare.add_argument(
        "-o", "--output", type=Path, default=Path(), metavar="DIR", help="where compare.png goes"
    )
    audit = command(
        "audit", "check a time series from any solver against a problem", "problem", "set", "json"
    )
    audit.add_argument("series", type=Path, metavar="SERIES", help="a .pvd or .xdmf file")
    audit.add_argument("--field", default="u", metavar="NAME", help="the point data to check (u)")
    plot = command("plot", "draw pictures and an animation of a run")
    plot.add_argument("folder", type=Path, metavar="DIR")
    plot.add_argument(
        "--times", nargs="+", type=float, metavar="T", help="show the frames nearest to these times"
    )
    plot.add_argument(
        "-o", "--output", type=Path, metavar="DIR", help="where the pictures go (the run's folder)"
    )
    parser.set_defaults(commands=list(commands.choices))
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    from fegf.parallel import join_processes, launched_rank, leave_processes

    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    words = list(sys.argv[1:] if arguments is None else arguments)
    communicator = None
    status = DONE
    message = ""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore" if launched_rank() else "always", Notice)
        warnings.showwarning = _show_warning
        try:
            communicator = join_processes(words)
            status = _dispatch(words, communicator)
        except InputError as error:
            status = BAD_INPUT
            message = str(error)
        except SolverError as error:
            status = FAILED
            message = str(error)
        except KeyboardInterrupt:
            status = INTERRUPTED
            message = "interrupted. A run continues from its last frame with --resume."
        except MemoryError:
            status = FAILED
            message = "out of memory. Use a coarser mesh, or several machines under mpiexec."
        except BrokenPipeError:
            status = FAILED
        except OSError as error:
            place = f"{error.filename}: " if error.filename else "cannot write: "
            status = FAILED
            message = f"{place}{error.strerror or error}. Mend that; a run then continues with --resume."
        except Exception:
            if communicator is None or not communicator.distributed:
                raise
            import traceback

            status = FAILED
            message = traceback.format_exc()
    return leave_processes(communicator, status, f"fegf: error: {message}" if message else "")


def program() -> NoReturn:
    """`main` as a process of its own."""
    # The libraries' imports make many lasting objects. Searching them for garbage, on the way
    # and again at exit, would take a third of a small run's time.
    gc.set_threshold(50_000)
    status = main()
    gc.freeze()
    sys.exit(status)


def _dispatch(words: list[str], communicator: Any) -> int:
    parser = build_parser()
    known = parser.get_default("commands")
    if words and not words[0].startswith("-") and words[0] not in known:
        raise InputError(f"unknown command '{words[0]}'. {suggest(words[0], known)}")
    options = parser.parse_args(words)
    if options.command is None:
        parser.print_help()
        return BAD_INPUT
    if communicator.size > 1 and options.command not in ("run", "demo"):
        raise InputError(f"`fegf {options.command}` runs in one process. Start it without mpiexec.")
    options.communicator = communicator
    with _trace(getattr(options, "verbose", 0) if communicator.rank == 0 else 0):
        return int(importlib.import_module(f"fegf.cli.{options.command}").main(options))


@contextmanager
def _trace(verbosity: int) -> Iterator[None]:
    """Show the logger `fegf` on standard error."""
    logger = logging.getLogger("fegf")
    level = logger.level
    handler = logging.StreamHandler(sys.stderr)
    if verbosity:
        logger.setLevel(logging.INFO if verbosity == 1 else logging.DEBUG)
        logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    # On a terminal, first clear the line of the progress bar.
    print("\r\033[K" * sys.stderr.isatty() + f"fegf: warning: {message}", file=sys.stderr)
