"""Gives Abaqus's sets and surfaces their names in the mesh.

In Abaqus a name is local to its part, or to the assembly. Seen from the assembly, a bare name is the
assembly's own, and an instance's is `Instance.Name`. Abaqus/CAE calls the first set of each `Set-1`.
"""

from dataclasses import dataclass

import numpy as np

from fegf.core.arrays import Indices, Mask
from fegf.mesh.raw import Group, RawMesh


@dataclass
class NamedSet:
    """Nodes or elements that an instance names, or the assembly if `instance` is empty."""

    instance: str
    name: str
    members: Indices
    holds_nodes: bool


def publish(raw: RawMesh, sets: list[NamedSet], parts: dict[str, str]) -> None:
    """`parts` leads from each instance to its part.

    An instance's set also goes by its bare name, unless the assembly uses that for the same purpose.
    The purposes are those of a problem file: a region, or a boundary.
    """
    is_cell = np.zeros(raw.element_count, dtype=bool)
    for block in raw.blocks:
        is_cell[block.elements] = block.dimension == raw.dimension

    def in_region(named: NamedSet) -> Mask:
        return np.zeros(len(named.members), dtype=bool) if named.holds_nodes else is_cell[named.members]

    namesakes: dict[str, list[NamedSet]] = {}
    for named in sets:
        namesakes.setdefault(named.name.casefold(), []).append(named)
    taken = {key: _purposes([(each, in_region(each)) for each in group]) for key, group in namesakes.items()}
    hidden = [np.isin(in_region(each), taken[each.name.casefold()]) & bool(each.instance) for each in sets]
    contested = {each.name.casefold() for each, mask in zip(sets, hidden, strict=True) if mask.any()}

    owners: dict[str, dict[str, str]] = {}
    for named, is_hidden in zip(sets, hidden, strict=True):
        key = named.name.casefold()
        name = namesakes[key][0].name
        groups = raw.node_groups if named.holds_nodes else raw.groups
        groups.append(Group(named.members[~is_hidden], name))
        if named.instance and (len(parts) > 1 or key in contested):
            groups.append(Group(named.members, f"{named.instance}.{name}"))
        # Names that begin with an underscore are Abaqus/CAE's own.
        if named.instance and not is_hidden.all() and not name.startswith("_"):
            owners.setdefault(name, {}).setdefault(parts[named.instance], named.instance)
    _notice_shared_names(
        raw, {name: list(found.values()) for name, found in owners.items() if len(found) > 1}
    )


def _purposes(namesakes: list[tuple[NamedSet, Mask]]) -> list[bool]:
    """For which the assembly uses a name: True for a region, False for a boundary."""
    purposes = []
    for named, in_region in namesakes:
        if not named.instance:
            purposes += np.unique(in_region).tolist()
    return purposes


def _notice_shared_names(raw: RawMesh, instances: dict[str, list[str]]) -> None:
    if instances:
        name, (instance, *_) = next(iter(instances.items()))
        raw.notices.append(
            f"different parts each define {', '.join(map(repr, instances))}. The bare name covers them all. "
            f"For one part's own, write the instance before it, as in '{instance}.{name}'."
        )
