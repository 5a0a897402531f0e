"""A mesh as its file lists it, before it is cleaned."""

from dataclasses import dataclass, field

import numpy as np

from fegf.core.arrays import Array, Indices
from fegf.errors import InputError
from fegf.mesh.orderings import CORNERS


@dataclass
class Block:
    """Elements of one kind and order, with their nodes in VTK's order and their running numbers."""

    kind: str
    nodes: Indices
    elements: Indices

    @property
    def dimension(self) -> int:
        return len(CORNERS[self.kind][0])

    @property
    def corners(self) -> Indices:
        return self.nodes[:, : len(CORNERS[self.kind])]

    @property
    def curved(self) -> bool:
        return self.nodes.shape[1] > len(CORNERS[self.kind])


@dataclass
class Group:
    """Elements or nodes that the file gives a name, a number or both."""

    members: Indices
    name: str = ""
    number: int | None = None


@dataclass
class RawMesh:
    points: Array
    blocks: list[Block] = field(default_factory=list)
    groups: list[Group] = field(default_factory=list)
    node_groups: list[Group] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)
    element_count: int = 0

    def add(self, kind: str, nodes: Indices) -> Indices:
        """Append elements and return their running numbers."""
        elements = self.element_count + np.arange(len(nodes))
        if len(nodes):
            if nodes.min() < 0 or nodes.max() >= len(self.points):
                raise InputError(f"a {kind} cell names a node that the file does not list. Export it again.")
            self.blocks.append(Block(kind, nodes.astype(np.int32, copy=False), elements))
            self.element_count += len(nodes)
        return elements

    @property
    def dimension(self) -> int:
        """That of the domain. Elements of lower dimension only carry tags."""
        return max((block.dimension for block in self.blocks), default=0)

    def doubt_ending(self, ends_with_line_break: bool) -> None:
        """For a file without an end mark, where nodes that no cell uses are the only sign of a cut."""
        used = np.zeros(len(self.points), dtype=bool)
        for block in self.blocks:
            used[block.nodes] = True
        if not used.all():
            doubt = f"has no end mark, and {np.sum(~used):,} of its nodes belong to no cell"
            if not ends_with_line_break:
                raise InputError(f"the file seems cut off: it stops within a line, {doubt}. Export it again.")
            self.notices.append(f"the file {doubt}. Check that it was not cut off.")


def groups_by_number(members: Indices, numbers: Array) -> list[Group]:
    order = np.argsort(numbers, kind="stable")
    values, starts = np.unique(numbers[order], return_index=True)
    parts = np.split(members[order], starts)[1:]
    return [Group(part, number=int(value)) for value, part in zip(values, parts, strict=True)]


class Labels:
    """Leads from a file's own labels, which may have gaps and any order, to rows."""

    def __init__(self, labels: Indices, what: str) -> None:
        self.what = what
        self.rows = np.argsort(labels, kind="stable")
        self.labels = labels[self.rows].astype(np.int64)
        steps = np.diff(self.labels)
        if not steps.all():
            twice = self.labels[np.argmin(steps)]
            raise InputError(f"{what} {twice} is listed twice. Give each {what} a number of its own.")
        self.consecutive = bool((steps == 1).all())

    def find(self, wanted: Indices) -> Indices:
        """The row of each label, or -1."""
        if not len(self.labels):
            return np.full(wanted.shape, -1)
        places = wanted - self.labels[0] if self.consecutive else np.searchsorted(self.labels, wanted)
        places = places.clip(0, len(self.labels) - 1)
        return np.where(self.labels[places] == wanted, self.rows[places], -1)

    def __getitem__(self, wanted: Indices) -> Indices:
        rows = self.find(wanted)
        if (rows < 0).any():
            raise InputError(
                f"{self.what} {wanted[rows < 0][0]} is used but not listed, so the file is damaged or "
                "cut off. Export it again."
            )
        return rows
