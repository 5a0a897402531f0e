"""The error of a step across which rates jump.

Where two plateaus merge or a cell fills up, the rate turns at once. The usual estimate takes that turn for
an error, and would resolve every such event. Yet Euler's step finds the events itself, and is often exact
across them. Two steps of half the length show what is really lost.
"""

from dataclasses import replace

from fegf.charts.chart import Chart
from fegf.core.arrays import Array
from fegf.core.functional import Point, State


class HalvingChart(Chart):
    def first_order_error(self, point: Point, rate: Array, elapsed: float) -> Array:
        """The halves have half of a first-order error, so their distance is the other half."""
        state: State = self.previous
        for end in (None, self.end if elapsed == self.tau else None):
            request = replace(self.request, tau=elapsed / 2, end=end, prediction=rate)
            state = type(self)(self.dynamics, state, request).euler_point()
        return 2 * self.layout.peaks(point.values - state.values)
