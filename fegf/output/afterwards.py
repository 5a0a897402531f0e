"""Measures and derived fields of a run that is over, from its frames."""

from collections.abc import Iterator

import numpy as np

from fegf.core.arrays import Array
from fegf.core.flow import Flow
from fegf.core.functional import State
from fegf.core.observer import Questions
from fegf.core.trajectory import Trajectory
from fegf.errors import InputError
from fegf.output.matching import Matching

NAME = "expression"


def _states(run: Trajectory, flow: Flow) -> Iterator[State]:
    if run.field_sizes != flow.field_sizes:
        raise InputError("this flow has other fields than the run. Pass the flow that made it.")
    try:
        matching = Matching(flow.grid(run.states[0]).points, run.nodes)
    except InputError as error:
        raise InputError(f"the run does not fit this flow: {error}") from None
    energies = np.interp(run.times, run.ledger["time"], run.ledger["energy"])
    for time, state, energy in zip(run.times.tolist(), run.states, energies, strict=True):
        values = flow.restore(matching.take(state))
        yield State(values, time, energy, 0 * values, abs(energy), supplied=0.0)


def measure_frames(run: Trajectory, flow: Flow, expression: str) -> Array:
    observer = flow.observer(Questions({NAME: expression}), next(_states(run, flow)))
    if observer.has_fluxes:
        raise InputError(
            "an inflow comes from each step's own equation, which frames do not keep. Ask for it before the "
            f'run: measures={{"heat": "{expression}"}}.'
        )
    return np.array([observer.read(state, None).measures[NAME] for state in _states(run, flow)])


def derive_frames(run: Trajectory, flow: Flow, expression: str) -> Array:
    observer = flow.observer(Questions(fields={NAME: expression}), next(_states(run, flow)))
    order = Matching(run.nodes, flow.grid(run.states[0]).points).matches
    return np.array([observer.fields(state)[NAME][order] for state in _states(run, flow)])
