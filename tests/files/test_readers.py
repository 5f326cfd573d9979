"""Mesh files of every format, as they come and as they break."""

import itertools
import struct
from pathlib import Path

# isort: split
from mpi4py import MPI

import basix.ufl
import dolfinx
import meshio
import numpy as np
import pytest
import ufl

from rb_dolfinx.core.errors import FileError, InputError, SetupError
from rb_dolfinx.files.extensions import FORMATS
from rb_dolfinx.files.readers import read_mesh

# VTK's reference nodes, in half edge lengths.
HEXAHEDRON = (
    "000 200 220 020 002 202 222 022 100 210 120 010 102 212 122 012 001 201 221 021 "
    "011 211 101 121 110 112 111"
)
REFERENCE_NODES = {
    "triangle6": "00 20 02 10 11 01",
    "quad8": "00 20 22 02 10 21 12 01",
    "quad9": "00 20 22 02 10 21 12 01 11",
    "tetra10": "000 200 020 002 100 110 010 001 101 011",
    "hexahedron20": HEXAHEDRON[: 4 * 20],
    "hexahedron27": HEXAHEDRON,
}
SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1]]
WRITERS = {
    "text22.msh": {"file_format": "gmsh22", "binary": False},
    "binary22.msh": {"file_format": "gmsh22", "binary": True},
    "hdf.xdmf": {},
    "text.xdmf": {"data_format": "XML"},
    "binary.xdmf": {"data_format": "Binary"},
    "text.vtk": {"binary": False},
    "binary.vtk": {"file_format": "vtk42"},
    "text.vtu": {"binary": False},
    "binary.vtu": {},
    "text.mesh": {},
    "binary.meshb": {},
}
TEXT_FILES = [name for name in WRITERS if name.startswith("text")]


def write(path, points, cells, arrays=None, **options):
    mesh = meshio.Mesh(np.array(points, dtype=float), cells, cell_data=arrays)
    meshio.write(path, mesh, **options)
    return path


def write_text(path, text):
    path.write_text(text, encoding="utf-8")
    return path


def write_strip(folder, name):
    """Phases 1 and 2 of areas 1 and 2, at z = 5, with a tagged edge and an unused node."""
    points = [[x, y, 5] for x, y in [[9, 9], *SQUARE, [3, 0], [3, 1]]]
    cells = [("line", [[1, 2]]), ("triangle", [[1, 2, 3], [1, 4, 3], [2, 5, 6], [2, 6, 3]])]
    array = "medit:ref" if ".mesh" in name else "gmsh:physical"
    arrays = {array: [[2], [1, 1, 2, 2]], "gmsh:geometrical": [[1], [5, 6, 7, 8]]}
    return write(folder / name, points, cells, arrays, **WRITERS[name])


def to_dolfinx(data):
    element = basix.ufl.element("P", data.cell_type, data.degree, shape=(data.points.shape[1],))
    return dolfinx.mesh.create_mesh(MPI.COMM_SELF, data.cells, x=data.points, e=ufl.Mesh(element))


def volumes(data):
    """The volume of each phase, from the Jacobians of Basix's element."""
    element = basix.ufl.element("P", data.cell_type, data.degree).basix_element
    points, weights = basix.make_quadrature(element.cell_type, 8)
    gradients = element.tabulate(1, points)[1:, :, :, 0]
    jacobians = np.einsum("iqn,cnj->cqij", gradients, data.points[data.cells])
    cells = np.abs(np.linalg.det(jacobians)) @ weights
    return pytest.approx({tag: cells[data.tags == tag].sum() for tag in set(data.tags.tolist())})


def refusal(path):
    with pytest.raises(FileError) as caught:
        read_mesh(path)
    assert str(path) in str(caught.value)
    return str(caught.value).replace(str(path), "")


def second_order_box(kind):
    """Points and cells that fill [0, 2]^d. The simplices have both orientations."""
    nodes = np.array([[int(digit) for digit in node] for node in REFERENCE_NODES[kind].split()])
    dimension = nodes.shape[1]
    pieces = [nodes]
    if kind.startswith("t"):
        walk = nodes @ np.tril(np.ones((dimension, dimension), dtype=int))
        pieces = [walk[:, list(axes)] for axes in itertools.permutations(range(dimension))]
    origins = itertools.product((0, 2), repeat=dimension)
    lattice = np.concatenate([piece + origin for origin in origins for piece in pieces])
    points, cells = np.unique(lattice, axis=0, return_inverse=True)
    return points / 2, cells.reshape(-1, len(nodes))


