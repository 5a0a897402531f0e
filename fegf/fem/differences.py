"""The rate of data that can only be sampled."""

from collections.abc import Callable

import numpy as np

from fegf.core.arrays import Array

#: The central difference of order 4: offsets and weights.
STENCIL = ((-2, 1 / 12), (-1, -2 / 3), (1, 2 / 3), (2, -1 / 12))
#: Its spacing as a share of the step. Derived: about ε^(1/5) of the data's time scale.
DIFFERENCE_SPACING = 2e-4


def rate_of(function: Callable[[float], Array], time: float, tau: float) -> Array:
    """d/dt of data that are given as a callable, within a step of length `tau`."""
    spacing = 2.0 ** np.floor(np.log2(DIFFERENCE_SPACING * tau))
    return np.sum(
        [weight / spacing * function(time + offset * spacing) for offset, weight in STENCIL], axis=0
    )
