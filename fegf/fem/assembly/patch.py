"""A set of cells, facets or weighted nodes, laid out in blocks for the assembly kernel."""

from functools import cached_property

import numpy as np

from fegf.core.arrays import Array, Indices
from fegf.fem.assembly.kernels import find_entries
from fegf.fem.assembly.simd import LANES
from fegf.linalg.sparse import INDEX, Pattern
from fegf.mesh import Shape

#: Cells that are measured at a time, which bounds the memory. Tuned.
CHUNK = 100_000


class Patch:
    """`unknowns` and `corners` have a row for each cell: its unknowns, and its columns of `coordinates`."""

    def __init__(
        self,
        pattern: Pattern,
        shape: Shape,
        unknowns: Indices,
        coordinates: Array,
        corners: Indices,
        distorted: bool,
        weights: Array | None = None,
        axisymmetric: bool = False,
    ) -> None:
        #: Whether integrals over it have the weight 2πx.
        self.axisymmetric = axisymmetric
        self.pattern = pattern
        self.shape = shape
        self.coordinates = coordinates
        self.count = len(unknowns)
        self.order, self.geometry_order = (
            1 if a.shape[1] == shape.corners else 2 for a in (unknowns, corners)
        )
        self.affine = shape.simplex and self.geometry_order == 1
        #: Whether the Jacobian varies within a cell.
        self.distorted = distorted
        lowest = np.minimum.reduce(unknowns.T.copy())
        # Cells in the order of their unknowns keep memory access local, and each thread's blocks together.
        cells = np.argsort(lowest, kind="stable")
        cells = np.pad(cells, (0, -self.count % LANES), mode="edge" if self.count else "constant").reshape(
            -1, LANES
        )
        self.unknowns, self.corners = (
            np.ascontiguousarray(nodes[cells].transpose(0, 2, 1), dtype=INDEX)
            for nodes in (unknowns, corners)
        )
        self.measures = np.ones(cells.shape) if weights is None else weights[cells]
        if self.affine and shape.dimension:
            for start in range(0, len(cells), CHUNK // LANES):
                chunk = slice(start, start + CHUNK // LANES)
                self.measures[chunk] = _simplex_scales(coordinates[:, self.corners[chunk]])
        highest = np.maximum.accumulate(self.unknowns.max(axis=(1, 2), initial=0))
        first = np.searchsorted(highest, pattern.parts[:-1])
        last = np.searchsorted(lowest[cells[:, 0]], pattern.parts[1:])
        #: For each thread, the range of blocks that touch its rows.
        self.blocks = np.column_stack([first, last])

    def positions(self, points: Array) -> Array:
        """Where reference points lie in each cell, as [block, point, lane, axis]."""
        basis = self.shape.tabulate(self.geometry_order, points)[:, 0]
        return np.einsum("abnl,pn->bpla", self.coordinates[:, self.corners], basis)

    def drop_entries(self) -> None:
        """They take more memory than a matrix, and are found again if another is assembled."""
        self.__dict__.pop("entries", None)

    @cached_property
    def entries(self) -> Indices:
        """For each pair of a cell's unknowns, its place in a matrix's data."""
        blocks, size, _ = self.unknowns.shape
        entries = np.empty((blocks, size * size, LANES), INDEX)
        find_entries(self.pattern.starts, self.pattern.columns, self.unknowns, entries)
        return entries


def _simplex_scales(corners: Array) -> Array:
    """|det J| from positions as [axis, block, corner, lane], also for cells in a larger space."""
    edges = np.moveaxis(corners[:, :, 1:] - corners[:, :, :1], 2, 0)
    if len(edges) == 1:
        return np.linalg.norm(edges[0], axis=0)
    if len(corners) == 2:
        return np.abs(edges[0, 0] * edges[1, 1] - edges[0, 1] * edges[1, 0])
    normal = np.cross(edges[0], edges[1], axis=0)
    return np.linalg.norm(normal, axis=0) if len(edges) == 2 else np.abs((normal * edges[2]).sum(axis=0))
