"""Tags that come as arrays of values on the cells or nodes."""

import numpy as np

from fegf.core.arrays import Array, Indices
from fegf.mesh.formats.tag_names import is_bookkeeping, says_only_tags, tag_rank
from fegf.mesh.raw import Group, RawMesh, groups_by_number
from fegf.mesh.shapes import SHAPES

NODE_TAG_NAMES = ("node_groups", "medit:ref")
#: An array of another name with more values than this numbers the cells and does not group them. Tuned.
MAX_GUESSED_TAGS = 256
#: Where scikit-fem writes each corner of its hexahedra.
_SKFEM_HEXAHEDRON = [0, 4, 3, 1, 7, 5, 2, 6]


def add_cell_fields(raw: RawMesh, elements: Indices, fields: dict[str, Array]) -> None:
    """Group the elements by the array that most looks like tags, and by scikit-fem's named arrays."""
    fields = {name: values.ravel() for name, values in fields.items() if _is_labelling(values, len(elements))}
    for name, values in fields.items():
        if name.startswith("skfem:s:"):
            raw.groups.append(Group(elements[values != 0], name[8:]))
        elif name.startswith("skfem:b:"):
            _add_skfem_boundary(raw, name[8:], elements, values.astype(np.int64))

    candidates = {name: values for name, values in fields.items() if not is_bookkeeping(name)}
    chosen = _named_as_tags(candidates) or _guessed_as_tags(candidates, raw.notices)
    if chosen:
        raw.groups += groups_by_number(elements, fields[chosen])


def _named_as_tags(fields: dict[str, Array]) -> str | None:
    ranks = {name: rank for name in fields if (rank := tag_rank(name)) is not None}

    def may_be_a_quantity(name: str) -> bool:
        return fields[name].dtype.kind == "f" and not says_only_tags(name)

    return min(ranks, key=lambda name: (may_be_a_quantity(name), ranks[name]), default=None)


def _guessed_as_tags(fields: dict[str, Array], notices: list[str]) -> str | None:
    names = [
        name
        for name, values in fields.items()
        if values.dtype.kind in "iu" and len(np.unique(values)) <= MAX_GUESSED_TAGS
    ]
    if not names:
        return None
    rivals = [name for name in names if not np.array_equal(fields[name], fields[names[0]])]
    if rivals:
        notices.append(
            f"its tags were taken from the array '{names[0]}', and not from {', '.join(map(repr, rivals))}. "
            "To choose another, put 'region' in its name."
        )
    return names[0]


def add_node_fields(raw: RawMesh, nodes: Indices, fields: dict[str, Array]) -> None:
    for name in NODE_TAG_NAMES:
        if name in fields and _is_labelling(fields[name], len(nodes)):
            add_node_tags(raw, nodes, fields[name].ravel())


def add_node_tags(raw: RawMesh, nodes: Indices, tags: Array) -> None:
    raw.node_groups += groups_by_number(nodes[tags != 0], tags[tags != 0])


def _is_labelling(values: Array, count: int) -> bool:
    if values.size != count or values.dtype.kind not in "iuf":
        return False
    return values.dtype.kind != "f" or bool(np.all(np.isfinite(values) & (values == np.rint(values))))


def _add_skfem_boundary(raw: RawMesh, name: str, elements: Indices, values: Indices) -> None:
    """Bit k of a cell's value says whether its local facet k belongs to the boundary."""
    flags = np.zeros(raw.element_count, dtype=np.int64)
    flags[elements] = values
    for block in [block for block in raw.blocks if block.kind in SHAPES and block.dimension == raw.dimension]:
        shape = SHAPES[block.kind]
        corners = block.corners[:, _SKFEM_HEXAHEDRON] if block.kind == "hexahedron" else block.corners
        for bit, facet in enumerate(shape.facet_nodes(1)):
            sides = corners[flags[block.elements] >> bit & 1 == 1][:, facet]
            raw.groups.append(Group(raw.add(shape.facet_name, sides), name))
