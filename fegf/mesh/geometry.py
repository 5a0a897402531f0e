"""Lengths, areas, volumes and shapes of cells, straight or curved, in any space."""

from collections.abc import Iterator

import numpy as np
from skfem.quadrature import get_quadrature

from fegf.core.arrays import Array, Indices
from fegf.mesh.mesh import Mesh
from fegf.mesh.shapes import Shape


def jacobians(points: Array, cells: Indices, shape: Shape, at: Array) -> Iterator[tuple[slice, Array]]:
    """Derivatives of the cells' maps as [reference axis, axis, point, cell], a cache-sized run at a time."""
    order = 1 if cells.shape[1] == shape.corners else 2
    derivatives = shape.tabulate(order, at)[:, 1:].transpose(1, 0, 2)[:, None]
    length = 1 + 2**14 // len(at)
    for start in range(0, len(cells), length):
        run = slice(start, start + length)
        nodes = np.ascontiguousarray(points.take(cells[run].T, axis=0).transpose(2, 0, 1))
        yield run, derivatives @ (nodes - nodes[:, :1])


def oriented_density(jacobian: Array) -> Array:
    """The tangent of a curve, the normal of a surface or else the determinant, along the first axis."""
    if len(jacobian) == 1:
        return jacobian[0]
    a, b = jacobian[:2]
    if len(a) == 2:
        return (a[0] * b[1] - a[1] * b[0])[None]
    normal = np.array([a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]])
    return normal if len(jacobian) == 2 else (normal * jacobian[2]).sum(axis=0, keepdims=True)


def sample_points(mesh: Mesh) -> Array:
    """Where a cell's distortion is looked at: its nodes, or one of them if the map is affine."""
    nodes = mesh.shape.nodes(mesh.order)
    return nodes[:1] if mesh.shape.simplex and mesh.order == 1 else nodes


def measures(points: Array, cells: Indices, shape: Shape) -> Array:
    """Each cell's length, area or volume. A point counts as 1."""
    result = np.ones(len(cells))
    if shape.dimension:
        straight = cells.shape[1] == shape.corners
        embedded = shape.dimension < points.shape[1]
        degree = 1 if straight and shape.simplex else 9 if embedded else 3 if straight else 5
        at, weights = get_quadrature(shape.element(1).refdom, degree)
        for run, jacobian in jacobians(points, cells, shape, at.T):
            result[run] = weights @ np.linalg.norm(oriented_density(jacobian), axis=0)
    return result


def facet_measures(mesh: Mesh, facets: Indices) -> Array:
    return measures(mesh.points, mesh.facet_nodes(facets, mesh.order), mesh.shape.facet)


def edge_lengths(mesh: Mesh) -> Iterator[Array]:
    """For each local edge, the distance between its ends in every cell."""
    for start, end in mesh.shape.edges:
        chords = mesh.points.take(mesh.cells[:, end], axis=0) - mesh.points.take(mesh.cells[:, start], axis=0)
        yield np.sqrt(np.einsum("ca,ca->c", chords, chords))


def qualities(mesh: Mesh) -> Array:
    """The mean ratio at each cell's worst node: 1 for a regular cell, 0 for a flat one."""
    dimension = mesh.shape.dimension
    # The edges that leave a corner meet at 60° in a regular simplex, and at 90° in a cube.
    regular = (np.eye(dimension) + 1) / 2 if mesh.shape.simplex else np.eye(dimension)
    from_regular = np.linalg.inv(np.linalg.cholesky(regular))
    result = np.empty(len(mesh.cells))
    for run, jacobian in jacobians(mesh.points, mesh.cells, mesh.shape, sample_points(mesh)):
        distortion = np.tensordot(from_regular, jacobian, axes=1)
        volume = np.linalg.norm(oriented_density(distortion), axis=0)
        stretch = np.maximum((distortion**2).sum(axis=(0, 1)), np.finfo(float).tiny)
        result[run] = (dimension * volume ** (2 / dimension) / stretch).min(axis=0)
    return result.clip(max=1)
