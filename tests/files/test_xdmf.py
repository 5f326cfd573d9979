"""XDMF files: their grids, sets, references and data files."""

import sys
from pathlib import Path

import h5py
import meshio
import numpy as np
import pytest

from rb_dolfinx.core.errors import FileError, InputError, SetupError
from rb_dolfinx.files.readers import read_mesh
from rb_dolfinx.files.xdmf.reader import read_xdmf

INPUTS = Path(__file__).parents[1] / "data" / "inputs"
# Three rectangles in a row, of areas 1, 2 and 4.
POINTS = np.array([[x, y] for y in (0.0, 1.0) for x in (0, 1, 3, 7)])
CELLS = np.array([[0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6]])


def item(values):
    shape, text = (" ".join(map(str, part)) for part in (np.shape(values), np.ravel(values)))
    return f'<DataItem Dimensions="{shape}">{text}</DataItem>'


def grid(name, *children, cells=CELLS, points=POINTS):
    return (
        f'<Grid Name="{name}"><Topology TopologyType="Quadrilateral">{item(cells)}</Topology>'
        f'<Geometry GeometryType="XY">{item(points)}</Geometry>{"".join(children)}</Grid>'
    )


def attribute(name, data):
    return f'<Attribute Name="{name}" Center="Cell">{data}</Attribute>'


def cell_set(name, rows):
    return f'<Set Name="{name}" SetType="Cell">{item(rows)}</Set>'


def write(folder, *grids):
    path = folder / "a.xdmf"
    namespace = 'xmlns:xi="http://www.w3.org/2001/XInclude"'
    path.write_text(f"<Xdmf {namespace}><Domain>{''.join(grids)}</Domain></Xdmf>")
    return path


def areas(mesh):
    """The area of each phase, by its name where it has one."""
    names = {tag: name for name, tag in mesh.names.items()}
    sizes = np.ptp(mesh.points[mesh.cells], axis=1).prod(axis=1)
    return {names.get(tag, tag): sizes[mesh.tags == tag].sum() for tag in mesh.tags.tolist()}


def test_one_grid_for_each_material():
    mesh = read_mesh(INPUTS / "two_grids.xmf")
    x = mesh.points[mesh.cells]
    volumes = np.bincount(mesh.tags, np.abs(np.linalg.det(x[:, 1:] - x[:, :1])))
    assert mesh.names == {"matrix": 1, "fibre": 2}
    np.testing.assert_allclose(volumes / volumes.sum(), [0, 7 / 8, 1 / 8], rtol=1e-12)
    assert read_mesh(INPUTS / "two_grids.xmf", ("fibre", "matrix")).names["fibre"] == 1


@pytest.mark.parametrize("has_arrays", [False, True])
def test_grids_on_points_of_their_own(tmp_path, has_arrays):
    left, right = (attribute("phase", item(tags)) * has_arrays for tags in ([5, 6], [5]))
    own = {"cells": [[0, 1, 2, 3]], "points": POINTS[CELLS[2]]}
    parts = grid("a", left, cells=CELLS[:2]), grid("b", right, **own)
    with pytest.raises(FileError, match="more than one mesh"):
        read_mesh(write(tmp_path, *parts))
    path = write(tmp_path, '<Grid GridType="Collection">', *parts, "</Grid>")
    mesh = read_mesh(path)
    assert (len(mesh.points), areas(mesh)) == (8, {5: 5, 6: 2} if has_arrays else {"a": 3, "b": 4})
    assert areas(read_mesh(path, ("a", "b"))) == {"a": 3, "b": 4}


def test_sets(tmp_path):
    sets = [cell_set("ends", [0, 2]), cell_set("middle", [1])]
    assert areas(read_mesh(write(tmp_path, grid("a", *sets)))) == {"ends": 5, "middle": 2}
    path = write(tmp_path, grid("a", *sets, cell_set("left", [0]), cell_set("right", [1, 2])))
    assert areas(read_mesh(path)) == {0: 7}
    assert "phases=" in read_mesh(path).notices[0]
    assert areas(read_mesh(path, ("left", "right"))) == {"left": 1, "right": 6}
    with pytest.raises(InputError, match=r"grids and sets \['a', 'ends'"):
        read_xdmf(path, ("left", "top"))


@pytest.mark.parametrize(
    "link",
    [
        "<xi:include xpointer=\"xpointer(//Grid[@Name='b']"
        '/*[self::Topology or self::Geometry])"/>',
        '<xi:include xpointer="element(/1/1/2/1)"/><xi:include xpointer="element(/1/1/2/2)"/>',
        '<Topology Reference="/Xdmf/Domain/Grid[2]/Topology"/>'
        '<Geometry Reference="XML">/Xdmf/Domain/Grid/Geometry</Geometry>',
    ],
)
def test_tags_go_to_the_grid_that_they_refer_to(tmp_path, link):
    tags = f"<Grid>{link}{attribute('phase', item([8]))}</Grid>"
    path = write(tmp_path, grid("a", cells=CELLS[:1]), grid("b", cells=CELLS[1:2]), tags)
    assert areas(read_mesh(path)) == {0: 1, 8: 2}


def test_arrays_of_one_name(tmp_path):
    steps = [grid("a", attribute("phase", item(tags))) for tags in ([1, 1, 2], [1, 2, 2])]
    with pytest.raises(FileError, match="could hold the phases"):
        read_mesh(write(tmp_path, *steps))
    series = '<Grid GridType="Collection" CollectionType="Temporal">'
    mesh = read_mesh(write(tmp_path, series, *steps, "</Grid>"))
    assert areas(mesh) == {1: 3, 2: 4}
    assert "time steps" in mesh.notices[0]


def test_a_dataset_with_a_colon_in_its_name(tmp_path, monkeypatch):
    with h5py.File(tmp_path / "file.h5", "w") as store:
        store["MeshTags/gmsh:physical"] = [1, 2, 1]
    data = '<DataItem Dimensions="3" Format="HDF">file.h5:/MeshTags/gmsh:physical</DataItem>'
    path = write(tmp_path, grid("a", attribute("gmsh:physical", data)))
    assert areas(read_mesh(path)) == {1: 5, 2: 2}
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(SetupError, match="pip install h5py"):
        read_xdmf(path, None)


def test_binary_data_recorded_with_its_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("out").mkdir()
    mesh = meshio.Mesh(POINTS, {"quad": CELLS}, cell_data={"phase": [[1, 2, 1]]})
    mesh.write("out/mesh.xdmf", data_format="Binary")
    assert "out/mesh1.bin" in Path("out/mesh.xdmf").read_text()
    assert areas(read_mesh(tmp_path / "out" / "mesh.xdmf")) == {1: 5, 2: 2}


def test_bytes_amid_a_binary_file(tmp_path):
    (tmp_path / "a.bin").write_bytes(bytes([9, 200, 3, 200, 9]))
    data = '<DataItem Dimensions="3" Format="Binary" NumberType="UChar" Seek="1">a.bin</DataItem>'
    assert areas(read_mesh(write(tmp_path, grid("a", attribute("phase", data))))) == {200: 5, 3: 2}


def test_a_mixed_topology_that_counts_from_one(tmp_path):
    values = [2, 2, 1, 2, 5, *CELLS[0] + 1, 3, 4, *CELLS[1] + 1]
    path = write(tmp_path, grid("a", attribute("phase", item([7, 1, 2])), cells=values))
    path.write_text(path.read_text().replace('"Quadrilateral"', '"Mixed" BaseOffset="1"'))
    assert areas(read_mesh(path)) == {1: 1, 2: 2}
