"""The product with a matrix that is stored as links, against SciPy's."""

import numpy as np
import pytest
import skfem
from support import uneven, unit_box

import fegf
from fegf.linalg.links import add_product, pooled

MESHES = {
    "a box whose spacing is rounded": lambda: unit_box(70),
    "a box of tetrahedra": lambda: unit_box(13, 3),
    "a graded grid": lambda: skfem.MeshTri.init_tensor(*[np.linspace(0, 1, 90) ** 2] * 2),
    "uneven triangles": lambda: uneven("triangle", 30),
}


def stiffness_of(mesh):
    return fegf.FieldFlow(fegf.Space(mesh), "heat").model.energy.stiffness.own[0]


@pytest.mark.parametrize("mesh", MESHES)
def test_each_pooled_matrix_has_its_own_product(mesh):
    stiffness = stiffness_of(MESHES[mesh]())
    pattern = stiffness.algebra.pattern
    factors = [1, 3, 0, 1]
    links = pooled(pattern, [factor * stiffness.data if factor else None for factor in factors])
    vector = np.random.default_rng(0).normal(size=pattern.size)
    expected = pattern.to_scipy(stiffness.data) @ vector
    for number, factor in enumerate(factors):
        found = np.zeros(pattern.size)
        add_product(tuple(links), number, vector, 0, pattern.size, found)
        assert found == pytest.approx(factor * expected, rel=0, abs=1e-12 * np.abs(expected).max())


def test_the_runs_of_a_regular_mesh_share_their_weights():
    stiffness = stiffness_of(unit_box(128))
    links = pooled(stiffness.algebra.pattern, [stiffness.data])
    assert len(links.run_weights) < len(links.run_columns) / 50
