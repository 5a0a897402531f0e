"""Error against time for all three solvers."""

from pathlib import Path

from matplotlib.figure import Figure
from runners import ours, peer

PICTURE = Path(__file__).parents[1] / "docs" / "pictures" / "error-against-time.png"
TITLES = {
    "allen-cahn": "Allen-Cahn, P1 on 256²",
    "allen-cahn-p2": "Allen-Cahn, P2 on 128²",
    "allen-cahn-3d": "Allen-Cahn, P1 on 40³",
    "heat": "heat, P1 on 512²",
}
#: The exponent of the peers' graded steps: the best of 1.25, 1.5, 1.75 and 2 on the first problem.
GRADING = 1.25


def lines_of(name):
    """Each line's label, style and runs."""
    counts = (8, 16, 32) if name == "allen-cahn-3d" else (25, 75, 225)
    yield (
        "fegf galerkin",
        "C0o-",
        [ours(name, scheme="galerkin", tolerance=t) for t in (1e-2, 1e-3, 1e-4, 1e-5)],
    )
    yield "fegf gonzalez", "C9s-", [ours(name, tolerance=t) for t in (1e-2, 1e-3, 1e-4)]
    for solver, colour in (("DOLFINx", "C1"), ("NGSolve", "C2")):
        yield f"{solver} Crank-Nicolson", f"{colour}o-", [peer(solver, name, count) for count in counts]
        if name != "heat":
            graded = [peer(solver, name, count, grading=GRADING) for count in counts]
            yield f"{solver}, graded steps", f"{colour}^--", graded


def accuracy():
    figure = Figure(figsize=(9, 7), layout="constrained")
    for axes, (name, title) in zip(figure.subplots(2, 2).flat, TITLES.items(), strict=True):
        for label, style, runs in lines_of(name):
            axes.loglog(
                [run["seconds"] for run in runs],
                [run["error"] for run in runs],
                style,
                label=label,
                markersize=4,
            )
            yield (
                f"{title}, {label}",
                "; ".join(f"{run['error']:.1e} in {run['seconds']:.1f} s" for run in runs),
            )
        axes.set(title=title, xlabel="seconds", ylabel="relative L² error", xlim=(0.2, 100))
        axes.grid(alpha=0.3)
    figure.legend(
        *figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )
    figure.savefig(PICTURE, dpi=80)