def bend(points):
    """A quadratic map with Jacobian 1 + x / 5, so that the box grows by a fifth."""
    bent = points.copy()
    bent[:, 1] += points[:, 0] * points[:, 1] / 5 + points[:, 0] ** 2 / 7
    return bent


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_mesh_silently(tmp_path, capfd, name):
    path = write_strip(tmp_path, name)
    path = path.rename(path.with_suffix(path.suffix.upper()))
    capfd.readouterr()
    data = read_mesh(str(path))
    assert (data.cell_type, data.degree, data.points.shape) == ("triangle", 1, (6, 2))
    assert volumes(data) == {1: 1, 2: 2}
    assert data.notices == ()
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("name", TEXT_FILES)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_saved_on_windows(tmp_path, name, encoding):
    path = write_strip(tmp_path, name)
    path.write_text(path.read_text(), encoding=encoding, newline="\r\n")
    assert volumes(read_mesh(path)) == {1: 1, 2: 2}


@pytest.mark.parametrize("name", WRITERS)
def test_truncated_files_are_refused_silently(tmp_path, capfd, name):
    path = write_strip(tmp_path, name)
    content = path.read_bytes()
    capfd.readouterr()
    for fraction in (0.1, 0.3, 0.5):
        path.write_bytes(content[: int(fraction * len(content))])
        refusal(path)
    assert capfd.readouterr() == ("", "")


def test_vtu_with_a_comment_in_a_code_page(tmp_path):
    path = write_strip(tmp_path, "text.vtu")
    path.write_text(path.read_text() + "<!-- résine -->", encoding="cp1252")
    assert volumes(read_mesh(path)) == {1: 1, 2: 2}


def test_the_end_of_a_binary_vtk_file(tmp_path):
    path = write_strip(tmp_path, "binary.vtk")
    content = path.read_bytes()
    path.write_bytes(content.removesuffix(b"\n"))  # as Gmsh writes it
    assert volumes(read_mesh(path)) == {1: 1, 2: 2}
    path.write_bytes(content[: content.index(b"\nCELL_DATA") - 4])  # without the last cell's type
    assert "truncated" in refusal(path)


def test_files_that_are_no_mesh(tmp_path):
    assert "No such file" in refusal(tmp_path / "absent.msh")
    assert "empty" in refusal(write_text(tmp_path / "a.vtu", ""))
    assert ".msh" in refusal(write_text(tmp_path / "a.geo", "Point(1) = {0, 0, 0};"))
    assert "not a Gmsh" in refusal(write_text(tmp_path / "a.msh", '(0 "Fluent")'))
    path = write_strip(tmp_path, "hdf.xdmf")
    path.with_suffix(".h5").unlink()
    assert "hdf.h5 is missing" in refusal(path)


@pytest.mark.parametrize("kind", REFERENCE_NODES)
@pytest.mark.parametrize("name", ["text22.msh", "binary22.msh", "binary.vtu", "hdf.xdmf"])
def test_curved_cells_have_their_exact_volume(tmp_path, kind, name):
    points, cells = second_order_box(kind)
    dimension = points.shape[1]
    data = read_mesh(write(tmp_path / name, bend(points), [(kind, cells)], **WRITERS[name]))
    assert (data.degree, len(data.points)) == (2, 5**dimension)
    assert volumes(data) == {0: 1.2 * 2**dimension}
    # DOLFINx's own map of each cell must be the bent image of a straight one.
    mesh = to_dolfinx(data)
    probe = np.array([[0.1, 0.2, 0.3]])[:, :dimension]
    x = dolfinx.mesh.entities_to_geometry(mesh, dimension, np.arange(len(cells), dtype=np.int32))
    quadratic, linear = (
        basix.ufl.element("P", data.cell_type, degree).tabulate(0, probe).ravel()
        for degree in (2, 1)
    )
    nodes = mesh.geometry.x[x][:, :, :dimension]
    straight = nodes[:, : len(linear)].copy()
    straight[..., 1] = (straight[..., 1] - straight[..., 0] ** 2 / 7) / (1 + straight[..., 0] / 5)
    np.testing.assert_allclose(quadratic @ nodes, bend(linear @ straight), rtol=0, atol=1e-12)


