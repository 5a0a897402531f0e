import numpy as np
import pytest

from fegf import InputError, Notice
from fegf.mesh import box, box_piece

BOXES = [
    ([[-1, 0.1, 2][:dimension], [0.7, 1, 3][:dimension]], [2, 5, 3][:dimension], shape)
    for dimension in (1, 2, 3)
    for shape in ("simplex", "tensor")
]


def facet_positions(mesh, name):
    return sorted(mesh.points[nodes].tolist() for nodes in mesh.facet_nodes(mesh.boundary(name)[0]))


def test_numbering_and_diagonal():
    mesh = box([[0, 0], [2, 3]], [2, 3])
    assert mesh.points[1 * 4 + 2].tolist() == [1, 2]
    assert mesh.cells[:2].tolist() == [[0, 4, 5], [0, 5, 1]]
    assert mesh.cells.dtype == np.int32


@pytest.mark.parametrize(("corners", "cells", "shape"), BOXES)
def test_sides_lie_where_named_and_make_up_the_outer_boundary(corners, cells, shape):
    mesh = box(corners, cells, shape)
    for name, facets in mesh.boundaries.items():
        axis = "xyz".index(name[0])
        assert set(mesh.points[mesh.facet_nodes(facets), axis].flat) == {corners["max" in name][axis]}
    assert sorted(np.concatenate(list(mesh.boundaries.values())).tolist()) == mesh.boundary("all")[0].tolist()


@pytest.mark.parametrize(("corners", "cells", "shape"), BOXES)
@pytest.mark.parametrize("slabs", [True, False])
def test_pieces_add_up_to_the_whole_bit_for_bit(corners, cells, shape, slabs):
    whole = box(corners, cells, shape)
    shares = np.array_split(np.random.default_rng(0).permutation(len(whole.cells)), 3)
    pieces = [box_piece(corners, cells, shape, i, 3) if slabs else whole.piece(shares[i]) for i in range(3)]
    found = [cell for piece in pieces for cell in piece.points[piece.cells].tolist()]
    assert sorted(found) == sorted(whole.points[whole.cells].tolist())
    for name in [*whole.boundaries, "all"]:
        found = [facet for piece in pieces for facet in facet_positions(piece, name)]
        assert sorted(found) == facet_positions(whole, name)


def test_names_match_in_any_case_or_suggest_the_nearest():
    mesh = box([[0, 0], [1, 1]], 2)
    assert mesh.boundary("XMin")[0] is mesh.boundaries["xmin"]
    with pytest.raises(InputError, match="Did you mean 'ymax'"):
        mesh.boundary("y_max")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[0, 0], [1]], 2), "two corners"),
        (([["0", "0"], ["1", "1"]], 2), "two corners"),
        (([[0, 0], [1, np.nan]], 2), "finite"),
        (([[0, 1], [1, 1]], 2), "flat in y"),
        (([[0, 0], [1, 1]], [2, 2, 2]), "list of 2"),
        (([[0, 0], [1, 1]], 0), "positive whole"),
        (([[0, 0], [1, 1]], 2.5), "positive whole"),
        (([[0, 0], [1, 1]], True), "positive whole"),
        (([[0, 0], [1, 1]], 2, "hexahedron"), "2D cell shape"),
        (([[0, 0, 0], [1, 1, 1]], 10**5), "memory"),
        (([[0], [1]], 10**400), "memory"),
        (([[1e15], [1e15 + 1]], 100), "rounding"),
    ],
)
def test_bad_boxes_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        box(*arguments)


def test_reversed_corners_give_a_notice_with_the_bounds():
    message = r"below its first in x, and is taken as -2 <= x <= -1, 1 <= y <= 2\..*\[\[-1, -2\], \[1, 2\]\]"
    with pytest.warns(Notice, match=message):
        mesh = box([[-1, 1], [-2, 2]], 1)
    assert mesh.points.tolist() == [[-2, 1], [-2, 2], [-1, 1], [-1, 2]]
    with pytest.warns(Notice, match=r"0 <= x <= 1\. Give the lowest corner first\.$"):
        box_piece([1, 0], 4, "simplex", 0, 2)


@pytest.mark.parametrize(
    ("ranges", "corners"),
    [([[0, 2], [0, 1]], "[[0, 0], [2, 1]]"), ([[0, 1], [0, 2], [0, 3]], "[[0, 0, 0], [1, 2, 3]]")],
)
def test_ranges_that_make_no_box_are_refused_with_their_corners(ranges, corners):
    with pytest.raises(InputError) as refusal:
        box(ranges, 2)
    assert f"a range for each axis, write {corners}" in str(refusal.value)
