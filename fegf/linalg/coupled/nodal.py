"""The couplings that lie on the nodes alone, applied in one pass.

N phases with a lumped mass have N² of them. Taken one by one, they would cost more than all the rest.
"""

import numpy as np
from numba import prange

from fegf.core.arrays import Array, Indices
from fegf.linalg.coupled.parts import Term
from fegf.linalg.jit import threaded

#: Nodes that are taken at a time, so that all components of them stay in the cache. Tuned.
CHUNK = 256


def is_nodal(term: Term) -> bool:
    return term.matrix.is_diagonal and term.row != term.column and term.factor == 1


class NodalTerms:
    def __init__(self, terms: list[Term], parts: Array) -> None:
        """A block and its transpose share their values."""
        self.parts = parts
        distinct = {id(term.matrix): term.matrix.diagonal for term in terms}
        places = {key: place for place, key in enumerate(distinct)}
        self.values = np.array(list(distinct.values()))
        entries = sorted((places[id(term.matrix)], term.row, term.column) for term in terms)
        #: For each term: the row of its values, and its row and column.
        self.entries = np.array(entries, dtype=np.int64).reshape(-1, 3)

    def add_product(self, sign: float, vector: Array, image: Array, entries: Indices | None = None) -> None:
        entries = self.entries if entries is None else entries
        if len(entries):
            _add_product(self.parts, entries, self.values, sign, vector, image)


@threaded
def _add_product(
    parts: Array, entries: Indices, values: Array, sign: float, vector: Array, image: Array
) -> None:
    for part in prange(len(parts) - 1):
        for low in range(parts[part], parts[part + 1], CHUNK):
            high = min(low + CHUNK, parts[part + 1])
            for number in range(len(entries)):
                own = values[entries[number, 0], low:high]
                target = image[entries[number, 1], low:high]
                source = vector[entries[number, 2], low:high]
                for i in range(len(own)):
                    target[i] += sign * own[i] * source[i]
