"""XDMF's includes, references, selections and times, in meshes and in series."""

import h5py
import meshio
import numpy as np
import pytest

from fegf import InputError, Notice
from fegf.mesh import describe, read_mesh
from fegf.output.series import frames_with, read_frame

SQUARE = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
HALVES = [[0, 1, 2], [0, 2, 3]]
BOTH = "*[self::Topology or self::Geometry]"


def item(values, options=""):
    shape = " ".join(map(str, np.shape(values)))
    return f'<DataItem Dimensions="{shape}" {options}>{" ".join(map(str, np.ravel(values)))}</DataItem>'


def topology(cells=HALVES, kind="Triangle"):
    return f'<Topology TopologyType="{kind}">{item(cells)}</Topology>'


def geometry(points=SQUARE):
    return f'<Geometry GeometryType="XY">{item(points)}</Geometry>'


def attribute(values, name="u", centre="Node"):
    data = values if isinstance(values, str) else item(values)
    return f'<Attribute Name="{name}" Center="{centre}">{data}</Attribute>'


def grid(*contents, name="grid", time=None):
    stamp = "" if time is None else f'<Time Value="{time}"/>'
    return f'<Grid Name="{name}" GridType="Uniform">{stamp}{"".join(contents)}</Grid>'


def collection(kind, *contents):
    return f'<Grid GridType="Collection" CollectionType="{kind}">{"".join(contents)}</Grid>'


def include(path, file=""):
    return f'<xi:include href="{file}" xpointer="xpointer({path})"/>'


def slab(selection, source):
    return f'<DataItem ItemType="HyperSlab">{item(selection)}{source}</DataItem>'


MESH = topology() + geometry()
X = SQUARE[:, 0]
#: The same square, numbered from the opposite corner.
TURNED = grid(topology(), geometry(1 - SQUARE), name="turned")


