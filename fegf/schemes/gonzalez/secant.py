"""Gonzalez's step where contact or kinks make it only piecewise smooth in μ.

Each μ gives an Euler step of length 1/μ, which meets the first equation. Its imbalance over its dissipation
is 1 − μτ for a constant rate, and nearly linear in μ otherwise. So the secant method needs two or three
such steps. The last digits of the equality are then closed along the line through the last two.
"""

from dataclasses import dataclass

from fegf.core.arrays import Array, free_part
from fegf.core.functional import Point
from fegf.errors import StepFailed
from fegf.nonlinear.implicit import SUM_ROUND_OFF
from fegf.schemes.gonzalez.bordered import Balanced, Bordered
from fegf.schemes.gonzalez.safeguards import NO_ROOT

#: The root is looked for between these values of μτ, by this many Euler steps. Tuned.
LEAST_SHIFT = 0.02
LARGEST_SHIFT = 50
MAX_SAMPLES = 12
#: The line through two steps misses the path by this share of its length at least, since the path has
#: corners. Tuned.
CORNERS = 0.02
#: No relative imbalance is pursued below this by further Euler steps, or below the second once one has
#: brought nothing. Tuned: their own error.
ATTAINABLE = 1e-6
STALLED = 1e-4
MAX_CLOSINGS = 8


def by_secant(equations: Bordered, euler: Point) -> Balanced:
    chart = equations.chart
    samples = [equations.iterate(euler, 1 / chart.tau)]
    for _ in range(MAX_SAMPLES):
        best, *others = sorted(samples, key=lambda sample: abs(_share(sample)))
        if _is_balanced(equations, best):
            return best
        other = others[0] if others else None
        bend = max(abs(_share(other)), CORNERS) if other else 1.0
        has_stalled = best is not samples[-1] and abs(_share(best)) <= STALLED
        if has_stalled or abs(_share(best)) <= max(chart.rtol / bend, ATTAINABLE):
            closed = _closed(equations, _Line.through(equations, best, other))
            return closed if _is_balanced(equations, closed) else _by_shift_alone(equations, closed)
        mu = _next_shift(samples, best, other)
        mu = min(max(mu, LEAST_SHIFT / chart.tau), LARGEST_SHIFT / chart.tau)
        if any(mu == sample.mu for sample in samples):
            break
        samples.append(equations.iterate(chart.minimiser(mu, best.point), mu))
    raise StepFailed(NO_ROOT)


def _share(solved: Balanced) -> float:
    return solved.imbalance / solved.dissipation


def _is_balanced(equations: Bordered, solved: Balanced) -> bool:
    round_off = 2 * equations.chart.round_off.of_energy(solved.point)
    return abs(solved.imbalance) <= round_off + SUM_ROUND_OFF * max(abs(solved.work), solved.dissipation)


def _next_shift(samples: list[Balanced], best: Balanced, other: Balanced | None) -> float:
    """The imbalance falls as μ rises, so the samples' signs bracket the root."""
    low = max((sample.mu for sample in samples if sample.imbalance > 0), default=0.0)
    high = min((sample.mu for sample in samples if sample.imbalance < 0), default=float("inf"))
    if other is None:
        return best.mu / max(1 - _share(best), 1 / 2)
    if _share(other) != _share(best):
        mu = best.mu - _share(best) * (other.mu - best.mu) / (_share(other) - _share(best))
        if low < mu < high:
            return mu
    return min((low + high) / 2, 2 * low or high / 4)


@dataclass(frozen=True)
class _Line:
    """The steps near one, with what a unit of the way changes."""

    first: Balanced
    move: Array
    mu_change: float
    imbalance_change: float

    @staticmethod
    def through(equations: Bordered, best: Balanced, other: Balanced | None) -> "_Line":
        touching = equations.chart.feasible.fixed(best.point.delta)
        if other is None or abs(_share(other)) < 2 * abs(_share(best)):
            # A longer step at the same rate.
            return _Line(best, free_part(best.point.delta, touching), -best.mu, best.dissipation)
        move = free_part(other.point.delta - best.point.delta, touching)
        return _Line(best, move, other.mu - best.mu, other.imbalance - best.imbalance)


def _by_shift_alone(equations: Bordered, best: Balanced) -> Balanced:
    """A plateau that lies on an obstacle to within ε makes the work jump along any line.

    It is linear in μ.
    """
    slope = equations.chart.imposed.reaction_work(best.point.delta, best.momentum)
    if not abs(best.imbalance) < STALLED * abs(slope * best.mu):
        return best
    return equations.iterate(best.point, best.mu + best.imbalance / slope)


def _closed(equations: Bordered, line: _Line) -> Balanced:
    best = line.first
    place = 0.0
    slope = line.imbalance_change
    for _ in range(MAX_CLOSINGS):
        trial_place = place - best.imbalance / slope
        point = equations.chart.moved(line.first.point, trial_place * line.move)
        trial = equations.iterate(point, line.first.mu + trial_place * line.mu_change)
        if trial.imbalance == best.imbalance:
            break
        slope = (trial.imbalance - best.imbalance) / (trial_place - place)
        if abs(trial.imbalance) < abs(best.imbalance):
            best = trial
            place = trial_place
        if _is_balanced(equations, best):
            break
    return best
