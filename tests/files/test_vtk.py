"""VTK files: those that VTK itself wrote, and others written here from the specification."""

import itertools
import lzma
import subprocess
import sys
import zlib
from base64 import b64encode
from pathlib import Path

import lz4.block
import numpy as np
import pytest

from rb_dolfinx.core.errors import FileError, InputError, SetupError
from rb_dolfinx.files.extensions import FORMATS
from rb_dolfinx.files.readers import read_mesh
from rb_dolfinx.files.vtk import read_vtk, read_vtk_image

INPUTS = Path(__file__).parents[1] / "data" / "inputs"
QUARTERS = [
    *("appended_raw.vtu", "voxel_cells.vtu", "lz4.vtu", "string_field.vtu", "image.vti"),
    *("color_scalars.vtk", "binary_51.vtk", "bytes_51.vtk", "structured_points_51.vtk"),
    *("polydata.vtk", "point_labels.vtk"),
]
COMPRESSORS = {
    "": None,
    "vtkZLibDataCompressor": zlib.compress,
    "vtkLZMADataCompressor": lzma.compress,
    "vtkLZ4DataCompressor": lambda block: lz4.block.compress(block, store_size=False),
}
# Two rectangles, of areas 1 and 2.
POINTS = [[x, y, 0] for y in (0, 1) for x in (0, 1, 3)]
COORDINATES = " ".join(map(str, np.ravel(POINTS)))
RECTANGLES = (
    f"UNSTRUCTURED_GRID\nPOINTS 6 float\n{COORDINATES}\n"
    "CELLS 2 10\n4 0 1 4 3\n4 1 2 4 5\nCELL_TYPES 2\n9 8\n"
)


def volumes(mesh):
    """The volume of each phase, in a mesh of simplices or parallelepipeds."""
    x, dimension = mesh.points[mesh.cells], mesh.points.shape[1]
    neighbours = [1, 2, 4] if mesh.cell_type == "hexahedron" else [1, 2, 3][:dimension]
    sizes = np.abs(np.linalg.det(x[:, neighbours] - x[:, :1]))
    sizes /= {"triangle": 2, "tetrahedron": 6}.get(mesh.cell_type, 1)
    return {tag: sizes[mesh.tags == tag].sum() for tag in np.unique(mesh.tags).tolist()}


def legacy(folder, *parts, form="ASCII"):
    head = f"# vtk DataFile Version 3.0\n\n{form}\nDATASET "
    path = folder / "a.vtk"
    path.write_bytes(b"".join(p.encode() if isinstance(p, str) else p for p in (head, *parts)))
    return path


def text_array(name, values, kind="Int32", components=1):
    attributes = f'type="{kind}" Name="{name}" NumberOfComponents="{components}" format="ascii"'
    return f"<DataArray {attributes}>{' '.join(map(str, np.ravel(values)))}</DataArray>"


def xml(path, kind, body, attributes=""):
    path.write_text(f'<VTKFile type="{kind}"><{kind} {attributes}>{body}</{kind}></VTKFile>')
    return path


def piece(points, cells, code, array=text_array, **arrays):
    offsets = np.cumsum([len(cell) for cell in cells])
    return (
        f'<Piece NumberOfPoints="{len(points)}" NumberOfCells="{len(cells)}"><CellData>'
        + "".join(array(name, values) for name, values in arrays.items())
        + f"</CellData><Points>{array('Points', points, 'Float64', 3)}</Points><Cells>"
        + array("connectivity", cells, "Int64")
        + array("offsets", offsets, "Int64")
        + array("types", [code] * len(cells), "UInt8")
        + "</Cells></Piece>"
    )


@pytest.mark.parametrize("name", QUARTERS)
def test_files_that_vtk_wrote(name):
    mesh = read_mesh(INPUTS / name)
    box = np.ptp(mesh.points, axis=0).prod()
    assert volumes(mesh) == pytest.approx({0: 0.75 * box, 1: 0.25 * box}, rel=1e-6)
    assert bool(mesh.notices) == (name == "point_labels.vtk")


