"""Names and tags mean what their formats say, and a domain that was left out is noticed."""

import pytest

from fegf import Notice
from fegf.mesh import describe, read_mesh

# Three unit squares in a row. Nodes 1 to 4 are along the bottom, and 5 to 8 along the top.
BAR = """*Part, name={name}
*Node
1, 0, 0
2, 1, 0
3, 2, 0
4, 3, 0
5, 0, 1
6, 1, 1
7, 2, 1
8, 3, 1
*Element, type=CPS4
1, 1, 2, 6, 5
2, 2, 3, 7, 6
3, 3, 4, 8, 7
*Nset, nset=Set-1, generate
1, 8
*Elset, elset=Set-1, generate
1, 3
*Surface, name=Surf-1
Set-1, S1
*End Part
"""
INSTANCE = "*Instance, name=A, part=Bar\n*End Instance\n"
SECOND = "*Instance, name=B, part={}\n0, 5, 0\n*End Instance\n"


@pytest.fixture
def read(tmp_path):
    def write_and_read(text):
        (tmp_path / "mesh").write_text(text, encoding="utf-8")
        return describe(read_mesh(tmp_path / "mesh"))

    return write_and_read


def assembly(cards):
    return BAR.format(name="Bar") + BAR.format(name="Rod") + f"*Assembly\n{INSTANCE}{cards}*End Assembly\n"


def test_the_assembly_and_a_part_keep_their_own_sets(read):
    cards = "*Nset, nset=SET-1, instance=A\n1, 5\n*Elset, elset=Set-1, instance=A\n1\n"
    summary = read(assembly(cards + "*Surface, name=Surf-1\nSet-1, S3\n"))
    assert summary["regions"] == pytest.approx({"Set-1": 1, "A.Set-1": 3})
    assert summary["boundaries"] == pytest.approx({"Set-1": 1, "A.Set-1": 8, "Surf-1": 1, "A.Surf-1": 3})
    assert summary["node_sets"] == {"Set-1": 2, "A.Set-1": 8}


def test_a_surface_of_the_assembly_hides_the_nodes_of_a_part_but_not_its_region(read):
    summary = read(assembly("*Surface, name=Set-1\nA.3, S2\n"))
    assert summary["boundaries"]["Set-1"] == pytest.approx(1)
    assert summary["node_sets"] == {"A.Set-1": 8}
    assert summary["regions"]["Set-1"] == pytest.approx(3)


def test_the_assembly_hides_the_sets_of_every_instance(read):
    summary = read(assembly(SECOND.format("Bar") + "*Elset, elset=Set-1\nB.2\n"))
    assert summary["regions"] == pytest.approx({"Set-1": 1, "A.Set-1": 3, "B.Set-1": 3})


def test_one_name_in_different_parts_gives_a_notice(read):
    with pytest.warns(Notice, match=r"different parts each define 'Set-1', 'Surf-1'.*'A\.Set-1'"):
        summary = read(assembly(SECOND.format("Rod")))
    assert summary["regions"] == pytest.approx({"Set-1": 6, "A.Set-1": 3, "B.Set-1": 3})


def gmsh_2(elements, physical=1, names=""):
    """Points, lines and triangles on the corners of the unit tetrahedron."""
    rows = [
        f"{label} {[15, 1, 2][len(nodes) - 1]} 2 {physical} 1 {' '.join(nodes)}"
        for label, nodes in enumerate(elements.split(), 1)
    ]
    return (
        f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n{names}$Nodes\n4\n1 0 0 0\n2 1 0 0\n3 0 1 0\n4 0 0 1\n"
        f"$EndNodes\n$Elements\n{len(rows)}\n" + "\n".join(rows) + "\n$EndElements\n"
    )


@pytest.mark.parametrize(
    ("elements", "missing"),
    [
        ("123 124 134 234", "volumes"),
        ("123 124 134 234 12", "volumes"),
        ("123 124", "volumes"),
        ("12 23 31", "surfaces"),
        ("12 23", "surfaces"),
    ],
)
def test_gmsh_2_with_only_the_skin_in_groups_gives_a_notice(read, elements, missing):
    with pytest.warns(Notice, match=f"may bound {missing}, but the file has no cells.*physical group"):
        read(gmsh_2(elements))


def test_gmsh_2_that_names_an_empty_volume_gives_a_notice(read):
    with pytest.warns(Notice, match="has volumes, but the file has no cells"):
        read(gmsh_2("123", names='$PhysicalNames\n1\n3 2 "body"\n$EndPhysicalNames\n'))


@pytest.mark.parametrize(
    ("elements", "physical", "measure"),
    [("234", 1, 0.75**0.5), ("123 124 13", 1, 1), ("12 13 2", 1, 2), ("123 124", 0, 1)],
    ids=["flat", "a group on the rim", "a group at an end", "no groups"],
)
def test_gmsh_2_shells_and_curves_that_are_meant_give_none(read, elements, physical, measure):
    assert read(gmsh_2(elements, physical))["measure"] == pytest.approx(measure)


def with_arrays(*arrays):
    """Two triangles. Each array gives both the same value."""
    attributes = "".join(
        f'<Attribute Name="{name}" Center="Cell"><DataItem NumberType="{type(value).__name__}">'
        f"{value} {value}</DataItem></Attribute>"
        for name, value in arrays
    )
    return (
        '<Xdmf><Domain><Grid><Topology Type="Triangle"><DataItem>0 1 2 0 2 3</DataItem></Topology>'
        f'<Geometry Type="XY"><DataItem>0 0 1 0 1 1 0 1</DataItem></Geometry>'
        f"{attributes}</Grid></Domain></Xdmf>"
    )


@pytest.mark.parametrize(
    "name", ["voltage", "Stage", "percentage", "ozone", "blockage", "regional_load", "partial", "a:refined"]
)
def test_a_word_within_another_does_not_make_tags(read, name):
    assert list(read(with_arrays((name, 0.0), ("kind", 7)))["regions"]) == ["7"]
    assert list(read(with_arrays((name, 0), ("part", 7)))["regions"]) == ["7"]


@pytest.mark.parametrize(
    "name",
    [
        "gmsh:physical",
        "MaterialIDs",
        "materials",
        "mat_id",
        "CellEntityIds",
        "medit:ref",
        "subdomains",
        "meshtags",
        "cell_tags",
        "CELLTAGS",
        "ElementBlockIds",
        "regionid",
        "region2",
        "facet-markers",
        "crank_region",
        "process_zone",
    ],
)
def test_the_names_that_programs_give_their_tags(read, name):
    assert list(read(with_arrays(("count", 3), (name, 7.0)))["regions"]) == ["7"]


@pytest.mark.parametrize(
    "name", ["vtkOriginalCellIds", "GlobalElementId", "mpirank", "proc_id", "gmsh:dim_tags"]
)
def test_bookkeeping_is_no_tag(read, name):
    assert read(with_arrays((name, 3)))["regions"] == {}


def test_a_quantity_with_whole_values_yields_to_tags(read):
    assert list(read(with_arrays(("material_density", 7800.0), ("region", 7)))["regions"]) == ["7"]


def test_a_guess_among_several_arrays_gives_a_notice(read):
    with pytest.warns(Notice, match="from the array 'first', and not from 'second'"):
        regions = read(with_arrays(("first", 3), ("second", 7)))["regions"]
    assert regions == {"3": pytest.approx(1)}
