"""Rounds the corners of a coefficient k(u) of the gradient, such as a conductivity from a table.

The integral of k(u)|∇u|² over a cell is smooth in the nodal values, corner or no corner. Its
quadrature is not: the derivative jumps whenever one Gauss point crosses the corner. Where the slope
of k rises, that jump holds the point on the corner, and a step's equation has no solution. So such a
corner is replaced by a parabola, too close to it to matter beside the quadrature's own error.
"""

from typing import Any

import numpy as np
import sympy

from fegf.core.signals import TooIntricate, merge_switches
from fegf.expressions import functions
from fegf.expressions.calculus import derivative, terms
from fegf.expressions.numeric import evaluate
from fegf.expressions.switches import locate, switches_in
from fegf.expressions.symbols import STATE
from fegf.fem.domain import Integrand

#: At the corner the parabola lies above the coefficient by this share. Tuned: any less, and Newton's
#: method needs many more iterations.
ROUNDING = 1e-4
#: Corners are looked for up to this size of u. Tuned: beyond any table.
LARGEST_STATE = 1e12
#: A change of less than this share across a switch is no jump. Tuned: far above rounding.
CONTINUOUS = 1e-9


def with_rounded_corners(integrand: Integrand) -> Integrand:
    return [
        (subdomain, density + _fillets(density, subdomain.scope.numbers)) for subdomain, density in integrand
    ]


def _fillets(density: Any, numbers: dict[Any, float]) -> Any:
    added = sympy.S.Zero
    for term in terms(density, STATE.symbols):
        factors = sympy.Mul.make_args(term)
        in_state = [factor for factor in factors if factor.free_symbols <= {STATE.value, *numbers}]
        rest = sympy.Mul(*(factor for factor in factors if factor not in in_state))
        if rest.has(*STATE.gradient):
            added += _fillet(sympy.Mul(*in_state), numbers) * rest
    return added


def _fillet(coefficient: Any, numbers: dict[Any, float]) -> Any:
    """What must be added. Where the slope rises by c, c·(w − |u − corner|)²/4w does so within ±w."""
    switches = [switch for switch in switches_in(coefficient) if switch.argument.has(STATE.value)]
    try:
        found = [
            locate(switch, STATE.value, -LARGEST_STATE, LARGEST_STATE, numbers)[0] for switch in switches
        ]
    except TooIntricate:
        return 0
    if not found:
        return 0
    sides = merge_switches(np.concatenate(found), LARGEST_STATE)
    corners = sides.mean(axis=1)
    known = numbers | {STATE.value: sides}
    values = evaluate(coefficient, known) + 0 * sides
    rises = np.diff(evaluate(derivative(coefficient, STATE.value), known) + 0 * sides)[:, 0]
    gaps = np.diff(corners, prepend=-np.inf, append=np.inf)
    added = sympy.S.Zero
    for corner, (before, after), rise, room in zip(
        corners, values, rises, np.minimum(gaps[:-1], gaps[1:]), strict=True
    ):
        if 0 < rise < np.inf and before > 0 and abs(after - before) <= CONTINUOUS * before:
            # The parabola that replaces the corner lies rise·width/4 above it.
            width = float(min(4 * ROUNDING * before / rise, room / 2))
            inside = functions.maximum(width - functions.absolute(STATE.value - float(corner)), 0)
            added += float(rise / (4 * width)) * inside**2
    return added