@pytest.mark.parametrize("kind", REFERENCE_NODES)
def test_straight_cells_rounded_to_six_digits_have_degree_one(tmp_path, kind):
    points, cells = second_order_box(kind)
    rounded = np.vectorize(lambda x: float(f"{x:.6g}"))(points * np.pi / 3 + 1 / 7)
    data = read_mesh(write(tmp_path / "a.vtu", rounded, [(kind, cells)]))
    assert (data.degree, len(data.points)) == (1, 3 ** points.shape[1])


def test_curvature_survives_far_from_the_origin(tmp_path):
    points, cells = second_order_box("triangle6")
    points[:, 1] += 1e-2 * points[:, 0] ** 2
    assert read_mesh(write(tmp_path / "a.vtu", points + 1e6, [("triangle6", cells)])).degree == 2


def test_quadrilaterals_among_triangles_are_split_inside(tmp_path):
    points = [[0, 0], [1, 0.75], [2, 0], [1, 2]]  # a dart and its notch
    for start in range(4):
        cells = [("quad", [np.roll([0, 1, 2, 3], start)]), ("triangle", [[0, 2, 1]])]
        data = read_mesh(write(tmp_path / "a.xdmf", points, cells, {"phase": [[1], [2]]}))
        assert volumes(data) == {1: 1.25, 2: 0.75}
        assert "split" in data.notices[0]


def test_curved_quadrilaterals_among_triangles(tmp_path):
    points, triangles = second_order_box("triangle6")
    same_points, quadrilaterals = second_order_box("quad9")
    np.testing.assert_array_equal(points, same_points)
    for start in range(2):
        order = [*np.roll(range(4), start), *np.roll(range(4, 8), start)]
        cells = [("quad8", quadrilaterals[:3, order]), ("triangle6", triangles[6:])]
        data = read_mesh(write(tmp_path / "a.vtu", bend(points), cells))
        assert (volumes(data), len(data.points)) == ({0: 4.8}, 25)


CUBE = [[x, y, z] for z in (0, 1) for x, y in SQUARE]


@pytest.mark.parametrize(
    ("points", "cells", "cause"),
    [
        ([[0, 0], [1, 1], [2, 2]], {"triangle": [[0, 1, 2]]}, "(1, 1) is degenerate"),
        (SQUARE, {"quad": [[0, 1, 2, 2]]}, "node twice"),
        (SQUARE, {"quad": [[0, 1, 3, 2]]}, "(0.5, 0.5) is tangled"),
        (SQUARE, {"triangle": [[0, 1, 2], [0, 1, 3]]}, "overlaps"),
        (CUBE, {"tetra": [[0, 1, 2, 4], [2, 1, 0, 5]]}, "overlaps"),
        (SQUARE, {"triangle": [[0, 1, 7]]}, "node 7"),
        (SQUARE, {"line": [[0, 1]]}, "no 2D or 3D"),
        ([[0, 0], [1, 0], [0, np.nan]], {"triangle": [[0, 1, 2]]}, "not finite"),
        (CUBE, {"triangle": [[0, 1, 6]]}, "surface in 3D"),
        (CUBE, {"tetra": [[0, 1, 2, 4]], "tetra10": [[*range(8), 0, 1]]}, "mixes"),
        (
            [[0, 0], [1, 0], [0, 1], [0.5, 0.8], [0.5, 0.5], [0, 0.5]],
            {"triangle6": [list(range(6))]},
            "tangled",
        ),
    ],
)
def test_unusable_meshes(tmp_path, points, cells, cause):
    assert cause in refusal(write(tmp_path / "a.vtu", points, cells))


def write_arrays(folder, arrays):
    cells = {"triangle": [[0, 1, 2], [0, 2, 3]]}
    return write(folder / "a.vtu", SQUARE, cells, {name: [a] for name, a in arrays.items()})


