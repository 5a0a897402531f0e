"""Surfaces, curves in space, volumes and membranes, which PyVista renders in a child process.

Without OpenGL, VTK ends the process that asks it to render.
"""

import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from fegf.core.arrays import Array
from fegf.errors import InputError
from fegf.pictures.cells import cell_dimension, is_flat
from fegf.pictures.panels import CONTACT_COLOUR, Panels
from fegf.pictures.views import View

WORKER = Path(__file__).with_name("scene_worker.py")
#: The worker's exit status when Python raised an error. Any other failure is VTK's own.
RAISED = 3


class CannotRender(InputError):
    """This machine cannot draw in three dimensions. The message says what to install."""


class Scenes(Panels):
    def __init__(self, solution: View, frames: list[int]) -> None:
        super().__init__(solution, frames)
        grid = solution.grid
        dimension = cell_dimension(solution.grid)
        view = (
            "membrane" if dimension == 2 and is_flat(grid) else ("curve", "surface", "volume")[dimension - 1]
        )
        images = _render(
            view=view,
            points=np.pad(grid.points, [(0, 0), (0, 3 - grid.points.shape[1])]),
            cells=grid.cells,
            cell_type=grid.cell_type,
            states=solution.states[frames],
            limits=self.scale.get_clim(),
            colour_map=self.scale.cmap(np.linspace(0, 1, 256)),
            contact_colour=CONTACT_COLOUR,
            **solution.obstacles,
        )
        images = _cropped(images)
        self.images = dict(zip(frames, images, strict=True))
        self.aspect = images.shape[1] / images.shape[2]

    def paint(self, axes: Any, frame: int) -> None:
        axes.imshow(self.images[frame])
        axes.set_axis_off()


def _render(**scene: Any) -> Array:
    with tempfile.TemporaryDirectory(prefix="fegf-") as folder:
        given = Path(folder, "scene.npz")
        result = Path(folder, "images.npy")
        np.savez(given, **scene)
        # -P keeps the modules beside the script from hiding installed ones.
        worker = subprocess.run([sys.executable, "-P", WORKER, given, result], capture_output=True)
        if result.exists():
            return np.load(result)
    if worker.returncode == RAISED:
        cause = worker.stdout.decode(errors="replace").strip()[-200:]
        raise CannotRender(f"PyVista could not draw the field ({cause}). Upgrade pyvista and vtk.")
    raise CannotRender(
        "drawing in 3D needs OpenGL, and VTK found none that works. No display is needed: "
        "install libosmesa6, or libegl1 and libgl1-mesa-dri (Debian, Ubuntu), or mesa-libOSMesa (RHEL). "
        "ParaView also opens solution.pvd."
    )


def _cropped(images: Array, margin: int = 6) -> Array:
    """Cut off the background that all images share."""
    drawn = images.min(axis=(0, 3)) < 250
    rows = np.flatnonzero(drawn.any(axis=1))
    columns = np.flatnonzero(drawn.any(axis=0))
    top = max(rows[0] - margin, 0)
    left = max(columns[0] - margin, 0)
    return images[:, top : rows[-1] + margin, left : columns[-1] + margin]
