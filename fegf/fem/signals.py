"""A field flow's data in time, as signals that step control can inspect."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from fegf.core.arrays import Array, Indices
from fegf.core.signals import Signal
from fegf.expressions.intervals import enclose, exactly
from fegf.expressions.numeric import evaluate
from fegf.expressions.switches import Switch, locate, switches_in
from fegf.expressions.symbols import TIME
from fegf.expressions.time_parts import time_parts
from fegf.fem.domain import Integrand, Subdomain
from fegf.fem.nodal import Nodal

#: A formula in both position and time is watched at about this many nodes. Tuned.
WATCHED_NODES = 48
#: The times at which all nodes are searched for those where such a formula is strongest. Tuned.
SCOUTING_TIMES = 8
#: Samples of a formula: at first, and at most over all its places. Tuned to take milliseconds.
FIRST_SAMPLES = 64
MAX_VALUES = 1_000_000
MAX_SAMPLES = 200_000
#: A callable is sampled between so few and so many times at first, and at about this many nodes in
#: all. Tuned to take a fraction of a second.
CALLABLE_SAMPLES = (128, 2048)
CALLABLE_VALUES = 20_000_000
#: A callable may be sampled this many times as often as at first. Tuned.
CALLABLE_REFINEMENT = 16
#: A change of case that moves the value by less than this share is a kink. Tuned: far above rounding.
SMALLEST_JUMP = 1e-9
#: Stands for the state, and for other symbols whose value matters little. Any ordinary number serves.
PLACEHOLDER = 0.7
#: They make weights that follow no pattern of the mesh. Derived: the least rational number, and a prime.
GOLDEN_RATIO = (1 + 5**0.5) / 2
PRIME = 1009


@dataclass
class Formula(Signal):
    """One piece of an expression. `known` has a number or a value at each place for its other symbols."""

    name: str
    expression: Any
    known: dict[Any, Any]
    #: The switches to land on, each with the places at which to look for it.
    watched: list[tuple[Switch, dict[Any, Any]]]
    is_opaque = False
    first_samples = FIRST_SAMPLES

    def __post_init__(self) -> None:
        self.places = max((np.size(value) for value in self.known.values()), default=1)
        self.has_total = self.places == 1
        self.max_samples = min(MAX_SAMPLES, MAX_VALUES // self.places)

    def values(self, times: Array) -> Array:
        values = evaluate(self.expression, self.known | {TIME: times[:, None]})
        return np.broadcast_to(values, (len(times), self.places))

    def enclosure(self, starts: Array, ends: Array) -> tuple[Array, Array]:
        ranges = {symbol: exactly(value) for symbol, value in self.known.items()}
        return enclose(self.expression, ranges | {TIME: (starts[:, None], ends[:, None])})

    def switches(self, start: float, end: float) -> Array:
        found = [np.empty((0, 2))]
        for switch, known in self.watched:
            rows, places = locate(switch, TIME, start, end, known)
            travels = any(np.ndim(known[symbol]) for symbol in switch.argument.free_symbols - {TIME})
            # A kink that travels through the mesh is at some node all the time.
            found.append(rows[self._jumps(rows, places, known)] if travels else rows)
        return np.concatenate(found)

    def _jumps(self, rows: Array, places: Indices, known: dict[Any, Any]) -> Array:
        there = {symbol: value[places] if np.ndim(value) else value for symbol, value in known.items()}
        before, after = (evaluate(self.expression, there | {TIME: times}) for times in rows.T)
        size = np.abs(np.nan_to_num(self.values(rows.mean(axis=1)[:FIRST_SAMPLES]))).max(initial=0.0)
        return np.abs(after - before) > SMALLEST_JUMP * size


class Sampled(Signal):
    """A callable, seen through its mean and two sums with uneven weights, which notice a change of shape."""

    has_total = True
    is_opaque = True

    def __init__(self, data: Nodal) -> None:
        self.name = data.what
        self.data = data
        count = len(data.positions)
        uneven = np.cos(2 * np.pi * GOLDEN_RATIO * np.outer([1, 2], np.arange(count) ** 2 % PRIME))
        ramp = np.linspace(-1, 1, count)
        self.weights = np.vstack([np.ones(count), uneven[0] + ramp, uneven[1]]) / max(count, 1)
        self.first_samples = int(np.clip(CALLABLE_VALUES // max(count, 1), *CALLABLE_SAMPLES))
        self.max_samples = CALLABLE_REFINEMENT * self.first_samples

    def values(self, times: Array) -> Array:
        return np.array([self._sums(time) for time in times.tolist()]).reshape(len(times), len(self.weights))

    def _sums(self, time: float) -> Array:
        try:
            return (self.weights * self.data.at(time)).sum(axis=1)
        except Exception:
            # The run meets the same fault if it gets this far, and then keeps the steps before it.
            return np.full(len(self.weights), np.nan)


def signals_of_data(data: Nodal, start: float, end: float) -> Iterator[Signal]:
    """Of values that are taken at nodes, each of which is watched for jumps."""
    if data.is_time_dependent and not data.parsed:
        yield Sampled(data)
    for subdomain, expression in data.parsed:
        nodes = np.intersect1d(subdomain.nodes, data.nodes)
        yield from _formulas(data.what, subdomain, expression, nodes, (start, end), watch_all=data.is_partial)


def signals_of_integrand(name: str, integrand: Integrand, start: float, end: float) -> Iterator[Signal]:
    for subdomain, density in integrand:
        if density.has(TIME):
            yield from _formulas(name, subdomain, density, subdomain.nodes, (start, end), watch_all=False)


def _formulas(
    name: str,
    subdomain: Subdomain,
    expression: Any,
    nodes: Indices,
    span: tuple[float, float],
    watch_all: bool,
) -> Iterator[Signal]:
    numbers = subdomain.scope.numbers
    algebra = subdomain.space.algebra
    if not algebra.any(len(nodes)):
        return
    for part in dict.fromkeys(time_parts(expression, numbers, subdomain.domain.state_symbols)):
        fixed = {symbol: numbers.get(symbol, PLACEHOLDER) for symbol in part.free_symbols - {TIME}}
        local = {
            symbol: values[nodes]
            for symbol, values in subdomain.nodal_values(span[0]).items()
            if symbol in fixed
        }
        chosen = _telling_nodes(part, fixed | local, len(nodes), span) if local else slice(None)
        known = fixed | {
            symbol: np.concatenate(algebra.collect(values[chosen])) for symbol, values in local.items()
        }
        searched = (
            fixed | {symbol: np.concatenate(algebra.collect(values)) for symbol, values in local.items()}
            if watch_all
            else known
        )
        yield Formula(name, part, known, [(switch, searched) for switch in _timed_switches(part, local)])


def _timed_switches(part: Any, local: dict[Any, Array]) -> list[Switch]:
    timed = [switch for switch in switches_in(part) if switch.argument.has(TIME)]
    return [switch for switch in timed if switch.can_jump or not switch.argument.has(*local)]


def _telling_nodes(part: Any, known: dict[Any, Any], count: int, span: tuple[float, float]) -> Indices:
    """Nodes spread over the mesh, and those where the formula is highest or lowest at a few times."""
    if count <= WATCHED_NODES:
        return np.arange(count)
    chosen = list((np.arange(WATCHED_NODES) * GOLDEN_RATIO % 1 * count).astype(int))
    for share in np.arange(1, SCOUTING_TIMES + 1) * GOLDEN_RATIO % 1:
        values = np.nan_to_num(evaluate(part, known | {TIME: span[0] + share * (span[1] - span[0])}))
        chosen += [values.argmin(), values.argmax()]
    return np.unique(chosen)
