"""Elements of order 2 overshoot at a jump in nodal data, by up to an eighth of the jump.

A positive coefficient then turns negative inside a cell, and the flow blows up.
"""

import numpy as np

from fegf.core.arrays import Array, Mask
from fegf.fem.assembly.quadrature import rule
from fegf.fem.space import Space

#: An interpolant that leaves the range of its nodal values by this share has met a jump. Tuned:
#: smooth data on any usable mesh stay well below it.
JUMP = 0.02
#: The interpolant is looked at in the points of a rule of this degree. Tuned.
PROBING_DEGREE = 6
#: Flattening one cell can tip its neighbour over, but not for long. Tuned.
MAX_ROUNDS = 10


def _inside_cells(space: Space, values: Array) -> Array:
    shape = space.mesh.shape
    basis = shape.tabulate(space.order, rule(shape, PROBING_DEGREE)[0])[:, 0]
    return np.einsum("cn,pn->cp", values[space.unknown_of[space.cell_nodes]], basis)


def _negative_cells(space: Space, values: Array) -> Mask:
    return (_inside_cells(space, values).min(axis=1) < 0) & (values.min() >= 0)


def overshoots(space: Space, values: Array) -> bool:
    inside = _inside_cells(space, values)
    excess = max(inside.max() - values.max(), values.min() - inside.min())
    return bool(excess > JUMP * np.ptp(values) > 0 or _negative_cells(space, values).any())


def kept_positive(space: Space, values: Array) -> Array:
    """The same array if it stays positive, or a copy that is linear in the cells where it would not."""
    shape = space.mesh.shape
    linear = shape.tabulate(1, shape.nodes(2))[:, 0]
    for _ in range(MAX_ROUNDS):
        unknowns = space.unknown_of[space.cell_nodes[_negative_cells(space, values)]]
        if not len(unknowns):
            break
        values = values.copy()
        values[unknowns] = values[unknowns[:, : shape.corners]] @ linear.T
    return values