@pytest.mark.parametrize(
    ("arrays", "tags", "notice"),
    [
        ({}, [0, 0], ""),
        ({"MaterialIDs": [3.0, 4.0], "colour": [1, 2]}, [3, 4], ""),
        ({"region": [1, 2], "Phase": [5, 6]}, [5, 6], ""),
        ({"grain": [7, 8], "quality": [0.5, 0.9]}, [7, 8], "'grain'"),
        ({"gmsh:geometrical": [1, 2]}, [0, 0], "one phase"),
    ],
)
def test_choice_of_the_phase_array(tmp_path, arrays, tags, notice):
    data = read_mesh(write_arrays(tmp_path, arrays))
    assert data.tags.tolist() == tags
    assert notice in data.notices[0] if notice else not data.notices


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({"a": [1, 2], "b": [2, 2]}, "['a', 'b']"),
        ({"material": [1, 2], "region": [2, 2]}, "['material', 'region']"),
        ({"phase": [1, 1.5]}, "not integers"),
    ],
)
def test_unclear_phase_arrays(tmp_path, arrays, cause):
    assert cause in refusal(write_arrays(tmp_path, arrays))


def write_gmsh41(folder, groups, binary=False):
    """Three triangles of areas 1/2, 1/2 and 1, each a surface that is in the given groups."""

    def pack(layout, *values):
        text = " ".join(map(str, values)).encode() + b"\n"
        return struct.pack("<" + layout, *values) if binary else text

    entities = pack("4Q", 0, 1, 3, 0) + pack("i6dQiQ", 1, *[0] * 6, 1, 1, 0)
    nodes = pack("4Q", 1, 5, 10, 50) + pack("3iQ", 2, 1, 1, 5) + pack("5Q", 50, 10, 20, 30, 40)
    nodes += b"".join(pack("5d", x, y, 0, 0.5, 0.5) for x, y in [[3, 0], *SQUARE])
    elements = pack("4Q", 4, 4, 1, 4) + pack("3iQ", 1, 1, 1, 1) + pack("3Q", 4, 10, 20)
    triangles = [(10, 20, 30), (10, 30, 40), (20, 50, 30)]
    for entity, (tags, triangle) in enumerate(zip(groups, triangles, strict=True), 1):
        entities += pack(f"i6dQ{len(tags)}iQ", entity, *[0] * 6, len(tags), *tags, 0)
        elements += pack("3iQ", 2, entity, 2, 1) + pack("4Q", entity, *triangle)
    sections = {
        b"MeshFormat": b"4.1 1 8\n\1\0\0\0" if binary else b"4.1 0 8",
        b"PhysicalNames": '4\n2 1 "résine"\n2 2 "a b"\n2 9 "all"\n1 1 "a b"'.encode(),
        b"Entities": entities,
        b"Nodes": nodes,
        b"Elements": elements,
    }
    path = folder / "a.msh"
    path.write_bytes(b"".join(b"$%s\n%s\n$End%s\n" % (k, v, k) for k, v in sections.items()))
    return path


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize(
    ("groups", "expected", "names", "notice"),
    [
        ([[1], [-1], [2]], {1: 1, 2: 1}, {"résine": 1, "a b": 2}, ""),
        ([[9, 1], [9, 2], [9, 2]], {1: 0.5, 2: 1.5}, {"résine": 1, "a b": 2}, "'all' contains"),
        ([[7], [], []], {7: 0.5, 0: 1.5}, {}, "2 elements have no tag"),
        ([[], [], []], {0: 2}, {}, "one phase"),
    ],
)
def test_gmsh_physical_groups(tmp_path, binary, groups, expected, names, notice):
    data = read_mesh(write_gmsh41(tmp_path, groups, binary))
    assert (volumes(data), data.names) == (expected, names)
    assert notice in data.notices[0] if notice else not data.notices


@pytest.mark.parametrize("groups", [[[1], [1, 2], [2]], [[1, 2], [1, 2], [9]]])
def test_groups_that_overlap_without_nesting(tmp_path, groups):
    assert "'résine' and 'a b' share" in refusal(write_gmsh41(tmp_path, groups))


@pytest.mark.parametrize(
    ("phases", "expected", "notice"),
    [
        (["résine", np.int32(2)], {1: 0.5, 2: 1.5}, ""),
        (np.array(["all"]), {9: 2}, ""),
        (2, {0: 0.5, 2: 1.5}, "1 elements are in none of the chosen"),
    ],
)
def test_chosen_groups(tmp_path, phases, expected, notice):
    data = read_mesh(write_gmsh41(tmp_path, [[9, 1, 5], [9, 2, 5], [9, 2]]), phases)
    assert volumes(data) == expected
    assert notice in data.notices[0] if notice else not data.notices


def test_chosen_references(tmp_path):
    path = write_strip(tmp_path, "text.mesh")
    assert volumes(read_mesh(path, [2])) == {0: 1, 2: 2}
    with pytest.raises(InputError, match=r"'a', which is no element reference. The file has 1, 2"):
        read_mesh(path, "a")


