"""Flexible GMRES for long vectors. It has the iterates of `krylov.gcr`, with far fewer passes over memory.

Only the images of the preconditioned directions are made orthonormal, in place and on all threads. The
directions themselves are combined once, at the end.
"""

import math

import numpy as np

from fegf.core.arrays import Array
from fegf.core.krylov import KEPT_DIRECTIONS, KrylovResult, Map
from fegf.linalg import vectors
from fegf.linalg.jit import row_parts

#: A vector is orthogonalised again if less than this share of its length is left. Tuned.
CANCELLATION = 1e-2


def flexible_gmres(
    matrix: Map, rhs: Array, preconditioner: Map, rtol: float, max_iterations: int
) -> KrylovResult:
    """It restarts from the true residual when it holds `KEPT_DIRECTIONS`."""
    first_norm = _norm(rhs)
    solution = np.zeros_like(rhs)
    residual = rhs
    norm = first_norm
    iterations = 0
    while norm > rtol * first_norm and iterations < max_iterations:
        if iterations:
            residual = rhs - matrix(solution)
        limit = min(KEPT_DIRECTIONS, max_iterations - iterations)
        norm, count = _cycle(matrix, residual, preconditioner, rtol * first_norm, limit, solution)
        iterations += count
        if count < limit:
            break
    relative = norm / (first_norm or 1.0)
    return KrylovResult(solution, relative <= rtol, iterations, relative)


def _cycle(
    matrix: Map, residual: Array, preconditioner: Map, goal: float, limit: int, solution: Array
) -> tuple[float, int]:
    """Add to the solution. Return the norm of what is left of the residual, and the iterations."""
    parts = row_parts(len(residual))
    basis = [residual * (1 / _norm(residual))]
    directions = []
    # In that basis: the image of each direction as a column, and the residual.
    images = np.zeros((limit + 1, limit), residual.dtype)
    target = np.zeros(limit + 1, residual.dtype)
    target[0] = norm = _norm(residual)
    weights = target[:0]
    for count in range(1, limit + 1):
        directions.append(preconditioner(basis[-1]))
        image = matrix(directions[-1])
        for _ in range(2):
            overlaps = np.array([vectors.conjugated_dot(parts, earlier, image) for earlier in basis])
            for overlap, earlier in zip(overlaps, basis, strict=True):
                vectors.add_multiple(parts, -overlap, earlier, image)
            images[:count, count - 1] += overlaps
            length = _norm(image)
            if length > CANCELLATION * np.linalg.norm(overlaps):
                break
        if not math.isfinite(length):
            return math.nan, count - 1
        images[count, count - 1] = length
        rotation, triangle = np.linalg.qr(images[: count + 1, :count], mode="complete")
        if not triangle[-2, -1]:
            break
        rotated = rotation[0].conj() * target[0]
        weights = np.linalg.solve(triangle[:-1], rotated[:-1])
        norm = float(abs(rotated[-1]))
        if norm <= goal:
            break
        image *= 1 / length
        basis.append(image)
    for weight, direction in zip(weights, directions, strict=False):
        vectors.add_multiple(parts, weight, direction, solution)
    return norm, len(weights)


def _norm(vector: Array) -> float:
    real = vector.view(float)
    return math.sqrt(vectors.dot(real, real))