@pytest.fixture
def write(tmp_path):
    def write_domain(*contents, name="main.xdmf"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        head = '<Xdmf xmlns:xi="https://www.w3.org/2001/XInclude"><Domain>'
        (tmp_path / name).write_text(head + "".join(contents) + "</Domain></Xdmf>")
        return tmp_path / name

    return write_domain


def slopes(path, name="u"):
    """For each time, the factor by which the field is a multiple of x."""
    found = {}
    for time, frame in frames_with(path, [name]):
        found[time] = frame.field(name).max()
        assert frame.field(name).tolist() == (found[time] * frame.points[:, 0]).tolist()
        assert len(frame.cells) == 2
    return found


@pytest.mark.parametrize(
    "mesh",
    [
        include(f"/Xdmf/Domain/Grid[@Name='a or b]']/{BOTH}"),
        include(f"//Grid[@Name=&quot;a or b]&quot;]/{BOTH}"),
        include(f"/Xdmf/Domain/Grid[@GridType='Uniform'][2]/{BOTH}"),
        include("//Xdmf/Domain/Grid[@Name!='turned' and Geometry][last()]/*"),
        '<xi:include xpointer="element(/1/1/3/1)"/><xi:include xpointer="element(/1/1/3/2)"/>',
        '<Topology Reference="/Xdmf/Domain/Grid[3]/Topology"/><Geometry Reference="XML">\n'
        "/Xdmf/Domain/Grid[3]/Geometry[1]\n</Geometry>",
        f'<xi:include href="absent.xmf"><xi:fallback>{MESH}</xi:fallback></xi:include>',
    ],
)
def test_a_step_is_on_the_mesh_that_it_names(write, mesh):
    steps = [grid(mesh, attribute(factor * X), time=factor / 2) for factor in (1, 2)]
    path = write(collection("Temporal", *steps), TURNED, grid(MESH, name="a or b]"))
    assert slopes(path) == {0.5: 1, 1: 2}


def test_a_step_that_names_no_mesh_takes_the_first(write):
    steps = collection("Temporal", grid(include("//Grid[@Name='old']/*"), attribute(X), time=0))
    assert read_frame(write(grid(MESH), steps)).points[:, 0].tolist() == X.tolist()
    with pytest.warns(Notice, match="does not say which of its meshes"):
        read_frame(write(grid(MESH), TURNED, grid(attribute(X), time=0)))


@pytest.mark.parametrize("pointer", ['xpointer="xpointer(//Xdmf/Domain/Grid)"', ""])
def test_steps_in_files_of_their_own_find_their_data_beside_them(write, tmp_path, pointer):
    write(grid(MESH), name="mesh.xmf")
    for step in (1, 2):
        data = attribute('<DataItem Format="HDF">u.h5:/u</DataItem>')
        write(grid(include(f"//{BOTH}", "../mesh.xmf"), data, time=step), name=f"step {step}/a.xmf")
        with h5py.File(tmp_path / f"step {step}" / "u.h5", "w") as file:
            file["u"] = 3 * step * X
    path = write(
        collection("Temporal", *(f'<xi:include href="step%20{k}/a.xmf" {pointer}/>' for k in (1, 2)))
    )
    assert slopes(path) == {1: 3, 2: 6}
    assert describe(read_mesh(path))["measure"] == pytest.approx(1)


def test_numbers_in_an_included_text(write, tmp_path):
    (tmp_path / "u.txt").write_text("4 5\n6 7\n")
    path = write(grid(MESH, attribute('<DataItem><xi:include href="u.txt" parse="text"/></DataItem>')))
    assert read_frame(path).field("u").tolist() == [4, 5, 6, 7]


@pytest.mark.parametrize(
    ("kind", "numbers", "times"),
    [
        ("HyperSlab", "1 0.25 3", [1, 1.25, 1.5]),
        ("HyperSlab", "1 0.25", [1, 1.25, 1.5]),
        ("List", "1 2 4", [1, 2, 4]),
    ],
)
def test_times_that_the_collection_lists(write, kind, numbers, times):
    time = f'<Time TimeType="{kind}"><DataItem Dimensions="3">{numbers}</DataItem></Time>'
    steps = [grid(MESH, attribute(factor * X)) for factor in (1, 2, 3)]
    assert slopes(write(collection("Temporal", time, *steps))) == dict(zip(times, (1, 2, 3), strict=True))


def test_a_range_of_times_leaves_them_to_the_steps(write):
    steps = [grid(MESH, attribute(time * X), time=time) for time in (1, 2, 4)]
    path = write(collection("Temporal", f'<Time TimeType="Range">{item([1, 4])}</Time>', *steps))
    assert slopes(path) == {1: 1, 2: 2, 4: 4}


def part(corners, factor, time=None):
    return grid(topology([[0, 1, 2]]), geometry(SQUARE[corners]), attribute(factor * X[corners]), time=time)


@pytest.mark.parametrize("nesting", ["time on the collection", "time on the parts", "a series for each part"])
def test_the_parts_of_a_mesh_are_joined(write, nesting):
    if nesting == "a series for each part":
        series = [collection("Temporal", part(half, 1, 1), part(half, 2, 2)) for half in HALVES]
        path = write(collection("Spatial", *series))
    else:
        on_parts = nesting == "time on the parts"
        steps = [
            collection(
                "Spatial",
                "" if on_parts else f'<Time Value="{time}"/>',
                *(part(half, time, time if on_parts else None) for half in HALVES),
            )
            for time in (1, 2)
        ]
        path = write(collection("Temporal", *steps))
    assert slopes(path) == {1: 1, 2: 2}
    summary = describe(read_mesh(path))
    assert (summary["nodes"], summary["boundary_measure"]) == (4, pytest.approx(4))


def test_fields_that_are_written_at_different_times(write):
    def series(name, times):
        return collection("Temporal", *(grid(MESH, attribute(t * X, name), time=t) for t in times))

    path = write(series("u", [1, 3]), series("v", [2, 3, 4]), grid(MESH, attribute(9 * X, "steady")))
    assert (slopes(path), slopes(path, "v")) == ({1: 1, 3: 3}, {2: 2, 3: 3, 4: 4})
    assert [read_frame(path, [name]).field(name).max() for name in ("u", "v", "steady")] == [3, 4, 9]


@pytest.mark.parametrize("storage", ["XML", "HDF", "Binary"])
def test_hyperslabs_of_one_array_for_all_steps(write, tmp_path, storage):
    # Indexed by step, node and variable, with every other node unused.
    values = np.full((3, 8, 2), -1.0)
    values[:, ::2, 1] = np.outer([5, 6, 7], X)
    values.tofile(tmp_path / "all.bin")
    with h5py.File(tmp_path / "all.h5", "w") as file:
        file["all"] = values
    text = {"XML": " ".join(map(str, values.flat)), "HDF": "all.h5:/all", "Binary": "all.bin"}[storage]
    source = f'<DataItem Name="all" Dimensions="3 8 2" Precision="8" Format="{storage}">{text}</DataItem>'
    alias = '<DataItem Name="alias" Reference="/Xdmf/Domain/DataItem[1]"/>'
    reference = "<DataItem Reference='XML'>/Xdmf/Domain/DataItem[@Name='alias']</DataItem>"

    def step(k):
        return grid(MESH, attribute(slab([[k, 0, 1], [1, 2, 1], [1, 4, 1]], reference)), time=k)

    assert slopes(write(source, alias, collection("Temporal", *map(step, range(3))))) == {0: 5, 1: 6, 2: 7}
    with pytest.raises(InputError, match="'u' cannot be read: a hyperslab reaches beyond"):
        read_frame(write(source, alias, step(3))).field("u")


def test_a_mesh_of_computed_items(write):
    points = f'<DataItem ItemType="Function" Function="JOIN($0, 2*$1, 0*$0)">{item(X)}{item(SQUARE[:, 1])}'
    cells = slab([[0, 1], [1, 1], [2, 3]], item([[9, 0, 1, 2], [9, 0, 2, 3]]))
    tags = f'<DataItem ItemType="Coordinates">{item([[1, 0], [0, 1]])}{item([[1, 2], [3, 4]])}</DataItem>'
    mesh = f'<Topology Type="Triangle">{cells}</Topology><Geometry>{points}</DataItem></Geometry>'
    read = read_mesh(write(grid(mesh, attribute(tags, "tags", "Cell"))))
    assert read.points.tolist() == [[0, 0], [1, 0], [1, 2], [0, 2]]
    assert {name: cells.tolist() for name, cells in read.regions.items()} == {"3": [0], "2": [1]}


def test_a_single_frame_of_another_writer_is_data_but_no_series(tmp_path):
    meshio.write(tmp_path / "one.xdmf", meshio.Mesh(SQUARE * 1.0, [("triangle", HALVES)], {"u": 3.0 * X}))
    frame = read_frame(tmp_path / "one.xdmf")
    assert (frame.field("u").tolist(), frame.cells.tolist()) == ([0, 3, 3, 0], HALVES)
    with pytest.raises(InputError, match="no frames with times"):
        slopes(tmp_path / "one.xdmf")


def test_an_array_that_cannot_be_read_matters_only_if_it_is_wanted(write):
    root = f'<DataItem ItemType="Function" Function="SQRT($0)">{item(X)}</DataItem>'
    path = write(grid(MESH, attribute(X), attribute(root, "v"), attribute([1, 2], "w", "Cell")))
    assert read_frame(path).field("u").tolist() == X.tolist()
    for name, cause in [("v", r"function 'SQRT\(\$0\)' is not supported"), ("w", "'w' is no point data")]:
        with pytest.raises(InputError, match=cause):
            read_frame(path, [name]).field(name)


@pytest.mark.parametrize("pointer", ["/Xdmf/Domain/Grid/Geometry", "/Xdmf/Domain/Grid[1]/Geometry"])
def test_a_submesh_is_a_region_and_tags_stay_on_their_own_mesh(write, pointer):
    half = grid(topology([[0, 1, 2]]), geometry(SQUARE[[2, 0, 1]]), name="half")
    tags = grid(include(pointer), topology([[0, 2], [2, 3]], "PolyLine"), attribute([5, 6], "tags", "Cell"))
    summary = describe(read_mesh(write(grid(MESH), half, tags)))
    assert (summary["cells"], summary["regions"]) == (2, pytest.approx({"half": 0.5}))
    assert summary["boundaries"] == pytest.approx({"5": 2**0.5, "6": 1})


def test_results_do_not_mix_with_tags(write):
    result = grid(include(f"/Xdmf/Domain/Grid[1]/{BOTH}"), attribute([1, 1], "material", "Cell"), time=0)
    tags = grid(include("//Grid[1]/Geometry"), topology(), attribute([1, 2], "tags", "Cell"))
    summary = describe(read_mesh(write(grid(MESH), collection("Temporal", result), tags)))
    assert summary["regions"] == pytest.approx({"1": 0.5, "2": 0.5})


def test_separate_meshes_are_joined_with_a_notice(write):
    path = write(grid(MESH, name="a"), grid(topology(), geometry(np.add(SQUARE, [1, 0])), name="b"))
    with pytest.warns(Notice, match="meshes 'a', 'b' were read as one"):
        assert describe(read_mesh(path))["boundary_measure"] == pytest.approx(6)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (grid(MESH) + TURNED + grid(include("//Grid[@Name='c']/*"), attribute(X)), "names nothing in main"),
        (grid(include("//Grid", "absent.xmf")), r"'absent\.xmf' is missing"),
        (grid(include("//Grid[position() > 1]")), "XPath .* is not supported"),
        (grid(include("/Xdmf/Domain")), "circle"),
        (grid(include("/Xdmf/Domain/Grid/*")), "circle"),
        ('<xi:include href="main.xdmf"/>', "circle"),
        (grid('<Geometry Reference="//Geometry"/>', attribute(X)), "circle"),
        (grid('<Geometry Reference="/Xdmf/Geometry"/>', attribute(X)), "names nothing"),
        (collection("Spatial", '<Grid Reference="/Xdmf/Domain/Grid"/>'), "refers to itself"),
        (grid(topology(), attribute(X)), "no <Geometry>"),
    ],
    ids=range(10),
)
@pytest.mark.parametrize("read", [read_mesh, read_frame])
def test_broken_links_are_refused(write, read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(write(content))


@pytest.mark.parametrize(
    ("times", "cause"),
    [("", "no times"), (f'<Time TimeType="List">{item([0])}</Time>', "1 times for 2 steps")],
)
def test_steps_without_times_are_refused(write, times, cause):
    path = write(collection("Temporal", times, grid(MESH, attribute(X)), grid(MESH, attribute(2 * X))))
    with pytest.raises(InputError, match=cause):
        read_frame(path).field("u")