@pytest.mark.parametrize("phases", [[], True, 1.5, {"all": 1}, {1, 2}, [1, 1], [[1]], b"all"])
def test_malformed_choices(tmp_path, phases):
    with pytest.raises(InputError, match=r"phases (must be|names something twice)"):
        read_mesh(write_gmsh41(tmp_path, [[1], [2], [9]]), phases)


def test_a_missing_package_is_not_called_a_damaged_file(tmp_path, monkeypatch):
    def parse(path, phases):
        raise SetupError("Install h5py.")

    monkeypatch.setitem(FORMATS, ".xdmf", ("XDMF", parse))
    with pytest.raises(SetupError, match=r"^Install h5py\.$"):
        read_mesh(write_text(tmp_path / "a.xdmf", "<Xdmf/>"))


def test_a_line_outside_the_cells_gets_a_notice(tmp_path):
    cells = [("line", [[0, 1], [2, 3]]), ("triangle", [[0, 1, 2]])]
    data = read_mesh(write(tmp_path / "a.msh", SQUARE, cells, **WRITERS["text22.msh"]))
    assert "1 line elements" in data.notices[0]


@pytest.mark.parametrize("name", ["prisms.msh", "pyramids.msh", "hexahedra.mesh"])
def test_curved_solids_as_gmsh_writes_them(name):
    """Two unit cubes, each of one group, bent by `bend`. The MSH files are partitioned."""
    data = read_mesh(Path(__file__).parents[1] / "data" / "gmsh" / name)
    assert volumes(data) == {1: 1.1, 2: 1.3}


