"""A start for Newton's method, extrapolated from the last steps."""

from dataclasses import dataclass, field

from fegf.core.arrays import Array
from fegf.core.flow import Flow

DEPTH = 6
#: A term of the extrapolation is used while it is this much smaller than the one before.
DECAY = 0.6


@dataclass
class Predictor:
    """Newton's interpolation formula, newest time first, cut off where its terms stop falling."""

    flow: Flow
    times: list[float] = field(default_factory=list)
    differences: list[Array] = field(default_factory=list)
    #: How many terms the last forecast used. The table keeps one more, so the order can rise.
    depth: int = 0

    def record(self, time: float, sample: Array) -> None:
        differences = [sample]
        for earlier, old in zip(self.times[: min(self.depth, DEPTH - 1)], self.differences, strict=False):
            if not time > earlier:
                break
            difference = differences[-1] - old
            difference *= 1 / (time - earlier)
            differences.append(difference)
        self.times, self.differences = [time, *self.times][: len(differences)], differences

    def forecast(self, time: float) -> Array | None:
        if not self.differences:
            return None
        forecast, factor, self.depth = self.differences[0].copy(), 1.0, 1
        last = self._size(forecast)
        for earlier, difference in zip(self.times, self.differences[1:], strict=False):
            factor *= time - earlier
            size = abs(factor) * self._size(difference)
            if not size < DECAY * last:
                break
            forecast += factor * difference
            last, self.depth = size, self.depth + 1
        return forecast

    def _size(self, sample: Array) -> float:
        first = sample if sample.ndim == 1 else sample[0]
        return self.flow.dot(first, first) ** 0.5
