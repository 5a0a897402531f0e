"""Preconditioned L-BFGS, for a functional whose Hessian is out of reach."""

from collections import deque
from collections.abc import Callable

from fegf.core.arrays import Array, free_part
from fegf.core.flow import Flow
from fegf.errors import StepFailed
from fegf.nonlinear.newton import Trial

MEMORY = 10
ITERATIONS = 500
#: Iterations in a row that lower neither the value nor the residual: rounding, or a kink.
IDLE_ITERATIONS = 4


def descend(
    flow: Flow,
    evaluate: Callable[[Array], Trial],
    precondition: Callable[[Trial, Array], Array],
    current: Trial,
    accuracy: float,
) -> Trial:
    """Go downhill until the residual is small or no descent is left."""
    pairs: deque[tuple[Array, Array, float]] = deque(maxlen=MEMORY)
    best, idle = current, 0
    for _ in range(ITERATIONS):
        if best.size <= accuracy * best.reference or idle >= IDLE_ITERATIONS:
            return best
        flow.counters["newton_iterations"] += 1
        direction, weights = current.residual, []
        for step, change, curvature in reversed(pairs):
            weights.append(flow.dot(step, direction) / curvature)
            direction = direction - weights[-1] * change
        direction = precondition(current, free_part(direction, current.active))
        for (step, change, curvature), weight in zip(pairs, reversed(weights), strict=True):
            direction = direction + (weight - flow.dot(direction, change) / curvature) * step
        trial = _backtrack(evaluate, current, -flow.conserve(free_part(direction, current.active)))
        if trial is None:
            if not pairs:
                return best
            pairs.clear()
            continue
        step, change = (
            flow.conserve(trial.point.delta - current.point.delta),
            trial.residual - current.residual,
        )
        if (curvature := flow.dot(step, change)) > 0:
            pairs.append((step, change, curvature))
        lower = trial.value < best.value - best.slack
        idle = 0 if lower or trial.size < 0.9 * best.size else idle + 1
        current, best = trial, trial if lower or trial.size < best.size else best
    raise StepFailed(f"the minimisation did not converge in {ITERATIONS} iterations")


def _backtrack(evaluate: Callable[[Array], Trial], current: Trial, direction: Array) -> Trial | None:
    for attempt in range(12):
        trial = evaluate(current.point.delta + direction / 3**attempt)
        if trial.value <= current.value + current.slack:
            return trial
    return None