@pytest.mark.parametrize("cell_type", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
@pytest.mark.parametrize("degree", [1, 2])
def test_files_of_dolfinx(tmp_path, cell_type, degree):
    kinds = {"triangle": "triangle6", "quadrilateral": "quad9", "tetrahedron": "tetra10"}
    kind = kinds.get(cell_type, "hexahedron27")
    points, cells = second_order_box(kind)
    points, dimension = bend(points) if degree == 2 else points, points.shape[1]
    mesh = to_dolfinx(read_mesh(write(tmp_path / "source.vtu", points, [(kind, cells)])))
    mesh.topology.create_connectivity(dimension - 1, dimension)
    with dolfinx.io.XDMFFile(mesh.comm, tmp_path / "a.xdmf", "w") as file:
        file.write_mesh(mesh)
        for name, dim in ("facets", dimension - 1), ("cell_tags", dimension):
            right = dolfinx.mesh.locate_entities(mesh, dim, lambda x: x[0] > 0.99)
            tags = dolfinx.mesh.meshtags(mesh, dim, right, np.full_like(right, dim))
            tags.name = name
            file.write_meshtags(tags, mesh.geometry)
    with dolfinx.io.VTKFile(mesh.comm, tmp_path / "a.pvd", "w") as file:
        file.write_mesh(mesh)
    left, right = 2 ** (dimension - 1) * np.array([1.1, 1.3] if degree == 2 else [1, 1])
    assert volumes(read_mesh(tmp_path / "a.xdmf")) == {0: left, dimension: right}
    assert volumes(read_mesh(next(tmp_path.glob("a*.vtu")))) == {0: left + right}


@pytest.mark.parametrize(("layers", "is_noticed"), [(3, False), (4, True)])
@pytest.mark.parametrize("cells", ["Quadrilaterals 1 1 2 4 3 1", "Hexahedra 1 1 2 4 3 5 6 8 7 1"])
def test_medit_files_that_lack_cells_get_a_notice(tmp_path, cells, layers, is_noticed):
    layers += cells.startswith("Hexahedra")
    rows = [f"{x} {y} {z} 0" for z, y, x in itertools.product(range(layers), (0, 1), (0, 1))]
    text = "\n".join(["Dimension 3", f"Vertices {len(rows)}", *rows, cells, "End"])
    notices = read_mesh(write_text(tmp_path / "a.mesh", text)).notices
    assert [notice.startswith("12 of the file's") for notice in notices] == [True] * is_noticed


def test_medit_keeps_double_precision_and_skips_other_sections(tmp_path):
    text = """MeshVersionFormatted 1 # Triangles follow
    Dimension
    2
    Vertices 3  0 0 1  1.000000001D0 0 1  0 1 1
    RequiredEdges 1 1
    Triangles 1  1 2 3 4"""
    data = read_mesh(write_text(tmp_path / "a.mesh", text))
    assert (data.points[1, 0], data.tags.tolist()) == (1.000000001, [4])


ABAQUS_SQUARE = "*Node\n10, 0., 0.\n20, 1., 0.\n** a comment\n30, 1., 1.\n40, 0., 1.\n"


@pytest.mark.parametrize(
    ("element_type", "kind"),
    [("CPS6M", "triangle6"), ("DC2D8", "quad8"), ("C3D10", "tetra10"), ("C3D20R", "hexahedron20")],
)
def test_abaqus_curved_elements_over_several_lines(tmp_path, element_type, kind):
    points, cells = second_order_box(kind)
    lines = ["*NODE", *(", ".join(map(str, [i, *x])) for i, x in enumerate(bend(points), 1))]
    lines.append(f"*ELEMENT, TYPE={element_type},\nELSET=Bulk")
    for number, cell in enumerate(cells + 1, 1):
        lines += [", ".join(map(str, [number, *cell[:5]])) + ",", ", ".join(map(str, cell[5:]))]
    data = read_mesh(write_text(tmp_path / "a.inp", "\n".join(lines)))
    assert (volumes(data), data.names) == ({1: 1.2 * 2 ** points.shape[1]}, {"Bulk": 1})


def test_abaqus_sets_as_gmsh_writes_them(tmp_path):
    write_text(tmp_path / "nodes.inc", ABAQUS_SQUARE)
    text = """*Include, input=nodes.inc
    *ELEMENT, type=T3D2, ELSET=Line1
    1, 10, 20
    *ELEMENT, type=CPS3, ELSET=Surface1
    2, 10, 20, 30
    *ELEMENT, type=CPS3, ELSET=Surface2
    3, 10, 30, 40
    *ELSET,ELSET=edge
    1,
    *ELSET,ELSET=fibre
    3,
    *ELSET,ELSET="epoxy, cured"
    surface1"""
    data = read_mesh(write_text(tmp_path / "a.inp", text))
    assert data.names == {"fibre": 1, "epoxy, cured": 2}
    assert data.points[data.cells[data.tags == 1]].tolist() == [[[0, 0], [1, 1], [0, 1]]]


def test_abaqus_assembly(tmp_path):
    def part(name, element_type, element_set):
        return f"""*Part, name={name}\n{ABAQUS_SQUARE}*Element, type={element_type}
        1, 10, 20, 30, 40
        *Elset, elset={element_set}, generate
        1, 1, 1
        *Elset, elset=Output
        1
        *Solid Section, elset={element_set.upper()}, material={name}-material
        ,
        *End Part\n"""

    text = part("A", "CPE4R", "Set-1") + part("B", "DC2D4", "Set-1")
    text += part("C", "CPS4", "_PickedSet2") + part("Unused", "CPS4", "Spare")
    text += """*Assembly, name=Assembly
    *Instance, name=A-1, part=A
    *End Instance
    *Instance, name=B-1, part=B
    1., 0., 0.
    1., 0., 0., 1., 0., 1., -90.
    *End Instance
    *Instance, name=C-1, part=C
    0., 1., 0.
    *End Instance
    *Node
    10, 7., 7., 7.
    *End Assembly
    *Element Output
    S, E"""
    data = read_mesh(write_text(tmp_path / "a.inp", text))
    assert data.names == {"A.Set-1": 1, "B.Set-1": 2, "C-material": 3}
    centres = data.points[data.cells[np.argsort(data.tags)]].mean(axis=1)
    np.testing.assert_allclose(centres, [[0.5, 0.5], [1.5, -0.5], [0.5, 1.5]], rtol=1e-14)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("*Element, type=COH2D4\n1, 10, 20, 30, 40", "COH2D4"),
        ("*Element, type=CPS4\n1, 10, 20, 30", "truncated"),
        ("*Element, type=CPS3\n1, 10, 20, 31", "node 31"),
        ("*Elgen\n1, 5", "*ELGEN"),
        ("*Include, input=more.inp", "more.inp"),
    ],
)
def test_abaqus_refusals(tmp_path, text, cause):
    assert cause in refusal(write_text(tmp_path / "a.inp", ABAQUS_SQUARE + text))
