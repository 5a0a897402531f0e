"""Krylov methods over callables, for a preconditioner that is a factor or an inner solve.

SciPy's cannot report negative curvature or take a complex symmetric matrix, and they call BLAS.
"""

from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

from fegf.core.arrays import Array
from fegf.errors import Indefinite
from fegf.linalg import vectors

Map = Callable[[Array], Array]
RESTART = 40


def conjugate_gradients(
    apply: Map,
    precondition: Map,
    load: Array,
    tolerance: float,
    definite: bool,
    limit: int,
    counters: Counter[str],
    dot: Callable[[Array, Array], Any] = vectors.dot,
) -> Array | None:
    """The solution, or None if `limit` iterations do not reach the tolerance."""
    residual, solution, direction, before = load, np.zeros_like(load), np.zeros_like(load), 1.0
    goal = tolerance**2 * dot(load.view(float), load.view(float))
    for _ in range(limit):
        if dot(residual.view(float), residual.view(float)) <= goal:
            return solution
        counters["krylov_iterations"] += 1
        search = precondition(residual)
        product = dot(residual, search)
        direction = search + (product / before) * direction
        image = apply(direction)
        curvature = dot(direction, image)
        if definite and not curvature > 0:
            raise Indefinite("the step's matrix is not positive definite")
        if not (abs(curvature) > 0 and abs(product) > 0):
            break
        solution = solution + (product / curvature) * direction
        residual, before = residual - (product / curvature) * image, product
    return None


def flexible_gmres(
    apply: Map, precondition: Map, load: Array, tolerance: float, limit: int, counters: Counter[str]
) -> Array | None:
    """Generalized conjugate residuals: GMRES's iterates, for a preconditioner that may vary."""
    residual, solution = load.copy(), np.zeros_like(load)
    goal = tolerance**2 * _square(load)
    kept: list[tuple[Array, Array, Array]] = []
    for _ in range(limit):
        if _square(residual) <= goal:
            return solution
        counters["krylov_iterations"] += 1
        direction = precondition(residual)
        image = apply(direction)
        for old_direction, old_image, conjugated in kept:
            overlap = vectors.dot(conjugated, image)
            direction, image = direction - overlap * old_direction, image - overlap * old_image
        length = _square(image) ** 0.5
        if not 0 < length < np.inf:
            break
        direction, image = direction / length, image / length
        kept = [*kept[-RESTART:], (direction, image, image.conj())]
        share = vectors.dot(kept[-1][2], residual)
        solution += share * direction
        residual -= share * image
    return None


def _square(vector: Array) -> float:
    real = vector.view(float)
    return float(vectors.dot(real, real))