@pytest.mark.parametrize("name", QUARTERS)
def test_a_file_that_is_cut_off_never_passes_in_silence(tmp_path, name):
    content, path = (INPUTS / name).read_bytes(), tmp_path / name
    for end in np.linspace(0.05, 0.9, 12) * len(content):
        path.write_bytes(content[: int(end)])
        try:
            notices = read_mesh(path).notices
        except FileError:
            continue
        assert "one phase" in notices[0]


@pytest.mark.parametrize("version", ["0.1", "2.2"])
@pytest.mark.parametrize("is_old", [True, False])
def test_lagrange_hexahedra_in_either_order(tmp_path, version, is_old):
    raw = read_vtk(INPUTS / "old_lagrange_hexahedra.vtu", None)
    cells = raw.blocks[0].nodes.copy()
    x = raw.points[cells]
    np.testing.assert_array_equal(2 * x[:, 16:20], x[:, :4] + x[:, 4:8])
    if is_old:
        cells[:, [18, 19]] = cells[:, [19, 18]]
    path = xml(tmp_path / "a.vtu", "UnstructuredGrid", piece(raw.points, cells, 72))
    path.write_text(path.read_text().replace("<VTKFile", f'<VTKFile version="{version}"'))
    mesh = read_mesh(path)
    assert (len(mesh.cells), volumes(mesh)) == (8, pytest.approx({0: 8}))


@pytest.mark.parametrize("compressor", COMPRESSORS)
@pytest.mark.parametrize("storage", ["inline", "base64", "raw"])
def test_every_binary_encoding(tmp_path, compressor, storage):
    def array(name, values, kind="Int32", components=1):
        data = np.array(values, np.dtype(kind.lower()).newbyteorder(order)).tobytes()
        header = [len(data)]
        if compress := COMPRESSORS[compressor]:
            blocks = [compress(data[i : i + 40]) for i in range(0, len(data), 40)]
            header, data = [len(blocks), 40, len(data) % 40, *map(len, blocks)], b"".join(blocks)
        header = np.array(header, f"{order}u{width}").tobytes()
        encoded = b64encode(header) + b64encode(data) if compress else b64encode(header + data)
        start = f'<DataArray type="{kind}" Name="{name}" NumberOfComponents="{components}" format='
        if storage == "inline":
            return f'{start}"binary">\n {encoded.decode()}\n</DataArray>'
        offset = len(appended)
        appended.extend(header + data if storage == "raw" else encoded)
        return f'{start}"appended" offset="{offset}"/>'

    for order, width in itertools.product("<>", (4, 8)):
        appended = bytearray()
        body = piece(POINTS, [[0, 1, 4, 3], [1, 2, 5, 4]], 9, array, other=[1, 1], phase=[300, -2])
        head = (
            f'<VTKFile type="UnstructuredGrid" header_type="UInt{8 * width}" '
            f'byte_order="{"Big" if order == ">" else "Little"}Endian" compressor="{compressor}">'
            f'<UnstructuredGrid>{body}</UnstructuredGrid><AppendedData encoding="{storage}">\n _'
        )
        (path := tmp_path / "a.vtu").write_bytes(
            head.encode() + appended + b"\n</AppendedData></VTKFile>"
        )
        assert volumes(read_mesh(path)) == pytest.approx({300: 1, -2: 2})


@pytest.mark.parametrize(
    "dataset",
    [
        RECTANGLES,
        f"POLYDATA\nPOINTS 6 double\n{COORDINATES}\nTRIANGLE_STRIPS 1 6\n5 1 1 4 2 5\n"
        "POLYGONS 1 5\n4 0 1 4 3\n",
        f"structured_grid\ndimensions 3 2 1\npoints 6 int\n{COORDINATES}\n",
        "RECTILINEAR_GRID\nFIELD f 1\nTIME 1 1 double\n0.5\nDIMENSIONS 3 2 1\n"
        "X_COORDINATES 3 float\n0 1 3\nY_COORDINATES 2 float\n0 1\nZ_COORDINATES 1 float\n7\n",
    ],
)
def test_every_legacy_dataset(tmp_path, dataset):
    data = (
        "POINT_DATA 6\nSCALARS u float\n1 2 3 4 5 nan\nCELL_DATA 2\nVECTORS v float\n1 2 3 4 5 6\n"
        "METADATA\nCOMPONENT_NAMES\n\ny\n\nINFORMATION 1\nNAME a LOCATION b\nDATA 2 1 2\n\n"
        "LOOKUP_TABLE t 1\n0 0 0 1\nCOLOR_SCALARS phase 1\n0.0117647 0.784314\n"
    )
    assert volumes(read_mesh(legacy(tmp_path, dataset, data))) == pytest.approx({3: 1, 200: 2})


