"""What happens to a state in no time: the data move, and the boundary takes up its potential."""

from dataclasses import dataclass, replace

from fegf.core.flow import Flow, Point


@dataclass(frozen=True)
class Jump:
    """The point after it, with its terms of the balance."""

    point: Point
    work: float = 0.0
    dissipation: float = 0.0


def move_data(flow: Flow, point: Point, time: float, with_boundary: bool) -> Jump:
    """Take the data at another time. No time passes, so the change of energy is all work."""
    if not flow.time_dependent or point.time == time:
        return Jump(replace(point, time=time))
    values = flow.admit(point.values, time) if with_boundary else point.values
    moved = flow.evaluate(values, time)
    return Jump(moved, work=moved.energy - point.energy)


def meet_potentials(flow: Flow, jump: Jump) -> Jump:
    """Let the contact with a prescribed potential settle, which it does far faster than any step.

    It dissipates ∫(Dφ − potential) dm over the mass m that leaves, and that is the fall of the
    driving energy.
    """
    values = flow.settle_contacts(jump.point)
    if values is None:
        return jump
    settled = flow.evaluate(values, jump.point.time)
    return Jump(settled, jump.work, jump.dissipation + jump.point.energy - settled.energy)
