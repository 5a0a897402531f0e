"""`fegf demo`."""

import re
import runpy
import sys
from argparse import Namespace
from pathlib import Path

from fegf.cli.printing import print_json, print_table
from fegf.errors import InputError, match_name

#: A mesh or a picture that a demo reads: its path, and in that its name.
FILE_LINE = re.compile(r'^file = "((?:[^"]*/)?([^"/]+))"', re.MULTILINE)


def demo_files() -> dict[str, Path]:
    package = Path(__file__).parents[1]
    folder = package / "bundled" / "demos" if (package / "bundled").is_dir() else package.parent / "demos"
    return {
        file.stem.replace("_", "-"): file
        for kind in ("toml", "py")
        for file in sorted(folder.glob(f"*.{kind}"))
    }


def main(options: Namespace) -> int:
    demos = demo_files()
    if options.name is None:
        purposes = {
            name: file.read_text("utf-8").splitlines()[0].strip('#" ') for name, file in demos.items()
        }
        if options.json:
            print_json({"demos": purposes})
        else:
            print_table(purposes.items())
            print("\nRun one with `fegf demo NAME`.")
        return 0
    name = match_name(options.name.replace("_", "-"), demos, "demo")
    options.output = options.output or Path("out") / name
    if demos[name].suffix == ".py" and (
        options.set or options.resume or options.json or options.communicator.size > 1
    ):
        raise InputError(
            f"the demo {name} is a Python script. Run it without --set, --resume, --json and mpiexec."
        )
    options.problem = options.communicator.on_first(lambda: _hand_out(demos[name], options))
    if demos[name].suffix == ".toml":
        from fegf.cli import run

        return run.main(options)
    arguments = sys.argv
    sys.argv = [str(options.problem), str(options.output)]
    try:
        runpy.run_path(str(options.problem), run_name="__main__")
    finally:
        sys.argv = arguments
    print(f"The script and its results are in {options.output}.")
    return 0


def _hand_out(source: Path, options: Namespace) -> Path:
    """Copy the demo and its files into the folder. One that the user has edited is never replaced."""
    from fegf.core.communicator import Communicator
    from fegf.output.folder import RunFolder

    folder: Path = options.output
    text = source.read_text("utf-8")
    files = {name: (source.parent / path).read_bytes() for path, name in FILE_LINE.findall(text)}
    files[source.name] = FILE_LINE.sub(r'file = "\2"', text).encode()
    for name, content in files.items():
        if (folder / name).exists() and (folder / name).read_bytes() != content:
            command = (
                f"python {folder / source.name}"
                if source.suffix == ".py"
                else f"fegf run {folder / source.name}"
            )
            raise InputError(
                f"{folder / name} differs from the demo's. Run yours with `{command}`, or choose another "
                "folder."
            )
    RunFolder(folder, Communicator()).check_free(options.overwrite or options.resume)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, content in files.items():
            (folder / name).write_bytes(content)
    except OSError as error:
        raise InputError(f"{folder} cannot be written: {error.strerror}. Choose another folder.") from None
    return folder / source.name
