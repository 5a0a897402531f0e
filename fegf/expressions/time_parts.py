"""Takes an expression apart into the pieces through which it depends on time."""

from collections.abc import Collection
from typing import Any

import sympy

from fegf.expressions import functions
from fegf.expressions.switches import switches_in
from fegf.expressions.symbols import TIME

PERIODIC = (functions.sin, functions.cos, functions.tan)
CASES = (functions.where_positive, functions.where_not_negative)


def time_parts(node: Any, numbers: Collection[Any], unknowns: Collection[Any]) -> list[Any]:
    """Pieces such that a step which resolves each of them resolves the expression.

    Each summand is a piece of its own, so a small ripple is not lost beside a large ramp. Factors in
    time alone are split from those in position, so they are seen however small their spot is.
    `numbers` are the symbols that stand for constants, and `unknowns` those of the state.
    """
    if not node.has(TIME):
        return []

    def is_uniform(part: Any) -> bool:
        return all(symbol == TIME or symbol in numbers for symbol in part.free_symbols)

    def parts_of(*nodes: Any) -> list[Any]:
        return [part for each in nodes for part in time_parts(each, numbers, unknowns)]

    if node.is_Add:
        # Summands can cancel, as in the sawtooth t − floor(t), so their sum is a piece too.
        uniform = [term for term in node.args if is_uniform(term) and term.has(TIME)]
        return parts_of(*node.args) + ([sympy.Add(*uniform)] if len(uniform) > 1 else [])
    if node.is_Mul:
        timed = [factor for factor in node.args if factor.has(TIME)]
        uniform = [factor for factor in timed if is_uniform(factor)]
        others = parts_of(*(factor for factor in timed if factor not in uniform))
        return others + (parts_of(*uniform) if len(uniform) < 2 else [sympy.Mul(*uniform)])
    if is_uniform(node):
        return [node]
    if node.func in CASES and not node.args[0].has(TIME):
        return parts_of(*node.args[1:])
    if not node.free_symbols.isdisjoint(unknowns):
        # The state only shifts the phase of sin(u − ωt).
        oscillates = node.func in PERIODIC and not switches_in(node)
        return ([node] if oscillates else []) + parts_of(*node.args)
    if node.func is functions.exp and node.args[0].is_Add:
        uniform = [term for term in node.args[0].args if is_uniform(term) and term.has(TIME)]
        if uniform:
            exponent = sympy.Add(*uniform)
            return parts_of(functions.exp(exponent), functions.exp(node.args[0] - exponent))
    return [node]
