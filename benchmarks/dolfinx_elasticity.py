"""A cube under its own weight in DOLFINx: P1 elements, and CG with GAMG and the rigid motions.

    [mpiexec -n 2] python dolfinx_elasticity.py N

Lamé's constants are 1.5 and 1, and the side x = 0 is held. Prints one line of JSON. The clock runs from the
finished mesh and the compiled forms to the solution.
"""

import json
import sys
import time

from mpi4py import MPI  # noqa: F401  # isort: skip  (it loads the MPI library that DOLFINx links against)

import numpy as np
import ufl
from dolfinx import fem, la, mesh
from dolfinx.fem import petsc
from dolfinx_peer import COMM, assembled, compiled
from petsc4py import PETSc

RTOL = 1e-9
OPTIONS = {
    "ksp_type": "cg",
    "ksp_rtol": RTOL,
    "ksp_norm_type": "unpreconditioned",
    "pc_type": "gamg",
    "mg_levels_ksp_type": "chebyshev",
    "mg_levels_pc_type": "jacobi",
}


def rigid_motions(space):
    positions = space.tabulate_dof_coordinates()
    axes = np.eye(3)
    vectors = []
    for motion in [*(axis + 0 * positions for axis in axes), *(np.cross(axis, positions) for axis in axes)]:
        vectors.append(fem.Function(space).x)
        vectors[-1].array[:] = motion.ravel()
    la.orthonormalize(vectors)
    owned = 3 * space.dofmap.index_map.size_local
    wrapped = [
        PETSc.Vec().createWithArray(vector.array[:owned].copy(), bsize=3, comm=COMM) for vector in vectors
    ]
    return PETSc.NullSpace().create(vectors=wrapped)


def main(cells):
    cube = mesh.create_unit_cube(COMM, cells, cells, cells)
    space = fem.functionspace(cube, ("Lagrange", 1, (3,)))
    trial, test = ufl.TrialFunction(space), ufl.TestFunction(space)
    shear = ufl.inner(ufl.sym(ufl.grad(trial)), ufl.sym(ufl.grad(test)))
    stiffness = compiled((1.5 * ufl.div(trial) * ufl.div(test) + 2 * shear) * ufl.dx)
    weight = compiled(-test[2] * ufl.dx)

    COMM.Barrier()
    began = time.perf_counter()
    held = fem.dirichletbc(np.zeros(3), fem.locate_dofs_geometrical(space, lambda x: x[0] < 1e-9), space)
    matrix = assembled(stiffness, bcs=[held])
    matrix.setNearNullSpace(rigid_motions(space))
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    load = petsc.assemble_vector(weight)
    load.ghostUpdate(addv=PETSc.InsertMode.ADD, mode=PETSc.ScatterMode.REVERSE)
    held.set(load.array_w)
    for key, value in OPTIONS.items():
        PETSc.Options()[key] = value
    solver = PETSc.KSP().create(COMM)
    solver.setFromOptions()
    solver.setOperators(matrix)
    displacement = load.duplicate()
    solver.solve(load, displacement)
    seconds = time.perf_counter() - began
    energy = -load.dot(displacement) / 2
    if COMM.rank == 0:
        print(json.dumps({"seconds": seconds, "energy": energy, "iterations": solver.getIterationNumber()}))


if __name__ == "__main__":
    main(int(sys.argv[1]))
