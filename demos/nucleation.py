"""A sweep in Python: seeds below and above the critical radius 5, benchmark 8a of NIST's PFHub."""

import sys
from pathlib import Path

from matplotlib.figure import Figure

import fegf

DENSITY = "norm(grad(u))^2/2 + u^2*(1 - u)^2 - sqrt(2)/30*u^3*(10 - 15*u + 6*u^2)"
RADII = (4.95, 5.0, 5.05)


def grow(radius, end):
    """By symmetry a quarter of the benchmark's square [−50, 50]² is enough."""
    space = fegf.Space(fegf.box([[0, 0], [50, 50]], 80, shape="tensor"), order=2, mass="lumped")
    seed = f"(1 - tanh((hypot(x, y) - {radius})/sqrt(2)))/2"
    flow = fegf.FieldFlow(space, DENSITY)
    return fegf.solve(flow, seed, end, scheme="auto", tolerance=1e-4, frames=4, measures={"solid": "mean(u)"})


def draw(solutions):
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.subplots()
    for radius, solution in solutions.items():
        axes.plot(solution.ledger["time"], solution.ledger["solid"], label=f"r₀ = {radius:.2f}")
    axes.set(xlabel="time", ylabel="solid fraction", xlim=(0, 200), ylim=(0, 0.03))
    axes.legend()
    return figure


def main(folder):
    solutions = {radius: grow(radius, end=200) for radius in RADII}
    for radius, solution in solutions.items():
        print(f"r₀ = {radius:.2f}: the solid fraction at t = 50 is {solution.measure('mean(u)')[1]:.5f}")
        solution.save(folder / f"radius-{radius:.2f}", overwrite=True)
    draw(solutions).savefig(folder / "nucleation.png", dpi=130)


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "out/nucleation"))
