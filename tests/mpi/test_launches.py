"""Ranks that are given different things, a signal, and the corners of PETSc's solvers."""

import subprocess
import sys
import time

import pytest
from support import PROBLEM, ROOT
from test_ranks import MPIEXEC, launch

import fegf

FEGF = [sys.executable, "-m", "fegf"]
WITH_TABLE = PROBLEM.replace("0.6*cos", "gain(x)*cos") + '[data.gain]\nfile = "gain.csv"\n'


def launch_each(folder, first, second):
    command = [MPIEXEC, "-n", "1", *FEGF, *first.split(), ":", "-n", "1", *FEGF, *second.split()]
    return subprocess.run(
        command, cwd=folder, capture_output=True, text=True, timeout=600, stdin=subprocess.DEVNULL
    )


@pytest.fixture
def cases(tmp_path):
    """Three folders with one problem file. The files that it names differ in the last."""
    for name, gain, mesh in [("a", 0.5, "lshape"), ("copy", 0.5, "lshape"), ("b", 0.6, "plate")]:
        (tmp_path / name).mkdir()
        (tmp_path / name / "plain.toml").write_text(PROBLEM)
        (tmp_path / name / "table.toml").write_text(WITH_TABLE)
        (tmp_path / name / "gain.csv").write_text(f"0,0\n1,{gain}\n")
        (tmp_path / name / "mesh.msh").write_bytes((ROOT / "meshes" / f"{mesh}.msh").read_bytes())
    return tmp_path


@pytest.mark.parametrize(
    ("first", "second", "difference"),
    [
        ("a/plain.toml", "a/plain.toml --set parameters.eps=1", "parameters.eps"),
        ("a/plain.toml", "a/plain.toml --set time.end=1", "time.end"),
        ("a/plain.toml", "a/plain.toml -o other", "the run's folder"),
        ("a/plain.toml", "a/plain.toml -pc_type jacobi", "PETSc's options"),
        ("a/table.toml", "b/table.toml", "data.gain.file"),
        ("a/plain.toml --set mesh.file=mesh.msh", "b/plain.toml --set mesh.file=mesh.msh", "mesh.file"),
    ],
)
def test_ranks_with_different_problems_are_refused(cases, first, second, difference):
    done = launch_each(cases, f"run {first}", f"run {second}")
    assert done.returncode == 2
    assert done.stderr.count(f"ranks 0 and 1 differ in {difference},") == 1
    assert not (cases / "out").exists()


def test_ranks_may_read_their_own_copies(cases):
    assert launch_each(cases, "run a/table.toml", "run copy/table.toml").returncode == 0
    assert len(list((cases / "out" / "table" / "frames").glob("u_000000_*.vtu"))) == 2


def test_a_task_farm_gives_each_problem_its_own_result(cases):
    assert launch_each(cases, *(f"run {name}/table.toml -o {name} --no-mpi" for name in "ab")).returncode == 0
    for name in "ab":
        alone = fegf.read_problem(cases / name / "table.toml").solve()
        assert fegf.load(cases / name).ledger["energy"] == pytest.approx(alone.ledger["energy"], rel=1e-12)


def test_sigterm_stops_all_ranks_with_one_message(problem, tmp_path):
    ledger = tmp_path / "out" / "ledger.csv"
    command = [MPIEXEC, "-n", "2", *FEGF, "run", problem(), "-o", ledger.parent, "--set=time.end=200"]
    with subprocess.Popen(command, stdin=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as process:
        while process.poll() is None and not (ledger.exists() and ledger.read_text().count("\n") > 3):
            time.sleep(0.01)
        process.terminate()
        assert process.communicate(timeout=60)[1].count("fegf: error: interrupted") == 1


def test_minres_takes_over_on_an_indefinite_matrix(problem, tmp_path):
    settings = {"time.scheme": "galerkin", "time.order": 2, "time.step": 0.2, "time.end": 0.2}
    words = [f"--set={key}={value}" for key, value in settings.items()]
    assert launch(2, problem(), *words, "-o", tmp_path / "out").returncode == 0
    spread = fegf.load(tmp_path / "out")
    assert spread.summary["fallbacks"]["petsc-minres"]
    assert spread.defect < 1e-12
    serial = fegf.read_problem(problem(), settings).solve()
    assert spread.ledger["energy"] == pytest.approx(serial.ledger["energy"], rel=1e-7)


@pytest.mark.parametrize("preconditioner", ["sor", "jacobi", "none"])
def test_negative_curvature_from_the_first_iteration_on_is_caught(problem, tmp_path, preconditioner):
    # Euler's equation has a root at the maximum u = 0, where its matrix is negative definite.
    settings = ["energy.density=(u^2 - 1)^2/4", "initial.u=0.01", "time.scheme=euler"]
    words = [f"--set={setting}" for setting in (*settings, "time.step=4", "time.end=4")]
    assert launch(2, problem(), *words, "-pc_type", preconditioner, "-o", tmp_path / "out").returncode == 0
    values = fegf.load(tmp_path / "out").states[-1]
    assert values.min() > 0.8
    assert (values - 0.01) / 4 + values**3 - values == pytest.approx(0, abs=1e-6)
