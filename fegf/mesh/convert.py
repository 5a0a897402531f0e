"""Take scikit-fem's meshes as ours."""

from typing import Any

import numpy as np
import skfem

from fegf.core.arrays import Indices
from fegf.errors import InputError
from fegf.mesh.checks import check_mesh
from fegf.mesh.mesh import Mesh
from fegf.mesh.shapes import SHAPES
from fegf.mesh.topology import corners_first


def as_mesh(mesh: object) -> Mesh:
    """A Mesh as it is, or a scikit-fem mesh with its numbering and names, checked like a file."""
    if isinstance(mesh, Mesh):
        return mesh
    if not isinstance(mesh, skfem.Mesh):
        raise InputError(
            f"expected a mesh, not {type(mesh).__name__}. Use fegf.read_mesh(path) or a scikit-fem mesh."
        )
    converted = _from_skfem(mesh)
    check_mesh(converted)
    return converted


def _from_skfem(source: Any) -> Mesh:
    shape = next((shape for shape in SHAPES.values() if source.elem in shape.element_types), None)
    if shape is None:
        raise InputError(
            f"scikit-fem's {type(source).__name__} is not supported. Use lines, triangles, quadrilaterals, "
            "tetrahedra or hexahedra of order 1 or 2, and ask fegf for any periodic sides."
        )
    if not source.t.size:
        raise InputError("the mesh has no cells.")
    cells = (source.t if source.elem is shape.element_types[0] else source.dofs.element_dofs).T
    if cells.min() < 0 or cells.max() >= source.doflocs.shape[1]:
        raise InputError("a cell names a node that the mesh does not have. Count the nodes from 0.")
    kept, numbers = corners_first(cells, shape.corners, source.doflocs.shape[1])
    every_cell = np.arange(len(cells), dtype=np.int32)
    return Mesh(
        source.doflocs.T[kept],
        np.ascontiguousarray(numbers[cells]),
        shape,
        {str(name): _facet_rows(source, facets) for name, facets in (source.boundaries or {}).items()},
        {str(name): np.unique(every_cell[part]) for name, part in (source.subdomains or {}).items()},
    )


def _facet_rows(source: Any, facets: Indices) -> Indices:
    facets = np.unique(np.asarray(facets, dtype=int))
    cells = source.f2t[0, facets]
    return np.column_stack([cells, (source.t2f[:, cells] == facets).argmax(axis=0)]).astype(np.int32)
