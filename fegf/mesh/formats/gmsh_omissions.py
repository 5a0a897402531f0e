"""Notices a domain that Gmsh left out. Once there are physical groups, it saves only their elements."""

import numpy as np

from fegf.mesh.raw import Block, RawMesh
from fegf.mesh.topology import set_keys

#: Points span a direction if their extent along it is this share of the largest. Derived: single precision.
FLAT = 1e-6


def notice_missing_domain(raw: RawMesh, stated_dimension: int, must_guess: bool) -> None:
    """`stated_dimension` is the highest among the file's entities and the names of its groups.

    Format 2.2 lists no entities, so with physical groups the cells' own shape is the only sign.
    """
    if not raw.dimension:
        return
    missing = "volumes" if raw.dimension == 2 else "surfaces"
    remedy = "If they are the domain, mesh them and put them in a physical group."
    if raw.dimension < stated_dimension:
        raw.notices.append(f"the geometry has {missing}, but the file has no cells in them. {remedy}")
    elif must_guess and raw.dimension < 3 and _may_be_a_skin(raw):
        present = "surfaces" if raw.dimension == 2 else "curves"
        raw.notices.append(
            f"its physical groups are {present} that may bound {missing}, but the file has no cells in "
            f"those. {remedy} If the {present} are the domain, save them in format 4.1, which can say so."
        )


def _may_be_a_skin(raw: RawMesh) -> bool:
    """Cells that bend or lie apart, unless a group on their rim shows that they are the domain."""
    cells = [block for block in raw.blocks if block.dimension == raw.dimension]
    points = raw.points[np.unique(np.concatenate([block.nodes.ravel() for block in cells]))]
    if not np.isfinite(points).all():
        return False
    extents = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
    if np.sum(extents > FLAT * extents[0]) <= raw.dimension:
        return False
    sides, counts = np.unique(np.concatenate([_side_keys(block) for block in cells]), return_counts=True)
    rim = sides[counts == 1]
    tagged = [set_keys(block.corners) for block in raw.blocks if block.dimension == raw.dimension - 1]
    return not any(np.isin(keys, rim).any() for keys in tagged)


def _side_keys(block: Block) -> np.ndarray:
    """The ends of lines, or the edges of polygons."""
    if block.dimension == 1:
        return set_keys(block.corners.reshape(-1, 1))
    return set_keys(np.stack([block.corners, np.roll(block.corners, 1, axis=1)], axis=-1)).ravel()
