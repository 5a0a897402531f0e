"""Which cells share which facets and edges, found by sorting one integer for each."""

import numpy as np

from fegf.core.arrays import Indices, Mask
from fegf.mesh.shapes import Shape


def set_keys(nodes: Indices) -> Indices:
    """A 64-bit key for the nodes along the last axis, whatever their order.

    Keys are sums of scrambled node numbers. They need no sorting of rows and never overflow, and
    two given sets share one with a chance of 2⁻⁶⁴.
    """
    return _scramble(nodes).sum(axis=-1, dtype=np.uint64)


def _scramble(numbers: Indices) -> Indices:
    bits = numbers.astype(np.uint64) + np.uint64(1)
    for _ in range(3):
        bits *= np.uint64(0x9E3779B97F4A7C15)
        bits ^= bits >> np.uint64(29)
    return bits


def facet_keys(cells: Indices, shape: Shape) -> Indices:
    """`set_keys` of every facet's corners, as [local facet, cell]."""
    scrambled = _scramble(np.arange(cells.max(initial=0) + 1))
    facets = shape.facet_nodes(1)
    keys = np.zeros((len(facets), len(cells)), dtype=np.uint64)
    for corner in range(shape.corners):
        column = scrambled[cells[:, corner]]
        for facet in np.flatnonzero((facets == corner).any(axis=1)):
            keys[facet] += column
    return keys


def run_starts(ordered: Indices) -> Mask:
    """Where a sorted array takes a new value."""
    starts = np.ones(len(ordered), dtype=bool)
    np.not_equal(ordered[1:], ordered[:-1], out=starts[1:])
    return starts


def look_up(wanted: Indices, keys: Indices) -> Indices:
    """For each wanted key its first place in `keys`, or -1. Quick when few are wanted."""
    if not len(wanted):
        return np.zeros(0, dtype=np.int64)
    # A sieve on the low bits spares sorting the many keys that nobody asked for.
    size = 1 << min(24, len(wanted).bit_length() + 6)
    low_bits = np.uint64(size - 1)
    sieve = np.zeros(size, dtype=bool)
    sieve[(wanted & low_bits).view(np.int64)] = True
    passed = np.zeros(len(keys), dtype=bool)
    for start in range(0, len(keys), 1 << 18):
        block = slice(start, start + (1 << 18))
        passed[block] = sieve[(keys[block] & low_bits).view(np.int64)]
    places = np.flatnonzero(passed)
    if not len(places):
        return np.full(len(wanted), -1)
    places = places[np.argsort(keys[places], kind="stable")]
    found = places[np.searchsorted(keys[places], wanted).clip(max=len(places) - 1)]
    return np.where(keys[found] == wanted, found, -1)


def facet_rows(places: Indices, cell_count: int) -> Indices:
    """Sorted rows of (cell, local facet) for places in the flattened `facet_keys`."""
    facets, cells = np.divmod(places, max(cell_count, 1))
    return np.column_stack([cells, facets])[np.lexsort((facets, cells))].astype(np.int32)


def outer_facets(cells: Indices, shape: Shape) -> Indices:
    """Rows of (cell, local facet) for the facets that belong to one cell only."""
    keys = facet_keys(cells, shape).ravel()
    keys.sort()
    single = run_starts(keys)
    single[:-1] &= single[1:].copy()
    wanted = keys[single]
    # Making the keys twice takes less memory than keeping a sorted copy.
    del keys, single
    return facet_rows(look_up(wanted, facet_keys(cells, shape).ravel()), len(cells))


def distinct_sets(nodes: Indices) -> tuple[Indices, Indices]:
    """The rows that list a set of nodes for the first time, and each row's place among those."""
    keys = set_keys(nodes)
    if run_starts(np.sort(keys)).all():
        return np.arange(len(keys)), np.arange(len(keys))
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    kept = np.sort(first)
    return kept, np.searchsorted(kept, first)[inverse]


def rank_sets(nodes: Indices) -> Indices:
    """Number the distinct sets along the last axis in the dictionary order of their sorted nodes."""
    rows = np.sort(nodes.reshape(-1, nodes.shape[-1]), axis=1)
    base = int(rows.max(initial=0)) + 1
    keys = rows[:, 0].astype(np.int64)
    for column in rows.T[1:]:
        if (int(keys.max(initial=0)) + 1) * base >= 2**63:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + column
    return np.unique(keys, return_inverse=True)[1].reshape(nodes.shape[:-1])


def corners_first(cells: Indices, corners: int, node_count: int) -> tuple[Indices, Indices]:
    """The nodes in use, corners first and otherwise in order, and each node's new number or -1."""
    role = np.zeros(node_count, dtype=np.int8)
    role[cells[:, corners:]] = 2
    role[cells[:, :corners]] = 1
    kept = np.concatenate([np.flatnonzero(role == 1), np.flatnonzero(role == 2)])
    numbers = np.full(node_count, -1, dtype=np.int32)
    numbers[kept] = np.arange(len(kept))
    return kept, numbers
