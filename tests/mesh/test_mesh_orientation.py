"""VTK itself, as ParaView uses it, finds the right size, integrals and normals in our frames."""

from dataclasses import replace

import meshio
import numpy as np
import pytest
import pyvista
import skfem

import fegf
from fegf.core.flow import Grid
from fegf.mesh import box, read_mesh, refine, vtk_cells
from fegf.mesh.orientation import oriented
from fegf.output.series import read_frame
from fegf.output.vtu import FrameWriter

DIMENSIONS = {"line": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}
MESHIO_NAMES = {"quadrilateral": "quad", "tetrahedron": "tetra"}
SKFEM_TYPES = [skfem.MeshLine, skfem.MeshTri, skfem.MeshQuad, skfem.MeshTet, skfem.MeshHex]
#: Swaps of corners, in VTK's order, that turn a cell inside out.
INVERSIONS = {
    "line": [1, 0],
    "triangle": [0, 2, 1],
    "quadrilateral": [0, 3, 2, 1],
    "tetrahedron": [0, 2, 1, 3],
    "hexahedron": [4, 5, 6, 7, 0, 1, 2, 3],
}


def unit_box(shape):
    return box([[0] * DIMENSIONS[shape], [1] * DIMENSIONS[shape]], 2, shape)


def mirrored(shape, _):
    mesh = unit_box(shape)
    points = mesh.points.copy()
    points[:, 0] = 1 - points[:, 0]
    return replace(mesh, points=points)


def half_inverted_file(shape, folder):
    mesh = unit_box(shape)
    cells = mesh.cells[:, vtk_cells(mesh.shape, 1)[1]]
    cells[::2] = cells[::2][:, INVERSIONS[shape]]
    points = np.pad(mesh.points, [(0, 0), (0, 3 - mesh.dimension)])
    meshio.write(folder / "mesh.xdmf", meshio.Mesh(points, [(MESHIO_NAMES.get(shape, shape), cells)]))
    return read_mesh(folder / "mesh.xdmf")


SOURCES = {
    "box": lambda shape, _: unit_box(shape),
    "refined": lambda shape, _: refine(unit_box(shape), 1),
    "mirrored": mirrored,
    "file": half_inverted_file,
    "refined file": lambda shape, folder: refine(half_inverted_file(shape, folder), 1),
    "scikit-fem": lambda shape, _: SKFEM_TYPES[list(DIMENSIONS).index(shape)]().refined(1),
}


def written(grid, folder):
    FrameWriter(grid).write(folder / "frame.vtu", {"u": 1 + grid.points[:, 0]})
    return pyvista.read(folder / "frame.vtu")


def normals(frame):
    surface = frame.linear_copy().extract_surface(algorithm="dataset_surface")
    return surface.compute_normals(consistent_normals=False).cell_data[
        "Normals"
    ], surface.cell_centers().points


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("shape", DIMENSIONS)
def test_vtk_integrates_a_frame_of_the_unit_box(shape, order, source, tmp_path):
    frame = written(fegf.Space(SOURCES[source](shape, tmp_path), order).grid(), tmp_path)
    total = frame.integrate_data()
    assert total[["Length", "Area", "Volume"][DIMENSIONS[shape] - 1]][0] == pytest.approx(1, rel=1e-12)
    assert total["u"][0] == pytest.approx(1.5, rel=1e-12)
    # Lengths and areas have no sign in VTK, so those cells are checked by their direction.
    if DIMENSIONS[shape] == 2:
        assert (normals(frame)[0] == [0, 0, 1]).all()
    if DIMENSIONS[shape] == 1:
        assert all(cell.points[0, 0] < cell.points[1, 0] for cell in frame.cell)


def test_quadratic_lines_come_back_whole(tmp_path):
    grid = Grid(
        np.array([[0.0], [1], [2], [0.5], [1.5]]), np.array([[0, 1, 3], [1, 2, 4]]), 21, np.array([7, 8])
    )
    assert written(grid, tmp_path)["region"].tolist() == [7, 7, 8, 8]
    frame = read_frame(tmp_path / "frame.vtu")
    assert (frame.cell_type, frame.cells.tolist(), frame.regions.tolist()) == (
        21,
        [[0, 1, 3], [1, 2, 4]],
        [7, 8],
    )
    assert len(meshio.read(tmp_path / "frame.vtu").cells_dict["line"]) == 4


def test_a_curved_ball_has_no_inverted_cell(tmp_path):
    frame = written(fegf.Space(skfem.MeshTet2.init_ball(2), 2).grid(), tmp_path)
    assert frame.compute_cell_sizes()["Volume"].min() > 0
    # VTK integrates over straight pieces, which cut off some of the ball.
    assert frame.integrate_data()["Volume"][0] == pytest.approx(4 * np.pi / 3, rel=0.03)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("shape", ["triangle", "quadrilateral"])
@pytest.mark.parametrize("outwards", [1, -1])
def test_a_surface_faces_the_way_that_most_of_its_cells_do(shape, order, outwards, tmp_path):
    flat = box([[0, 0], [3, 1]], [6, 2], shape)
    angle, height = flat.points.T
    cells = flat.cells.copy()
    cells[::3] = cells[::3][:, INVERSIONS[shape]]
    points = np.column_stack([np.cos(angle), outwards * np.sin(angle), height])
    mesh = refine(replace(flat, points=points, cells=cells, boundaries={}), 1)
    directions, centres = normals(written(fegf.Space(mesh, order).grid(), tmp_path))
    assert (outwards * (directions * centres)[:, :2].sum(axis=1) > 0).all()


def test_a_moebius_strip_stays_as_it_is():
    cells = np.array([[0, 2, 3, 1], [2, 4, 5, 3], [4, 1, 0, 5]])
    assert oriented(np.zeros((6, 3)), cells, unit_box("quadrilateral").shape, 1) is cells


def test_a_run_with_inverted_frames_is_saved_again_the_right_way_round(tmp_path):
    solution = fegf.solve(fegf.FieldFlow(fegf.Space(unit_box("tetrahedron")), "heat"), "1", 0.1, step=0.1)
    solution.save(tmp_path / "old")
    inverted = Grid(solution.grid.points, solution.grid.cells[:, [0, 2, 1, 3]], 10)
    for file in (tmp_path / "old" / "frames").glob("*.vtu"):
        FrameWriter(inverted).write(file, {"u": solution.states[0]})
        assert pyvista.read(file).volume == pytest.approx(-1)
    fegf.load(tmp_path / "old").save(tmp_path / "new")
    assert pyvista.read(max((tmp_path / "new" / "frames").glob("*.vtu"))).volume == pytest.approx(1)
