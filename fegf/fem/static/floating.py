"""The motions that cost a static field no energy: its constants, and for a displacement its rotations.

The equilibrium leaves them open. So as many unknowns are pinned for the solve, and the field is then moved
until it has no part along them. That is an equilibrium only if the load does no work on them either.
"""

import numpy as np

from fegf.core.arrays import Array, Mask
from fegf.fem.fields import FieldShape
from fegf.fem.layout import FieldLayout
from fegf.fem.model import FieldModel
from fegf.linalg.block_matrix import BlockMatrix

#: A motion is free if its energy is below this share of a rough function's. Derived: above the rounding of
#: a matrix's row sums, and below h²/L² for any mesh.
FREE = 1e-12
#: Breaks ties between the candidates for a pin. Tuned: far above rounding.
TIE_BREAK = 1e-3


class FreeMotions:
    def __init__(self, model: FieldModel, hessian: BlockMatrix, dirichlet: Mask, is_constant: bool) -> None:
        self.model = model
        self.domain = model.domain
        self.dot = self.domain.algebra.dot
        #: Orthonormal in L², each with its product with the mass matrix and its field.
        self.motions: list[tuple[Array, Array, FieldShape]] = []
        for shape in self.domain.shapes:
            # A curvature in the value that happens to vanish at the start does not make a field float.
            values = frozenset(self.domain.unknowns[row].value for row in shape.rows)
            if shape.metric == "static" and (is_constant or not model.energy.second_derivatives(values)):
                for motion in self._free_among(shape, hessian, dirichlet):
                    self._add(motion, shape)

    def _candidates(self, shape: FieldShape) -> list[Array]:
        algebra = self.domain.algebra
        bodies = algebra.bodies
        pieces = (
            [algebra.ones]
            if bodies is None
            else [bodies == body for body in range(int(algebra.largest(bodies)) + 1)]
        )
        candidates = []
        for motion in self.domain.space.rigid_motions(len(shape.rows)):
            for piece in pieces:
                candidates.append(np.zeros(self.domain.size))
                self.domain.rows(candidates[-1])[list(shape.rows)] = motion * piece
        return candidates

    def _free_among(self, shape: FieldShape, hessian: BlockMatrix, dirichlet: Mask) -> list[Array]:
        """The combinations of the candidates with no energy, and no motion at a Dirichlet node."""
        candidates = self._candidates(shape)
        sizes = np.abs(hessian.diagonal)

        def products(images: list[Array]) -> Array:
            return np.array([[self.dot(left, right) for left in candidates] for right in images])

        rough = products([sizes * each for each in candidates])
        held = products([sizes * dirichlet * each for each in candidates])
        bending = products([hessian.times(each, list(shape.rows)) for each in candidates])
        if not (rough.diagonal() > 0).all():
            return []
        scale = np.linalg.inv(np.linalg.cholesky(rough))
        energies = scale @ (np.sign(bending.trace() or 1.0) * bending + held) @ scale.T
        eigenvalues, combinations = np.linalg.eigh(energies)
        weights = combinations[:, np.abs(eigenvalues) < FREE].T @ scale
        return [np.einsum("i,ij", row, candidates) * ~dirichlet for row in weights]

    def _add(self, motion: Array, shape: FieldShape) -> None:
        motion = self.project(motion)
        weighted = np.concatenate([self.model.mass.times(row) for row in self.domain.rows(motion)])
        norm = self.dot(motion, weighted) ** 0.5
        self.motions.append((motion / norm, weighted / norm, shape))

    def project(self, vector: Array) -> Array:
        for motion, weighted, _ in self.motions:
            vector = vector - self.dot(vector, weighted) * motion
        return vector

    def project_force(self, force: Array) -> Array:
        for motion, weighted, _ in self.motions:
            force = force - self.dot(force, motion) * weighted
        return force

    def pins(self) -> Mask:
        """Each where its motion is largest, once the earlier pins are made to hold it."""
        pinned = np.zeros(self.domain.size, dtype=bool)
        left = [motion for motion, _, _ in self.motions]
        preference = 1 + TIE_BREAK * FieldLayout(self.domain, self.model.mass).rough_vector(0) if left else 0
        while left:
            motion = left.pop()
            sizes = np.abs(motion) * preference
            pin = (sizes == self.domain.algebra.largest(sizes)).astype(float)
            pinned |= pin > 0
            left = [other - self.dot(other, pin) / self.dot(motion, pin) * motion for other in left]
        return pinned