def test_binary_bits_and_strings(tmp_path):
    long_name = "x" * 70
    path = legacy(
        tmp_path,
        "STRUCTURED_POINTS\nDIMENSIONS 3 2 1\nCELL_DATA 2\nFIELD f 3\nmy%20names 1 2 string\n",
        b"\xc3a b\x80\x46" + long_name.encode(),
        b"\nbits 1 2 bit\n\x80\nblanks 1 2 unsigned_char\n\n \n",
        form="BINARY",
    )
    assert read_mesh(path, ("my names",)).names == {"a b": 1, long_name: 2}
    assert read_mesh(path, ("bits",)).tags.tolist() == [1, 0]
    assert read_mesh(path, ("blanks",)).tags.tolist() == [10, 32]
    with pytest.raises(FileError, match=r"'my names', 'bits', 'blanks'.*phases="):
        read_mesh(path)


@pytest.mark.parametrize(
    ("data", "phases", "cause"),
    [
        ("CELL_DATA 2\nSCALARS a float\n1 2.5", ("a",), "not integers"),
        ("CELL_DATA 2\nSCALARS phase int\n1 2\nSCALARS phase int\n2 1", None, "could hold"),
        ("CELL_DATA 3\nSCALARS phase int\n1 2 3", None, "3 values for 2 cells"),
        ("CELL_DATA 2\nSCALARS phase int\n1 2 3", None, "damaged"),
    ],
)
def test_arrays_that_give_no_phases(tmp_path, data, phases, cause):
    with pytest.raises(FileError, match=cause):
        read_mesh(legacy(tmp_path, RECTANGLES, data), phases)


@pytest.mark.parametrize(
    ("phases", "cause"),
    [(("c",), r"arrays \['a'\]"), (("a", "c"), "one of its"), (("b",), "on the points")],
)
def test_a_choice_that_is_no_cell_array(tmp_path, phases, cause):
    data = "CELL_DATA 2\nSCALARS a int\n1 2\nPOINT_DATA 6\nSCALARS b int\n1 1 2 1 1 2"
    with pytest.raises(InputError, match=cause):
        read_vtk(legacy(tmp_path, RECTANGLES, data), phases)


@pytest.mark.parametrize(
    "data",
    ["POINT_DATA 6\nSCALARS a int\n1 1 2 1 1 2", "CELL_DATA 2\nCOLOR_SCALARS a 3\n1 0 0 0 0 1"],
)
def test_labels_that_cannot_be_used_get_a_notice(tmp_path, data):
    (notice,) = read_mesh(legacy(tmp_path, RECTANGLES, data)).notices
    assert "['a']" in notice and "one phase" in notice


@pytest.mark.parametrize("is_parallel", [False, True])
def test_pieces_are_joined_without_their_ghosts(tmp_path, is_parallel):
    left = piece(POINTS, [[0, 1, 3, 4], [1, 2, 4, 5]], 8, phase=[1, 9], vtkGhostType=[0, 1])
    right = piece(np.array(POINTS)[[5, 4, 1, 2]], [[0, 1, 2, 3]], 9, phase=[2])
    path = xml(tmp_path / "a.vtu", "UnstructuredGrid", left + right)
    if is_parallel:
        for name, body in ("left", left), ("right", right):
            xml(tmp_path / f"{name}.vtu", "UnstructuredGrid", body)
        sources = '<Piece Source="left.vtu"/><Piece Source="right.vtu"/>'
        path = xml(tmp_path / "a.pvtu", "PUnstructuredGrid", sources)
    mesh = read_mesh(path)
    assert (len(mesh.points), volumes(mesh)) == (6, pytest.approx({1: 1, 2: 2}))


