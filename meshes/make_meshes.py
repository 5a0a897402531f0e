"""Make the bundled meshes with Gmsh: `pip install gmsh`, then `python meshes/make_meshes.py`."""

from collections.abc import Callable
from pathlib import Path

import gmsh

model, occ = gmsh.model, gmsh.model.occ


def name_boundaries(dimension: int, planes: dict[str, tuple[int, float]], rest: str) -> None:
    """Name the outer entities by the plane (axis, coordinate) they lie in, and the others `rest`."""
    groups: dict[str, list[int]] = {name: [] for name in [rest, *planes]}
    for _, tag in model.getBoundary(model.getEntities(dimension), oriented=False):
        bounds = model.getBoundingBox(dimension - 1, tag)
        names = [
            name
            for name, (axis, level) in planes.items()
            if abs(bounds[axis] - level) + abs(bounds[axis + 3] - level) < 1e-5
        ]
        groups[names[0] if names else rest].append(tag)
    for name, tags in groups.items():
        model.addPhysicalGroup(dimension - 1, tags, name=name)


def plate() -> float:
    """A 2 by 1 rectangle with a hole of radius 0.2 in the middle."""
    occ.cut([(2, occ.addRectangle(0, 0, 0, 2, 1))], [(2, occ.addDisk(1, 0.5, 0, 0.2, 0.2))])
    occ.synchronize()
    name_boundaries(2, {"left": (0, 0), "right": (0, 2), "bottom": (1, 0), "top": (1, 1)}, "hole")
    model.addPhysicalGroup(2, [tag for _, tag in model.getEntities(2)], name="plate")
    return 0.04


def disc() -> float:
    """The unit disc."""
    occ.addDisk(0, 0, 0, 1, 1)
    occ.synchronize()
    name_boundaries(2, {}, "rim")
    model.addPhysicalGroup(2, [tag for _, tag in model.getEntities(2)], name="disc")
    return 0.05


def lshape() -> float:
    """The square [-1, 1]² without its lower right quarter, in two regions."""
    upper, lower = occ.addRectangle(-1, 0, 0, 2, 1), occ.addRectangle(-1, -1, 0, 1, 1)
    _, parts = occ.fragment([(2, upper)], [(2, lower)])
    occ.synchronize()
    name_boundaries(2, {"left": (0, -1), "right": (0, 1), "bottom": (1, -1), "top": (1, 1)}, "notch")
    for name, part in zip(["upper", "lower"], parts, strict=True):
        model.addPhysicalGroup(2, [tag for _, tag in part], name=name)
    return 0.08


def bracket() -> float:
    """An angle bracket: an upright against the wall x = 0, and an arm with a bolt hole."""
    upright = occ.addBox(0, 0, 0, 0.2, 0.6, 1)
    bolt = occ.addCylinder(0.65, 0.3, -1, 0, 0, 2, 0.15)
    arm, _ = occ.cut([(3, occ.addBox(0.2, 0, 0, 0.8, 0.6, 0.2))], [(3, bolt)])
    _, parts = occ.fragment([(3, upright)], arm)
    occ.synchronize()
    name_boundaries(3, {"wall": (0, 0), "tip": (0, 1), "top": (2, 1)}, "free")
    bore = model.getEntitiesInBoundingBox(0.45, 0.1, -0.1, 0.85, 0.5, 0.3, 2)
    model.addPhysicalGroup(2, [tag for _, tag in bore], name="hole")
    for name, part in zip(["upright", "arm"], parts, strict=True):
        model.addPhysicalGroup(3, [tag for _, tag in part], name=name)
    return 0.08


def write(draw: Callable[[], float]) -> None:
    """`draw` builds the geometry and returns the cell size."""
    gmsh.clear()
    gmsh.option.setNumber("Mesh.MeshSizeMax", draw())
    model.mesh.generate(model.getDimension())
    gmsh.write(str(Path(__file__).with_name(f"{draw.__name__}.msh")))


if __name__ == "__main__":
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    for part in (plate, disc, lshape, bracket):
        write(part)
    gmsh.finalize()
