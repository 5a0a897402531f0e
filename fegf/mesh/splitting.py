"""Complete second-order cells, and cut cells of any kind into simplices that fit together."""

import numpy as np

from fegf.core.arrays import Array, Indices, Mask
from fegf.mesh.orderings import BETWEEN, CORNERS, reference_nodes
from fegf.mesh.raw import Block

#: The sides of each kind of cell, with the corners of a face in cyclic order.
SIDES = {
    "quadrilateral": "01 12 23 30",
    "hexahedron": "0321 4567 0154 1265 2376 3047",
    "wedge": "021 345 0143 1254 2035",
    "pyramid": "0321 014 124 234 304",
}
SIMPLICES = ("vertex", "line", "triangle", "tetrahedron")


def complete(points: Array, block: Block) -> tuple[Array, Block]:
    """Add the face and body centres that serendipity cells lack, where their own map puts them."""
    words = BETWEEN[block.kind].split()
    corners = len(CORNERS[block.kind])
    missing = words[block.nodes.shape[1] - corners :]
    if not block.curved or not missing:
        return points, block
    centres = []
    for word in missing:
        edges = [corners + i for i, edge in enumerate(words) if len(edge) == 2 and set(edge) < set(word)]
        on_edges = sum(points[block.nodes[:, edge]] for edge in edges)
        on_corners = sum(points[block.nodes[:, int(digit)]] for digit in word)
        centres.append(on_edges * (2 / len(word)) - on_corners / 4)
    added = len(points) + np.arange(len(missing) * len(block.nodes)).reshape(len(missing), -1).T
    return np.vstack([points, *centres]), Block(block.kind, np.hstack([block.nodes, added]), block.elements)


def has_repeats(corners: Indices) -> Mask:
    ordered = np.sort(corners, axis=1)
    return (ordered[:, 1:] == ordered[:, :-1]).any(axis=1)


def split(block: Block, points: Array | None = None) -> Block:
    """Simplices that fill the cells, each under the number of the element it came from.

    Every cell and every face is fanned out from its lowest-numbered corner, so neighbours cut their
    common face alike. With `points`, a quadrilateral with a dent is cut through the dent instead.
    """
    if block.kind not in SIDES:
        return block
    apexes = block.corners.argmin(axis=1)
    if points is not None and block.kind == "quadrilateral":
        apexes = _apexes_at_dents(points[block.corners], apexes)
    parents, local = _fans(block, apexes)

    # Formats without triangles or wedges write them as cells that repeat a corner.
    collapsed = has_repeats(block.nodes[parents[:, None], local])
    survivors = np.bincount(parents[~collapsed], minlength=len(apexes))
    kept = np.flatnonzero(~collapsed | (survivors[parents] == 0))
    kept = kept[np.argsort(parents[kept], kind="stable")]
    parents = parents[kept]
    local = local[kept]

    kind = SIMPLICES[block.dimension]
    if block.curved:
        middle = _middle_nodes(block.kind)
        edges = [middle[local[:, int(edge[0])], local[:, int(edge[1])]] for edge in BETWEEN[kind].split()]
        local = np.column_stack([local, *edges])
    return Block(kind, block.nodes[parents[:, None], local], block.elements[parents])


def _fans(block: Block, apexes: Indices) -> tuple[Indices, Indices]:
    """For each simplex, its cell and the local corners of that cell that it joins."""
    parents = []
    local = []
    for apex in range(block.corners.shape[1]):
        cells = np.flatnonzero(apexes == apex)
        for word in SIDES[block.kind].split():
            side = np.array([int(digit) for digit in word])
            if apex in side:
                continue
            bases = [np.tile(side, (len(cells), 1))]
            if len(side) == 4:
                lowest = block.nodes[cells[:, None], side].argmin(axis=1)[:, None]
                bases = [side[(lowest + steps) % 4] for steps in ([0, 1, 2], [0, 2, 3])]
            parents += [cells] * len(bases)
            local += [np.insert(base, 0, apex, axis=1) for base in bases]
    return np.concatenate(parents), np.concatenate(local)


def _apexes_at_dents(corners: Array, apexes: Indices) -> Indices:
    corners = np.pad(corners, [(0, 0), (0, 0), (0, 3 - corners.shape[2])])
    turns = np.cross(corners - np.roll(corners, 1, axis=1), np.roll(corners, -1, axis=1) - corners)
    convexity = np.einsum("cka,ca->ck", turns, turns.sum(axis=1))
    dented = convexity.min(axis=1) < 0.01 * convexity.max(axis=1)
    return np.where(dented, convexity.argmin(axis=1), apexes)


def _middle_nodes(kind: str) -> Indices:
    """The local node halfway between any two corners."""
    corners = np.array(CORNERS[kind])
    halfway = (corners[:, None] + corners) / 2
    return np.abs(halfway[:, :, None] - reference_nodes(kind)).sum(axis=-1).argmin(axis=-1)
