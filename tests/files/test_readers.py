"""Mesh files of every format, as they come and as they break."""

import itertools
from pathlib import Path

import basix.ufl
import dolfinx
import numpy as np
import pytest
from files.mesh_files import (
    REFERENCE_NODES,
    SQUARE,
    TEXT_FILES,
    WRITERS,
    bend,
    refusal,
    second_order_box,
    to_dolfinx,
    volumes,
    write,
    write_strip,
    write_text,
)

from rb_dolfinx.core.errors import SetupError
from rb_dolfinx.files.extensions import FORMATS
from rb_dolfinx.files.readers import read_mesh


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
