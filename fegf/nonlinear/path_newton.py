"""Newton's method for the equations of a polynomial path: a fast form, and a safe one."""

import math
from dataclasses import replace

import numpy as np

from fegf.core.arrays import Array, free_part
from fegf.core.flow import Flow
from fegf.errors import StepFailed
from fegf.nonlinear.newton import forcing
from fegf.nonlinear.stages import Path, Stages

#: Earlier updates that Anderson's acceleration mixes in.
MEMORY = 2
FAST_ITERATIONS = 30
KRYLOV_ITERATIONS = 40
#: In a valley, each correction must be smaller than the largest of this many before it. Tuned.
VALLEY_MEMORY = 3
VALLEY_ITERATIONS = 15


def solve_path(stages: Stages, path: Path) -> Path:
    """Newton with one Hessian for the whole step, and Anderson's acceleration. It gives up early."""
    chart, flow = stages.chart, stages.flow
    history: list[tuple[Array, Array]] = []
    gram, noise, setbacks = np.zeros((0, 0)), 0.0, 0
    for _ in range(FAST_ITERATIONS):
        if not math.isfinite(path.size):
            raise StepFailed("the energy or its derivative is not finite")
        if path.size <= max(chart.accuracy * path.speed, noise):
            return path
        flow.counters["newton_iterations"] += 1
        if not stages.systems:
            stages.linearize(path)
            history, gram = [], gram[:0, :0]
        tolerance = forcing(path.size, path.speed, chart.accuracy, flow.linear)
        correction = stages.correction(path.residuals, tolerance if flow.linear else max(tolerance, 0.02))
        history = [*history[-MEMORY:], (path.coefficients + correction, correction)]
        gram = np.pad(gram[-MEMORY:, -MEMORY:], (0, 1))
        gram[-1] = gram[:, -1] = [_dot(flow, correction, earlier) for _, earlier in history]
        before, path = path, stages.path(_mixed([iterate for iterate, _ in history], gram))
        if not path.size < 0.7 * before.size:
            noise = _floor(stages, before, correction)
        # Along a curved valley the residual can rise while the corrections still contract.
        contracting = math.isfinite(path.size) and (len(gram) == 1 or gram[-1, -1] < gram[-2, -2])
        if not (path.size < max(before.size, noise) or contracting):
            setbacks += 1
            if setbacks > 2:
                break
            path, stages.systems = _backtrack(stages, before, correction / 2, 3), []
        elif path.size > 0.5 * before.size and len(history) > MEMORY:
            stages.systems = []
    raise StepFailed("Newton's method did not converge")


def solve_path_safely(stages: Stages, path: Path) -> Path:
    """Newton with the Hessian at every quadrature point, for a step across which it changes much."""
    chart, noise = stages.chart, 0.0
    for _ in range(chart.request.patience // 3):
        if not math.isfinite(path.size):
            break
        if path.size <= max(chart.accuracy * path.speed, noise):
            return path
        stages.flow.counters["newton_iterations"] += 1
        stages.linearize(path)
        correction = _true_correction(stages, path)
        before, path = path, _backtrack(stages, path, correction, 6)
        if not path.size < 0.7 * before.size:
            noise = _floor(stages, before, correction)
    raise StepFailed("Newton's method did not converge")


def follow_valley(stages: Stages, path: Path) -> Path:
    """Full Newton steps with the exact Jacobian, for as long as they keep shrinking.

    A slow interface lies in a narrow, curved valley of the energy. A step along it leaves the valley
    and raises the residual, and the next comes back. So progress is judged by the corrections.
    """
    chart, flow = stages.chart, stages.flow
    sizes = [math.inf] * VALLEY_MEMORY
    noise = 0.0
    for _ in range(VALLEY_ITERATIONS):
        if not math.isfinite(path.size):
            break
        if path.size <= max(chart.accuracy * path.speed, noise):
            return path
        flow.counters["newton_iterations"] += 1
        stages.linearize(path)
        correction = _true_correction(stages, path)
        sizes.append(flow.peak(correction))
        if not sizes[-1] < max(sizes[-1 - VALLEY_MEMORY : -1]):
            break
        before, path = path, stages.path(path.coefficients + correction)
        if not path.size < 0.7 * before.size:
            noise = _floor(stages, before, correction)
    raise StepFailed("Newton's method did not converge")


def _dot(flow: Flow, left: Array, right: Array) -> float:
    return sum(map(flow.dot, left, right))


def _floor(stages: Stages, path: Path, correction: Array) -> float:
    point = stages.flow.evaluate(*stages.middle(path))
    return stages.chart.floor(replace(point, delta=np.abs(path.coefficients).max(axis=0)), correction)


def _mixed(iterates: list[Array], gram: Array) -> Array:
    """The combination of the last iterates whose corrections cancel best."""
    scale = np.sqrt(np.diag(gram))
    if len(iterates) == 1 or not (np.isfinite(gram).all() and scale.all()):
        return iterates[-1]
    weights = np.linalg.solve(gram / np.outer(scale, scale) + 1e-10 * np.eye(len(gram)), 1 / scale) / scale
    mixed = iterates[-1].copy()
    for weight, iterate in zip(weights[:-1] / weights.sum(), iterates, strict=False):
        for row, other, last in zip(mixed, iterate, iterates[-1], strict=True):
            row += weight * (other - last)
    return mixed


def _backtrack(stages: Stages, path: Path, correction: Array, attempts: int) -> Path:
    """The first of the shortened corrections that lowers the residual, or else the shortest."""
    for attempt in range(attempts):
        trial = stages.path(path.coefficients + correction / 3**attempt)
        if trial.size < path.size:
            break
    return trial


def _true_correction(stages: Stages, path: Path) -> Array:
    """Conjugate residuals on the exact Jacobian, preconditioned by the fast form's solve."""
    chart, flow, rule = stages.chart, stages.flow, stages.rule
    hessians = list(map(stages.hessian, stages.states(path.coefficients), stages.times))

    def jacobian(direction: Array) -> Array:
        curvatures = [
            hessian.times(row)
            for hessian, row in zip(hessians, flow.combine(rule.paths, direction), strict=True)
        ]
        image = flow.combine(rule.tests[:-1], np.array(curvatures))
        return free_part(image + [chart.metric.force(row) / chart.tau for row in direction], flow.held)

    residual = stages.correction(path.residuals, 1e-4)
    correction, goal = np.zeros_like(residual), 1e-6 * _dot(flow, residual, residual)
    kept: list[tuple[Array, Array]] = []
    while len(kept) < KRYLOV_ITERATIONS and _dot(flow, residual, residual) > goal:
        direction, image = residual, -stages.correction(jacobian(residual), 1e-4)
        for old_direction, old_image in kept:
            overlap = _dot(flow, old_image, image)
            direction, image = direction - overlap * old_direction, image - overlap * old_image
        length = math.sqrt(_dot(flow, image, image))
        if not length > 0:
            break
        kept.append((direction / length, image / length))
        share = _dot(flow, kept[-1][1], residual)
        correction, residual = correction + share * kept[-1][0], residual - share * kept[-1][1]
    return correction
