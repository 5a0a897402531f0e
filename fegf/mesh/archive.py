"""Our own mesh file: a NumPy archive with a JSON header and no pickle."""

import io
import json
import os
import zipfile
import zlib
from typing import IO, Any

import numpy as np

from fegf.core.arrays import Indices
from fegf.errors import InputError
from fegf.mesh.checks import check_coordinates
from fegf.mesh.mesh import Mesh
from fegf.mesh.shapes import SHAPES

FORMAT = 1
_GROUPS = ("boundaries", "regions", "node_sets", "node_set_edges")
_NUMBERS = ("boundary_numbers", "region_numbers")


def save_mesh(mesh: Mesh, file: str | os.PathLike[str] | IO[bytes]) -> None:
    """Write an archive that `read_mesh` reads back exactly. A path is used as given."""
    if isinstance(file, str | os.PathLike):
        with open(file, "wb") as opened:
            return save_mesh(mesh, opened)
    header = {"format": FORMAT, "shape": mesh.shape.name, **{key: getattr(mesh, key) for key in _NUMBERS}}
    arrays: dict[str, Any] = {"points": mesh.points, "cells": mesh.cells}
    # Names stay in the header, since not every name can be that of a file in the archive.
    for key in _GROUPS:
        header[key] = list(getattr(mesh, key))
        arrays |= {f"{key}_{place}": members for place, members in enumerate(getattr(mesh, key).values())}
    np.savez(file, header=np.array(json.dumps(header)), **arrays)


def load_archive(data: bytes) -> Mesh:
    try:
        return _load(data)
    except (zipfile.BadZipFile, zlib.error, RuntimeError) as error:
        raise ValueError(str(error)) from error


def _load(data: bytes) -> Mesh:
    with np.load(io.BytesIO(data), allow_pickle=False) as arrays:
        if "header" not in arrays:
            raise InputError("this archive is not a mesh that fegf saved. Unpack it, or name a mesh file.")
        header = json.loads(arrays["header"].item())
        if header["format"] != FORMAT:
            raise InputError(
                f"the mesh has format {header['format']}, but this fegf reads {FORMAT}. Upgrade it."
            )
        tables = {key: header[key] for key in _NUMBERS}
        for key in _GROUPS:
            tables[key] = {name: arrays[f"{key}_{place}"] for place, name in enumerate(header[key])}
        mesh = Mesh(arrays["points"], arrays["cells"], SHAPES[header["shape"]], **tables)
    check_coordinates(mesh.points)
    _require_below(len(mesh.points), mesh.cells, *mesh.node_sets.values(), *mesh.node_set_edges.values())
    _require_below(
        len(mesh.cells), *mesh.regions.values(), *(rows[:, 0] for rows in mesh.boundaries.values())
    )
    _require_below(len(mesh.shape.facet_nodes(1)), *(rows[:, 1] for rows in mesh.boundaries.values()))
    if mesh.cells.shape[1] != len(mesh.shape.nodes(mesh.order)):
        raise ValueError("the cells do not have the nodes of their shape")
    return mesh


def _require_below(limit: int, *arrays: Indices) -> None:
    for numbers in arrays:
        if numbers.size and (numbers.dtype.kind not in "iu" or numbers.min() < 0 or numbers.max() >= limit):
            raise ValueError("a number is out of range")