def test_a_crack_that_reaches_another_piece_is_not_closed(tmp_path):
    cracked = piece([*POINTS, POINTS[1]], [[0, 1, 3], [6, 4, 3]], 5)
    path = xml(tmp_path / "a.vtu", "UnstructuredGrid", cracked + piece(POINTS, [[1, 2, 4]], 5))
    with pytest.raises(FileError, match="one piece"):
        read_mesh(path)


@pytest.mark.parametrize(("code", "shape", "size"), [(13, "prism", 6), (14, "pyramid", 5)])
def test_wedges_and_pyramids_keep_their_order(tmp_path, code, shape, size):
    path = xml(tmp_path / "a.vtu", "UnstructuredGrid", piece(POINTS, [range(size)], code))
    (block,) = read_vtk(path, None).blocks
    assert (block.shape, block.nodes.tolist()) == (shape, [list(range(size))])


@pytest.mark.parametrize(("code", "size"), [(70, 8), (72, 20), (76, 6), (42, 4)])
def test_cells_that_only_have_the_size_of_a_known_one(tmp_path, code, size):
    path = xml(tmp_path / "a.vtu", "UnstructuredGrid", piece(POINTS, [[0] * size], code))
    with pytest.raises(FileError, match=f"cell type {code}"):
        read_mesh(path)


@pytest.mark.parametrize("place", ["Cell", "Point"])
def test_an_image_in_pieces_with_a_direction(tmp_path, place):
    labels, extra = np.arange(24).reshape(2, 3, 4), int(place == "Cell")
    body = "".join(
        f'<Piece Extent="{low + 5} {high + 4 + extra} 0 {2 + extra} 0 {1 + extra}"><{place}Data>'
        f"{text_array('phase', labels[..., low:high])}</{place}Data></Piece>"
        for low, high in [(2, 4), (0, 3 - extra)]
    )
    attributes = (
        f'WholeExtent="5 {8 + extra} 0 {2 + extra} 0 {1 + extra}" Origin="10 20 30" '
        'Spacing="1 2 4" Direction="0 -1 0 1 0 0 0 0 1"'
    )
    path = xml(tmp_path / "a.vti", "ImageData", body, attributes)
    values, spacing, notices = read_vtk_image(path)
    np.testing.assert_array_equal(values, labels)
    assert spacing == (1, 2, 4) and "turned" in notices[-1]

    mesh = read_mesh(path)
    k, j, i = np.array(np.unravel_index(mesh.tags, labels.shape)) + extra / 2
    centres = np.column_stack([10 - 2 * j, 25 + i, 30 + 4 * k])
    np.testing.assert_allclose(mesh.points[mesh.cells].mean(axis=1), centres, rtol=1e-14)


def test_a_flat_image_of_greys_keeps_its_number_type(tmp_path):
    head = "STRUCTURED_POINTS\nDIMENSIONS 3 2 1\nSPACING 0.5 2 0\nPOINT_DATA 6\nSCALARS g float\n"
    greys = np.arange(6, dtype=">f4") / np.float32(4)
    path = legacy(tmp_path, head, greys.astype(">f4").tobytes(), form="BINARY")
    values, spacing, _ = read_vtk_image(path)
    assert (values.dtype, spacing) == (np.float32, (0.5, 2))
    np.testing.assert_array_equal(values, greys.reshape(2, 3))
    assert "one phase" in read_mesh(path).notices[0]


@pytest.mark.parametrize(("module", "name"), [("lz4.block", "lz4.vtu"), ("meshio", "a.meshb")])
def test_a_missing_library_is_named(monkeypatch, module, name):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(SetupError, match=f"pip install {module.partition('.')[0]}`"):
        FORMATS[Path(name).suffix][1](INPUTS / name, None)


def test_the_readers_import_without_optional_libraries():
    script = (
        "import sys; sys.modules.update(h5py=None, meshio=None, lz4=None)\n"
        "from rb_dolfinx.files.readers import read_mesh\n"
        "print(len(read_mesh(sys.argv[1]).cells))"
    )
    command = [sys.executable, "-c", script, INPUTS / "two_grids.xmf"]
    assert subprocess.check_output(command, text=True).split() == ["320"]
