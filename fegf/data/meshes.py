"""The point data of another mesh, interpolated in that mesh's own elements."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from fegf.core.arrays import Array, Indices, Mask
from fegf.errors import InputError, format_position, notify
from fegf.fem.space import Space
from fegf.fem.spatial_data import SpatialData
from fegf.mesh import SHAPES, Shape, vtk_cells
from fegf.mesh.locating import Locator
from fegf.output.matching import Matching
from fegf.output.series import Frame

#: A point this far outside, as a share of the nearest cell, lies by a curved wall that the two meshes cut off
#: differently. Tuned.
BESIDE = 0.25
#: If more than this share of the nodes lie outside, the file is of another body or in another unit. Tuned.
MOSTLY_OUTSIDE = 0.9
#: Points span a direction if their extent along it is this share of the largest. Derived: single precision.
FLAT = 1e-6


class MeshData(SpatialData):
    def __init__(self, frame: Frame, values: Array) -> None:
        if len(bad := np.flatnonzero(~np.isfinite(values))):
            raise InputError(
                f"its point data are not finite at {format_position(frame.points[bad[0]])}. Replace them."
            )
        self.frame = frame
        self.values = values

    def fitted(self, space: Space, scale: float) -> "MeshData":
        """The file may be a frame of a run, or lie beside a scaled mesh in the mesh's own unit."""
        extent = np.ptp(space.bounds, axis=0).max()
        own = np.ptp(self.frame.points, axis=0).max() or extent
        if abs(np.log(scale * own / extent)) < abs(np.log(own / extent)):
            return MeshData(replace(self.frame, points=scale * self.frame.points), self.values)
        return self

    def on(self, space: Space, what: str) -> Callable[[Array], Array]:
        nodal = self.at_nodes(space, what)
        nodes = space.positions

        def at(positions: Array) -> Array:
            return (
                nodal[space.node_of]
                if np.array_equal(positions.T, nodes)
                else self._interpolated(positions.T)[0]
            )

        return at

    def at_nodes(self, space: Space, what: str) -> Array:
        matching = None
        with suppress(InputError):
            matching = Matching(space.nodes, self.frame.points, larger=True)
        if matching:
            values = matching.take(self.values)
            is_outside = np.zeros(len(values), dtype=bool)
        else:
            values, is_outside = self._interpolated(space.nodes)
        algebra = space.algebra
        outside = algebra.dot(is_outside[space.node_of].astype(float), algebra.ones)
        if outside:
            low, high = (
                format_position(side(self.frame.points, axis=0)[: space.mesh.dimension])
                for side in (np.min, np.max)
            )
            fault = (
                f"{outside:,.0f} of the {algebra.unknowns:,} nodes lie outside {what}, which reaches from "
                f"{low} to {high}"
            )
            if outside > MOSTLY_OUTSIDE * algebra.unknowns:
                raise InputError(
                    f"{fault}: it is on another mesh. Check that both are of one body, in one unit."
                )
            notify(f"{fault}. They take the nearest value.")
        return values

    def _interpolated(self, targets: Array) -> tuple[Array, Mask]:
        """The values, and which of the targets lie outside."""
        points = np.pad(self.frame.points, [(0, 0), (0, 3 - self.frame.points.shape[1])])
        shape, cells = self._cells(points)
        found = (locator := Locator(points, cells, shape)).nearest(
            np.pad(targets, [(0, 0), (0, 3 - targets.shape[1])])
        )
        basis = shape.tabulate(locator.order, found.reference)[:, 0]
        return (basis * self.values[cells[found.cells]]).sum(axis=1), found.distances > BESIDE * found.sizes

    def _cells(self, points: Array) -> tuple[Shape, Indices]:
        frame = self.frame
        for shape in [shape for shape in SHAPES.values() if shape.dimension and frame.cells is not None]:
            for order in (1, 2):
                cell_type, permutation = vtk_cells(shape, order)
                if cell_type == frame.cell_type and frame.cells is not None:
                    return shape, frame.cells[:, np.argsort(permutation)]
        return _triangulated(points)


def _triangulated(points: Array) -> tuple[Shape, Indices]:
    """For points that come without cells of one known kind."""
    from scipy.spatial import Delaunay

    centred = points - points.mean(axis=0)
    extents, directions = np.linalg.svd(centred, full_matrices=False)[1:]
    spanned = centred @ directions[extents > FLAT * extents[0]].T
    if not spanned.shape[1]:
        raise InputError("it is on another mesh, and has only one point. Give a field on a mesh.")
    if spanned.shape[1] == 1:
        order = np.unique(spanned[:, 0], return_index=True)[1]
        return SHAPES["line"], np.column_stack([order[:-1], order[1:]])
    simplices = Delaunay(spanned).simplices
    edges = spanned[simplices[:, 1:]] - spanned[simplices[:, :1]]
    has_volume = np.abs(np.linalg.det(edges)) > FLAT * np.abs(edges).max(axis=(1, 2)) ** spanned.shape[1]
    return SHAPES["triangle" if spanned.shape[1] == 2 else "tetrahedron"], simplices[has_volume]
