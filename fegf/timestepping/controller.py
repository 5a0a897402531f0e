"""Step sizes: a fixed partition, or one controller for every scheme."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, field

#: Two times that differ by less than this share of a step are the same time.
SAME_TIME = 1e-9
SAFETY = 0.85
LARGEST_GROWTH = 6.0
LARGEST_CUT = 0.1
#: The default absolute tolerance is the relative one times this share of the largest norm so far.
FLOOR = 1e-3


@dataclass(frozen=True)
class Partition:
    """The times start + i·step and the end, or else the given times."""

    start: float
    end: float
    step: float | None = None
    times: Sequence[float] = ()

    def after(self, time: float) -> float:
        if self.step is None:
            return self.times[bisect_right(self.times, time)]
        slack = max(SAME_TIME * self.step, 4 * math.ulp(time))
        following = self.start + (math.floor((time + slack - self.start) / self.step) + 1) * self.step
        return self.end if following > self.end - slack else following


@dataclass
class Memory:
    #: The length of the next attempt.
    proposal: float = 0.0
    largest_norm: float = 0.0
    #: Set after a rejection, so that the next step does not grow.
    cautious: bool = False


@dataclass
class Controller:
    """Keeps each step's estimated error below tolerance·‖u‖ + absolute_tolerance."""

    tolerance: float
    absolute_tolerance: float | None
    longest: float
    memory: Memory = field(default_factory=Memory)

    def begin(self, norm: float, speed: float, span: float) -> None:
        """Choose a first step over which the state changes by about √tolerance of its size."""
        natural = math.sqrt(self.tolerance) * norm / speed / 2 if norm > 0 and 0 < speed < math.inf else span
        self.memory.largest_norm, self.memory.proposal = norm, min(natural, span / 100)

    def length(self, gap: float) -> float:
        """The next attempt's length: equal steps to the target where that is near."""
        count = gap / self.memory.proposal
        return gap / max(math.ceil(count - 0.05), 1) if count < 8 else self.memory.proposal

    def judge(self, error: float, norm: float, length: float, order: float) -> bool:
        """Whether to accept a step of this length and error. Either way, propose the next length."""
        memory, floor = self.memory, self.absolute_tolerance
        memory.largest_norm = memory.largest_norm or norm
        if floor is None:
            floor = FLOOR * self.tolerance * memory.largest_norm
        ratio = error / max(self.tolerance * norm + floor, 1e-300)
        factor = SAFETY * ratio ** (-1 / order) if ratio else math.inf
        if not ratio <= 1:
            self.retreat(length, max(LARGEST_CUT, factor))
            return False
        # A step that was cut short to land says little about how long the next may be.
        ceiling = max(length, memory.proposal) * (
            1 if memory.cautious else LARGEST_GROWTH if ratio else math.inf
        )
        memory.proposal = min(length * factor, ceiling, self.longest)
        memory.largest_norm, memory.cautious = max(memory.largest_norm, norm), False
        return True

    def retreat(self, length: float, factor: float = 0.25) -> None:
        self.memory.proposal, self.memory.cautious = length * factor, True
