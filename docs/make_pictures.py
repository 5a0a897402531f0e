"""Run the demos and redraw docs/pictures. `python docs/make_pictures.py heat readme` redraws only those."""

import contextlib
import io
import re
import runpy
import sys
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import fegf
from fegf import cli
from fegf.cli.demo import demo_files
from fegf.errors import match_name
from fegf.pictures.balance import draw_energies, draw_residuals
from fegf.pictures.flat import Flat
from fegf.pictures.frames import nearest_frames, time_label
from fegf.pictures.plotting import with_palette
from fegf.pictures.views import view_of

PICTURES = Path(__file__).parent / "pictures"
TUTORIAL = Path(__file__).resolve().parent / "tutorial.md"
LARGEST_BYTES = 60_000
#: The demos whose default frames miss the point.
TIMES = {
    "allen-cahn": [0.0005, 0.0015, 0.004, 0.01],
    "cahn-hilliard": [10, 20, 40, 100],
    "coarsening": [0, 0.0004, 0.002, 0.008],
    "charged-spinodal": [5, 10, 20, 50],
    "droplet": [0, 0.01, 0.04, 0.2],
    "grains": [30, 45, 90, 150],
    "hele-shaw": [0.1, 0.4, 0.8, 1.2],
    "ostwald-ripening": [1, 5, 20, 100],
    "swift-hohenberg": [5, 15, 40, 100],
    "total-variation": [0, 0.003],
    "vortices": [0, 0.15, 0.3, 3],
    "heat": [0.02, 0.04, 0.07, 0.1],
    "shrinking-disc": [0, 0.015, 0.03, 0.04],
}


class Gallery:
    """Each method named after a picture draws it. Any other demo gets `Solution.plot`."""

    def __init__(self, scratch):
        self.scratch, self.run = scratch, cache(self._run)

    def _run(self, demo):
        with contextlib.redirect_stdout(io.StringIO()):
            if cli.main(["demo", demo, "-o", str(self.scratch / demo)]):
                sys.exit(f"The demo {demo} failed.")
        return fegf.load(self.scratch / demo)

    def figures(self, name):
        if name == "paper":
            return {f"paper-{title}": draw() for title, draw in script("paper")["FIGURES"].items()}
        special = getattr(self, name.replace("-", "_"), None)
        return {name: special() if special else self.run(name).plot(TIMES.get(name))}

    def readme(self):
        solution, figure = self.run("allen-cahn"), Figure(figsize=(10.4, 4.6))
        frames = nearest_frames(solution.times, TIMES["allen-cahn"])
        painter = Flat(view_of(solution), frames)
        fields = figure.subplots(2, 2, gridspec_kw={"left": 0.01, "right": 0.41, "top": 0.93, "bottom": 0.02})
        for axes, frame in zip(fields.flat, frames, strict=True):
            painter.paint(axes, frame)
            axes.set(xticks=[], yticks=[], aspect="equal")
            axes.set_title(time_label(solution.times, frame), fontsize=10)
        grid = {
            "left": 0.51,
            "right": 0.98,
            "hspace": 0.1,
            "height_ratios": [5, 3],
            "top": 0.93,
            "bottom": 0.11,
        }
        above, below = figure.subplots(2, sharex=True, gridspec_kw=grid)
        draw_energies(above, solution.ledger)
        draw_residuals(below, solution.ledger)
        above.set_title("Allen-Cahn: the energy lost is the energy dissipated", fontsize=11)
        return figure

    def tutorial(self):
        problem = self.scratch / "plate.toml"
        problem.write_text(
            re.search(r"```toml\n(.*?)```", TUTORIAL.read_text("utf-8"), re.DOTALL)[1], "utf-8"
        )
        mesh = TUTORIAL.parents[1] / "meshes" / "plate.msh"
        cli.main(["run", str(problem), "-o", str(self.scratch / "plate"), "--set", f"mesh.file={mesh}"])
        return fegf.load(self.scratch / "plate").plot()

    def nucleation(self):
        demo = script("nucleation")
        return demo["draw"]({radius: demo["grow"](radius, end=200) for radius in demo["RADII"]})

    def duty_cycle(self):
        solution = self.run("duty-cycle")
        images = []
        for figure in (solution.plot([60, 180, 600, 720]), solution.plot(kind="measures")):
            buffer = io.BytesIO()
            figure.savefig(buffer, format="png", dpi=900 / figure.get_figwidth())
            images.append(np.asarray(Image.open(buffer).convert("RGB"))[:, :899])
        stacked = np.vstack(images)
        figure = Figure(figsize=(stacked.shape[1] / 90, stacked.shape[0] / 90), dpi=90)
        figure.figimage(stacked)
        return figure

    def fokker_planck(self):
        solution, flow = self.run("fokker-planck"), script("fokker-planck")["flow"]
        figure = solution.plot([0, 0.25, 0.5, 1, 2])
        (axes,) = figure.axes
        for line in axes.lines:
            line.set_data(*flow.density(line.get_ydata()))
        x = np.linspace(-3.5, 4, 200)
        axes.plot(x, np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi), "k--", linewidth=1, label="equilibrium")
        axes.set(xlim=x[[0, -1]], ylim=(0, 0.85), ylabel="density")
        axes.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)
        return figure

    def oscillator(self):
        figure = self.run("oscillator").plot()
        names = ("position", "momentum", "heat")
        for text, name in zip(figure.axes[0].get_legend().get_texts(), names, strict=True):
            text.set_text(name)
        return figure

    def elastic_rod(self):
        solution, figure = self.run("elastic-rod"), Figure(figsize=(9.6, 3.6), layout="constrained")
        shapes, energies = figure.subplots(1, 2)
        displacements = np.pad(solution.states[:, : solution.states.shape[1] // 2], [(0, 0), (1, 1)])
        x = np.linspace(0, 1, displacements.shape[1])
        for frame in nearest_frames(solution.times, [0, 1, 2, 3, 4]):
            shapes.plot(x, displacements[frame], linewidth=1.8, label=time_label(solution.times, frame))
        heat = solution.states[:, -1]
        total = np.interp(solution.times, solution.ledger["time"], solution.ledger["conserved"])
        energies.plot(solution.times, total - heat, linewidth=1.8, label="kinetic + elastic")
        energies.plot(solution.times, heat, linewidth=1.8, label="heat")
        energies.plot(solution.times, total, "k--", linewidth=1, label="total")
        for axes, across, up in ((shapes, "x", "displacement"), (energies, "time", "energy")):
            axes.set(xlabel=across, ylabel=up)
            axes.spines[["top", "right"]].set_visible(False)
            axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
        return figure


def script(demo):
    return runpy.run_path(str(demo_files()[demo]))


def save_small(figure, path):
    """Save with the largest palette that keeps the file small."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=90)
    image = Image.open(buffer).convert("RGB")
    for colours in (256, 192, 128, 96, 64):
        with_palette(image, colours).save(path, optimize=True)
        if path.stat().st_size <= LARGEST_BYTES:
            return


def main(wanted):
    known = [*demo_files(), "readme", "tutorial"]
    try:
        names = [match_name(name, known, "picture") for name in wanted] or known
    except fegf.InputError as error:
        sys.exit(str(error))
    PICTURES.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        gallery = Gallery(Path(scratch))
        for name in names:
            for title, figure in gallery.figures(name).items():
                save_small(figure, path := PICTURES / f"{title}.png")
                print(f"{path.name:<36}{path.stat().st_size / 1000:4.0f} KB", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
