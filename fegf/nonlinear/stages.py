"""The coupled equations R aᵢ/τ + ∫ Pᵢ g(û) ds = 0 of a polynomial path."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fegf.core.arrays import Array, free_part
from fegf.core.flow import Feature, Point, System
from fegf.nonlinear.chart import Chart
from fegf.nonlinear.legendre import modes, path_tables, time_rule


@dataclass(frozen=True)
class Path:
    """The coefficients aⱼ, a row each, and what the equations make of them."""

    coefficients: Array
    residuals: Array
    #: ∫ Pₖ g(û) ds, the first moment that the path does not answer to.
    leftover: Array
    #: ∫ g(û)ᵀû′ dt.
    chain: float
    size: float
    dissipation: float
    #: The root mean square of ‖û′‖.
    speed: float
    #: The work of the reaction on the Dirichlet nodes, or of a conserved flow's source.
    boundary_work: float


class Stages:
    def __init__(self, chart: Chart, degree: int, count: int) -> None:
        self.chart, self.flow, self.degree = chart, chart.flow, degree
        self.count = count
        self.rule = chart.time_rule(degree, count)
        #: The coefficients of the part of the path that a source supplies, and that dissipates nothing.
        self.supply = chart.supply_moments(degree) if Feature.SUPPLY in self.flow.features else None
        self.times = chart.previous.time + chart.tau * self.rule.points
        self.systems: list[System] = []

    def own(self, coefficients: Array) -> Array:
        """The flow's own part of the path, without what a source supplies."""
        return coefficients if self.supply is None else coefficients - self.supply

    def admit(self, coefficients: Array) -> Array:
        """Make a guess keep what the flow conserves, and follow the Dirichlet values."""
        chart, flow = self.chart, self.flow
        admitted = np.array([flow.conserve(free_part(row, flow.held)) for row in self.own(coefficients)])
        if self.supply is not None:
            admitted += self.supply
        if chart.moving:
            values = np.array([flow.held_values(time) for time in (*self.times, chart.end)])
            admitted[:, flow.held] = self.rule.fit @ (values - chart.start.values[flow.held])
        return admitted

    def states(self, coefficients: Array) -> Array:
        """The path at the quadrature points."""
        return self.flow.combine(self.rule.paths, coefficients, self.chart.start.values)

    def middle(self, path: Path) -> tuple[Array, float]:
        """The state and the time halfway through the step."""
        chart = self.chart
        halfway = self.flow.combine(time_rule(self.degree, 1).paths, path.coefficients, chart.start.values)
        return halfway[0], chart.previous.time + chart.tau / 2

    def hessian(self, values: Array, time: float) -> Any:
        return self.chart.hessian(replace(self.chart.start, values=values, time=time))

    def path(self, coefficients: Array) -> Path:
        chart, flow = self.chart, self.flow
        # Each state makes way for its derivative, which halves the memory.
        rows, energies = self.states(coefficients), 0.0
        for row, time in zip(rows, self.times, strict=True):
            point = flow.evaluate(row, time)
            row[:], energies = point.derivative, energies + point.energy
        moments = flow.combine(self.rule.tests, rows)
        squares = dissipation = work = chain = 0.0
        if self.supply is not None:
            work = chain = sum(map(flow.dot, self.supply, moments))
        for coefficient, residual in zip(self.own(coefficients), moments, strict=False):
            force = chart.metric.force(coefficient)
            force *= 1 / chart.tau
            dissipation += flow.dot(coefficient, force)
            chain += flow.dot(coefficient, residual)
            residual += force
            work += chart.boundary_work(coefficient, residual)
            squares += chart.metric.size(free_part(residual, flow.held, in_place=True)) ** 2
        size = math.sqrt(squares) if math.isfinite(squares + energies) else math.inf
        speed = abs(dissipation / chart.tau) ** 0.5
        return Path(coefficients, moments[:-1], moments[-1], chain, size, dissipation, speed, work)

    def linearize(self, path: Path) -> None:
        """With one Hessian for the whole step, the system splits into one shifted system a mode."""
        self.systems, hessian = [], self.hessian(*self.middle(path))
        for mode in modes(self.degree):
            self.systems.append(
                self.chart.metric.system(1 / (self.chart.tau * mode.eigenvalue), hessian, self.flow.held)
            )

    def correction(self, residuals: Array, tolerance: float) -> Array:
        rows, weights = [], []
        for mode, system in zip(modes(self.degree), self.systems, strict=True):
            solved = system.solve(self.flow.combine(mode.into[None], residuals)[0], tolerance, definite=False)
            parts = ((1, np.real), (-1, np.imag))[: 1 + np.iscomplexobj(solved)]
            rows += [part(solved) for _, part in parts]
            weights += [-sign * part(mode.out_of) for sign, part in parts]
        return self.flow.combine(np.transpose(weights), np.array(rows))

    def source_work(self, path: Path, end: Point) -> float:
        """∫ ∂φ/∂t dt along the path. A load's share is integrated by parts, so that it may jump."""
        chart, flow = self.chart, self.flow
        if not flow.time_dependent:
            return 0.0
        states = zip(self.states(path.coefficients), self.times, strict=True)
        work = chart.tau * float(self.rule.weights @ [flow.power(*state, chart.tau) for state in states])
        for point, sign in ((end, 1), (chart.start, -1)):
            constant, load = flow.forcing(point.time)
            work += sign * (constant + flow.dot(point.values - flow.background, load))
        return work + self._jump_work(path) - self.load_integral(path)

    def _jump_work(self, path: Path) -> float:
        """What the terms other than the load gain where the data jump inside the step."""
        chart, flow, work = self.chart, self.flow, 0.0
        for before, after in chart.request.switches:
            paths, _ = path_tables(self.degree, ((after - chart.previous.time) / chart.tau,))
            state = flow.combine(paths, path.coefficients, chart.start.values)[0]
            work += flow.energy_without_load(state, after) - flow.energy_without_load(state, before)
        return work

    def mobility_lag(self, path: Path, end: Point) -> Array:
        chart = self.chart
        _, rates = path_tables(self.degree, (0.0, 0.5, 1.0))
        states = [chart.previous.values, self.middle(path)[0], end.values]
        return chart.mobility_lag(
            states, list(self.flow.combine(rates / chart.tau, self.own(path.coefficients)))
        )

    def load_integral(self, path: Path) -> float:
        """∫ b(t)ᵀû′ dt, for the load b."""
        loads = (self.flow.forcing(time)[1] for time in self.times)
        products = [[self.flow.dot(row, load) for row in path.coefficients] for load in loads]
        return float(np.sum(self.rule.tests[:-1].T * products))
