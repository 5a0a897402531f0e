"""A bracketed search for the root of a costly scalar function."""

import math
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

Payload = TypeVar("Payload")


class Sample(NamedTuple, Generic[Payload]):
    """A function's value, how near zero counts as zero, and what was computed on the way."""

    position: float
    value: float
    tolerance: float
    payload: Payload

    @property
    def is_root(self) -> bool:
        return math.isfinite(self.value) and abs(self.value) <= self.tolerance


def find_root(
    sample: Callable[[float], Sample[Payload]],
    negative: Sample[Payload],
    positive: Sample[Payload],
    width: float,
) -> Sample[Payload]:
    """Narrow the bracket to a root, or to `width` if it holds a jump; return the best sample.

    This is regula falsi with Anderson and Björck's weights, guarded by bisection. SciPy's searches
    cannot stop on the function's value, nor take +∞ for "the solve failed here".
    """
    low, high, last_side = negative.value, positive.value, 0
    widths = [math.inf] * 3
    while not (negative.is_root or positive.is_root):
        gap = positive.position - negative.position
        slow = abs(gap) > widths[-3] / 2
        position = negative.position + gap * (0.5 if slow or math.isinf(high) else low / (low - high))
        if position in (negative.position, positive.position):
            position = negative.position + gap / 2
        if abs(gap) <= width or position in (negative.position, positive.position):
            break
        widths.append(abs(gap))
        new = sample(position)
        if new.value < 0:
            high *= _weight(new.value, negative.value) if last_side < 0 else 1
            negative, low, last_side = new, new.value, -1
        else:
            new = new if math.isfinite(new.value) else new._replace(value=math.inf)
            low *= _weight(new.value, positive.value) if last_side > 0 else 1
            positive, high, last_side = new, new.value, 1
    return min(negative, positive, key=lambda end: (not end.is_root, abs(end.value)))


def _weight(new: float, old: float) -> float:
    weight = 1 - new / old
    return weight if weight > 0 else 0.5
