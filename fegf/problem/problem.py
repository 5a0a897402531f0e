"""A problem file with the mesh and the state that it names."""

import hashlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from fegf.core.arrays import Array
from fegf.core.communicator import Communicator
from fegf.core.files import replacing, write_whole
from fegf.core.flow import Grid
from fegf.errors import InputError, match_name
from fegf.fem.field_flow import FieldFlow
from fegf.fem.named_energies import MODELS
from fegf.fem.space import Space
from fegf.mesh import Mesh, box, read_mesh, refine, save_mesh
from fegf.output import folder
from fegf.output.matching import Matching
from fegf.output.series import read_frame
from fegf.output.vtu import FrameWriter
from fegf.problem.tables import KEYS, read_tables
from fegf.schemes import AUTO, Scheme, requested_scheme
from fegf.timestepping.loop import Stepper
from fegf.timestepping.settings import Schedule, Stepping, positive_number


class Problem:
    """Checks all that it can on construction. The mesh and the flow are built when first asked for."""

    def __init__(
        self, path: Path, overrides: Iterable[str] = (), communicator: Communicator | None = None
    ) -> None:
        self.path = path
        self.communicator = communicator or Communicator()
        with self.blamed():
            self.tables = read_tables(
                path, sorted(overrides, key=lambda text: not text.startswith("time.scheme"))
            )
            time = dict(self.table("time"))
            output = dict(self.table("output"))
            self.scheme = requested_scheme(
                time.pop("scheme", "gonzalez"), order=time.pop("order", None), root=time.pop("root", None)
            )
            self.error_bound = output.pop("error_bound", None)
            self.stepping = Stepping.checked(**time, table="time.")
            self.schedule = Schedule.checked(self.stepping, **output, table="output.")

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Name this file in an error."""
        try:
            yield
        except InputError as error:
            named = str(error).startswith(f"{self.path}: ")
            raise InputError(error if named else f"{self.path}: {error}") from None

    def table(self, name: str) -> dict[str, Any]:
        return self.tables.get(name, {})

    def _beside(self, name: str) -> Path:
        if "\0" in name:
            raise InputError("a file's name holds a null character. Remove it.")
        return self.path.parent / name.replace("\\", "/")

    @cached_property
    def _file_mesh(self) -> Mesh:
        return read_mesh(self._beside(self.table("mesh")["file"]))

    def whole_mesh(self) -> Mesh:
        keys = self.table("mesh")
        mesh = self._file_mesh if "file" in keys else box(*self.box())
        return refine(mesh, keys.get("refine", 0)).scaled(self.scale)

    @property
    def scale(self) -> float:
        return positive_number("mesh.scale", self.table("mesh").get("scale", 1))

    def box(self) -> tuple[Any, Any, str]:
        keys = self.table("mesh")
        if "cells" not in keys:
            raise InputError(
                "mesh.cells is missing. Give the box's cells along each axis, such as cells = [64, 64]."
            )
        return keys["box"], keys["cells"], keys.get("shape", "simplex")

    def _on_boundaries(self, key: str) -> dict[str, Any]:
        return {name: table[key] for name, table in self.table("boundary").items() if key in table}

    @cached_property
    def flow(self) -> FieldFlow:
        energy = self.table("energy")
        dissipation = dict(self.table("dissipation"))
        keys = self.table("mesh")
        options: dict[str, Any] = self.table("space") | {
            "dirichlet": self._on_boundaries("value"),
            "periodic": keys.get("periodic", ()),
        }
        with self.blamed():
            density = match_name(energy["model"], MODELS, "model") if "model" in energy else energy["density"]
            if self.communicator.distributed:
                from fegf.parallel.space import distributed_space

                corners = None if "file" in keys else self.box()
                space: Space = distributed_space(
                    self.communicator, self.whole_mesh, corners, keys.get("refine", 0), self.scale, options
                )
            else:
                space = Space(self.whole_mesh(), **options)
            space.by_boundary(self.table("boundary"))
            return FieldFlow(
                space,
                density,
                self.table("parameters"),
                regions=self.table("region"),
                boundary_densities=self._on_boundaries("density"),
                convex=energy.get("convex"),
                potentials=self._on_boundaries("potential"),
                source=self.table("source").get("u"),
                inflows=self._on_boundaries("inflow"),
                dissipation=dissipation.pop("density", None),
                **dissipation,
                **self.table("obstacle"),
            )

    @cached_property
    def _file_state(self) -> tuple[Array, Array]:
        keys = self.table("initial")
        frame = read_frame(self._beside(keys["file"]))
        return frame.points, frame.field(keys.get("field", "u"))

    @property
    def initial(self) -> Any:
        keys = self.table("initial")
        if "u" in keys:
            return keys["u"]
        nodes = self.flow.space.nodes
        try:
            points, values = self._file_state
            if self.scale != 1:
                # The file may be a frame of a run, or lie beside the mesh in the mesh's own unit.
                with suppress(InputError):
                    return Matching(nodes, self.scale * points, larger=True).take(values)
            return Matching(nodes, points, larger=True).take(values)
        except InputError as error:
            raise InputError(f"{self.path}: initial.file {keys['file']}: {error}") from None

    def stepper(self, chosen: Scheme | None = None) -> Stepper:
        """`chosen` is what "auto" has come to before."""
        with self.blamed():
            return Stepper(
                self.flow, self.initial, self.scheme or chosen, self.stepping, self.schedule, self.error_bound
            )

    def identity(self) -> dict[str, Any]:
        """All that a resumed run must share with its start, by key. Files count by their content."""
        flat: dict[str, Any] = {}
        for name in KEYS:
            for key, value in self.table(name).items():
                inner = value if isinstance(value, dict) else {"": value}
                flat |= {f"{name}.{key}.{last}".removesuffix("."): entry for last, entry in inner.items()}
        if "mesh.file" in flat:
            flat["mesh.file"] = self._file_mesh.fingerprint()
        if "initial.file" in flat:
            flat["initial.file"] = hashlib.sha256(b"".join(a.tobytes() for a in self._file_state)).hexdigest()
        # Where boundaries or regions meet, the later one wins.
        flat |= {
            f"the order of the [{name}] tables": list(self.table(name)) for name in ("boundary", "region")
        }
        flat["time.scheme"] = self.scheme.label if self.scheme else AUTO
        return {
            key: value
            for key, value in flat.items()
            if key not in ("time.end", "time.order", "time.root", "initial.field")
        }

    def record(self, run: Path) -> None:
        """Keep the problem as it is solved, with its files, so that the run's folder can be moved."""
        tables = {name: dict(table) for name, table in self.tables.items()}
        if "file" in tables["mesh"]:
            with replacing(run / folder.MESH) as file:
                save_mesh(self._file_mesh, file)
            tables["mesh"]["file"] = Path(folder.MESH).name
        if "file" in tables["initial"]:
            points, values = self._file_state
            FrameWriter(Grid(points, np.arange(len(points))[:, None], 1)).write(
                run / folder.INITIAL, {"u": values}
            )
            tables["initial"] = {"file": Path(folder.INITIAL).name}
        write_whole(run / folder.PROBLEM, tomli_w.dumps(tables))
