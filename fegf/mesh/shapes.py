"""The reference cells, with scikit-fem's elements and local node order."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import skfem

from fegf.core.arrays import Array, Indices, Mask


@dataclass(frozen=True)
class Shape:
    """A kind of cell. Order 1 has the corners as nodes; order 2 lists the corners first."""

    name: str
    dimension: int
    simplex: bool
    facet_name: str
    mesh_type: Any
    element_types: tuple[Any, ...]

    @property
    def facet(self) -> "Shape":
        return SHAPES[self.facet_name]

    @property
    def corners(self) -> int:
        return self.dimension + 1 if self.simplex else 2**self.dimension

    @property
    def between(self) -> Mask:
        """Which corners each second-order node lies between, as [node, corner]."""
        return self.tabulate(1, self.nodes(2))[:, 0] > 1e-12

    @property
    def edges(self) -> Indices:
        """The two corners of each edge, in the order of the nodes that follow the corners."""
        between = self.between
        return np.nonzero(between[between.sum(axis=1) == 2])[1].reshape(-1, 2)

    def element(self, order: int) -> Any:
        return self.element_types[order - 1]()

    def nodes(self, order: int) -> Array:
        """Reference positions of the nodes, a row each."""
        return self.element(order).doflocs if self.dimension else np.zeros((1, 0))

    def tabulate(self, order: int, points: Array) -> Array:
        """Basis functions at reference points, as [point, value then each derivative, function]."""
        table = np.ones((len(points), 1 + self.dimension, len(self.nodes(order))))
        if self.dimension:
            element = self.element(order)
            for function in range(table.shape[2]):
                value, derivative = element.lbasis(points.T, function)
                table[:, 0, function], table[:, 1:, function] = value, np.transpose(derivative)
        return table

    def facet_nodes(self, order: int) -> Indices:
        """For each local facet, the cell's nodes on it, in the facet shape's own order."""
        return _facet_nodes(self, order)


@cache
def _facet_nodes(shape: Shape, order: int) -> Indices:
    weights = shape.facet.tabulate(1, shape.facet.nodes(order))[:, 0]
    positions = weights @ shape.nodes(1)[shape.element(1).refdom.facets]
    return np.abs(positions[:, :, None] - shape.nodes(order)).sum(axis=-1).argmin(axis=-1)


SHAPES = {
    shape.name: shape
    for shape in (
        Shape("vertex", 0, True, "vertex", None, ()),
        Shape("line", 1, True, "vertex", skfem.MeshLine1, (skfem.ElementLineP1, skfem.ElementLineP2)),
        Shape("triangle", 2, True, "line", skfem.MeshTri1, (skfem.ElementTriP1, skfem.ElementTriP2)),
        Shape("quadrilateral", 2, False, "line", skfem.MeshQuad1, (skfem.ElementQuad1, skfem.ElementQuad2)),
        Shape("tetrahedron", 3, True, "triangle", skfem.MeshTet1, (skfem.ElementTetP1, skfem.ElementTetP2)),
        Shape(
            "hexahedron", 3, False, "quadrilateral", skfem.MeshHex1, (skfem.ElementHex1, skfem.ElementHex2)
        ),
    )
}
