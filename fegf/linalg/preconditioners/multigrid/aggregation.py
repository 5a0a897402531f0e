"""The prolongations of smoothed aggregation.

pyamg groups strongly linked nodes into aggregates. The function that is 1 on an aggregate has a large
energy at its edge, which one Jacobi step lowers. The results are the columns of the prolongation. For a
vector field, each rigid motion of an aggregate takes the place of that one function.
"""

from typing import Any

import numpy as np
import scipy.sparse

from fegf.core.arrays import Array
from fegf.linalg.interleaved import as_blocks

#: A link is strong if it is negative, and at least this share of the largest such link of each of its two
#: nodes. A positive link, as in an obtuse or anisotropic cell, does not make its nodes move alike. Tuned.
STRONG = 0.25
#: For a vector field, above this share of its diagonal blocks' geometric mean, halved on each level. Tuned.
STRONG_BLOCK = 0.04
#: The Jacobi step, over the sum of a row's absolute values. Derived: 4/3 over the spectral radius is best,
#: and that sum exceeds the radius by about a fifth.
SMOOTHING = 1.6
#: For a vector field the sums say too little, so the spectral radius is found by so many products. Tuned.
POWER_ITERATIONS = 8


def scalar_prolongation(matrix: Any) -> Any:
    from pyamg.aggregation import standard_aggregation
    from pyamg.strength import classical_strength_of_connection

    one_sided = classical_strength_of_connection(matrix, STRONG, norm="min")
    strength = one_sided.multiply(one_sided.T).tocsr()
    aggregates = standard_aggregation(strength)[0].astype(float)
    # Weak links are moved onto the diagonal. That keeps P sparse, and a constant in its range.
    strength.data[:] = 1.0
    filtered = matrix.multiply(strength).tocsr()
    filtered -= scipy.sparse.diags_array(filtered.sum(axis=1))
    sizes = abs(filtered).sum(axis=1)
    steps = np.divide(SMOOTHING, sizes, out=np.zeros(len(sizes)), where=sizes > 0)
    return (aggregates - scipy.sparse.diags_array(steps) @ (filtered @ aggregates)).tocsr()


def vector_prolongation(matrix: Any, node_size: int, motions: Array, depth: int) -> tuple[Any, Array]:
    """With the motions as the coarse level sees them."""
    from pyamg.aggregation import fit_candidates, standard_aggregation
    from pyamg.strength import symmetric_strength_of_connection

    blocks = as_blocks(matrix, node_size)
    sizes = np.sqrt(np.einsum("nij,nij->n", blocks.data, blocks.data))
    links = scipy.sparse.csr_array((sizes, blocks.indices, blocks.indptr))
    strong = STRONG_BLOCK / 2**depth / node_size
    aggregates = standard_aggregation(symmetric_strength_of_connection(links, strong))[0]
    tentative, coarse_motions = fit_candidates(aggregates, np.ascontiguousarray(motions))

    diagonal = matrix.diagonal()
    inverse = np.divide(1.0, diagonal, out=np.zeros(len(diagonal)), where=diagonal > 0)
    vector = np.random.default_rng(0).uniform(-1, 1, len(diagonal))
    for _ in range(POWER_ITERATIONS):
        vector = inverse * (blocks @ vector)
    radius = (vector * (blocks @ vector)).sum() / (diagonal * vector**2).sum()

    smoothed = blocks @ tentative
    steps = np.repeat(inverse.reshape(-1, node_size), np.diff(smoothed.indptr), axis=0)
    smoothed.data *= -4 / (3 * radius) * steps[:, :, None]
    # Each node has one block at most in the tentative prolongation, and the smoothed one has it too.
    own = np.full(len(tentative.indptr) - 1, -1)
    own[np.diff(tentative.indptr) > 0] = tentative.indices
    smoothed.data[smoothed.indices == np.repeat(own, np.diff(smoothed.indptr))] += tentative.data
    return smoothed, coarse_motions
