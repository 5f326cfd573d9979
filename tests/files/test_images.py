"""Scans as raw, NumPy, HDF5 and VTK arrays, what all formats share, and writing .vti files."""

import json
import tracemalloc

import h5py
import numpy as np
import pytest
import tifffile
from files.scans import COLOURS, STACK, greys, reads_as, save_slices, says
from numpy.testing import assert_array_equal

from rb_dolfinx.core.errors import FileError, InputError, SolverError
from rb_dolfinx.files.images import read_image, write_vti
from rb_dolfinx.files.text import read_content
from rb_dolfinx.files.vtk.xml_datasets import parse_xml


@pytest.mark.parametrize("dtype", ["u1", "<u2", ">u2", ">f4"])
def test_raw(tmp_path, dtype):
    STACK.astype(dtype).tofile(path := tmp_path / "scan.raw")
    reads_as(path, shape=(11, 6, 12), dtype=dtype)
    reads_as(path, STACK.reshape(72, 11), shape=(11, 72), dtype=dtype)
    reads_as(path, STACK.reshape(72, 11), shape=(11, 72, 1), dtype=dtype)


@pytest.mark.parametrize(
    ("size", "shape", "hint"),
    [
        (240, (4, 5, 6), r"240 bytes.*take 120; dtype='uint16', or shape=\(4, 5, 12\)"),
        (128, (4, 5, 6), "header of 8 bytes"),
        (2000, (11, 11, 11), r"shape=\(10, 10, 10\) with dtype='uint16'"),
        (1000, None, r"needs shape.*\(10, 10, 10\)"),
    ],
)
def test_raw_of_the_wrong_length(tmp_path, size, shape, hint):
    (path := tmp_path / "scan.raw").write_bytes(bytes(size))
    with pytest.raises(FileError if shape else InputError, match=hint):
        read_image(path, shape=shape)


@pytest.mark.parametrize("order", "CF")
def test_npy_is_indexed_zyx_in_either_memory_order(tmp_path, order):
    path = tmp_path / "scan.npy"
    for array in (STACK, STACK.astype(">f8"), STACK[..., None], np.stack([STACK] * 3, -1)):
        np.save(path, np.asarray(array, order=order))
        reads_as(path)
    np.save(path, np.asarray(STACK[0], order=order))
    reads_as(path, STACK[0])


@pytest.mark.parametrize(
    ("array", "error", "cause"),
    [
        (STACK.astype(object), FileError, "type object"),
        (STACK * 1j, FileError, "complex"),
        (np.arange(5), FileError, "no 2D or 3D image"),
        (np.zeros((0, 4, 4)), FileError, "no 2D or 3D image"),
        (np.stack([STACK] * 2), FileError, "time series"),
        (COLOURS[STACK], FileError, "colour image"),
        (np.where(STACK, 1, np.nan), FileError, "NaN"),
        (STACK / 2, InputError, "not whole.*thresholds"),
        (STACK * 1e30, InputError, "64-bit"),
    ],
)
def test_arrays_that_are_no_labels(tmp_path, array, error, cause):
    np.save(path := tmp_path / "scan.npy", array)
    with pytest.raises(error, match=cause):
        read_image(path)


@pytest.mark.parametrize(
    ("first", "last", "dtype"),
    [(0, 255, "u1"), (5, -1, "i1"), (200, -1, "i2"), (0, 256, "u2"), (-1, 2**40, "i8")],
)
def test_labels_widen_as_late_slices_need(tmp_path, first, last, dtype):
    stack = np.zeros((5, 300, 300))
    stack[0], stack[-1] = first, last
    np.save(path := tmp_path / "scan.npy", stack)
    assert reads_as(path, stack).labels.dtype == dtype


def test_thresholds(tif):
    stack = np.random.default_rng(1).integers(256, size=(20, 20, 20), dtype=np.uint8)
    tifffile.imwrite(tif, stack)
    with pytest.raises(InputError, match=r"scan\.tif.*grey-scale.*thresholds=\[90\]"):
        read_image(tif)
    assert not reads_as(tif, stack >= 90, thresholds=[90]).notices
    reads_as(tif, np.digitize(stack, [-1, 89.5, 200]), thresholds=(-1, 89.5, 200))
    assert says(reads_as(tif, 0 * stack, thresholds=300), "from 0 to 255")


@pytest.mark.parametrize(
    "options",
    [
        *({"thresholds": bad} for bad in ([], [2, 1], [1, 1], [np.nan], "90", [[1], [2, 3]])),
        *({"shape": bad} for bad in (5, (11, 6, 0), (11.0, 6, 12), (12, 6, 11))),
        *({"dtype": bad} for bad in ("byte8", complex, "uint16")),
    ],
)
def test_bad_options_are_named(tif, options):
    tifffile.imwrite(tif, STACK)
    reads_as(tif, shape=(11, 6, 12), dtype="uint8")
    with pytest.raises(InputError, match=f"^{next(iter(options))} "):
        read_image(tif, **options)


def test_hdf5_datasets(tmp_path):
    with h5py.File(path := tmp_path / "scan.h5", "w") as file:
        file["angles"] = np.arange(9.0)
        data = file.create_dataset("a/labels", data=STACK, chunks=(5, 4, 4), compression="gzip")
        data.attrs["element_size_um"] = [3, 2, 1]
    image = reads_as(path)
    assert image.spacing == (1, 2, 3) and says(image, "µm")
    with h5py.File(path, "a") as file:
        file["box/CellData/FeatureIds"] = STACK[..., None].astype(np.int32)
        file["box/_SIMPL_GEOMETRY/SPACING"] = [0.25, 0.5, 2]
        file["labelled"] = STACK.T
        for dimension, label in zip(file["labelled"].dims, "xyz", strict=True):
            dimension.label = label
        file["tagged"] = np.stack([STACK.transpose(1, 0, 2)] * 2)[None]
        file["series"] = STACK
        for name, keys in [("tagged", "tcyzx"), ("series", "tyx")]:
            file[name].attrs["axistags"] = json.dumps({"axes": [{"key": key} for key in keys]})
    assert reads_as(f"{path}:/box/CellData/FeatureIds").spacing == (0.25, 0.5, 2)
    reads_as(f"{path}:labelled")
    reads_as(f"{path}:/tagged")
    with pytest.raises(FileError, match="time series"):
        read_image(f"{path}:/series")
    for name in (path, f"{path}:/absent"):
        with pytest.raises(InputError, match="one of /a/labels, "):
            read_image(name)


def test_hdf5_as_itk_lays_it_out(tmp_path):
    with h5py.File(path := tmp_path / "scan.h5", "w") as file:
        file["ITKImage/0/VoxelData"] = STACK
        file["ITKImage/0/Directions"] = np.eye(3)
        file["ITKImage/0/Spacing"] = [1.0, 2.0, 3.0]
    assert reads_as(path).spacing == (1, 2, 3)


def test_vtk_image_with_values_on_its_points(tmp_path):
    (path := tmp_path / "scan.vtk").write_bytes(
        b"# vtk DataFile Version 3.0\nscan\nBINARY\nDATASET STRUCTURED_POINTS\n"
        b"DIMENSIONS 11 6 12\nSPACING 1 2 3\nORIGIN 0 0 0\nPOINT_DATA 792\n"
        b"SCALARS grey unsigned_char\nLOOKUP_TABLE default\n" + STACK.tobytes()
    )
    assert reads_as(path).spacing == (1, 2, 3)


@pytest.fixture(params=["tif", "npy", "raw", "h5", "vti", "folder"])
def writer(request, tmp_path):
    """Writes a [z, y, x] array in each format, and returns the path."""

    def write(stack):
        path = tmp_path / f"scan.{request.param}"
        match request.param:
            case "tif":
                tifffile.imwrite(path, stack, compression="zlib")
            case "npy":
                np.save(path, stack)
            case "raw":
                stack.tofile(path)
            case "h5":
                with h5py.File(path, "w") as file:
                    file["image"] = stack
            case "vti":
                write_vti(path, (1, 1, 1), {"image": stack.T})
            case "folder":
                path.mkdir()
                save_slices(path, greys(stack), "{}.tif")
        return path

    return write


def peak_memory(action):
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_memory_before_and_after_the_header(writer):
    stack = np.zeros((32, 384, 512), np.float32)
    stack[5:, :100] = 7
    path, options = writer(stack), {"shape": stack.T.shape, "dtype": stack.dtype}

    def refuse(shape):
        raise SolverError(f"{shape} does not fit")

    def refused():
        with pytest.raises(SolverError, match=r"^\(512, 384, 32\) does not fit$"):
            read_image(path, fits=refuse, **options)

    reads_as(path, stack, **options)
    assert peak_memory(refused) < stack.size / 8
    if path.suffix != ".vti":  # which is decoded whole
        assert peak_memory(lambda: read_image(path, **options)) < stack.size + 5 * 2**20


@pytest.mark.parametrize("grid", [(70, 50, 40), (9, 7)])
def test_written_fields(tmp_path, grid):
    dim, rng = len(grid), np.random.default_rng(2)
    fields = {
        "a < b": rng.random(grid) < 0.5,
        "flux": rng.random((*grid, dim)),
        "stress": rng.random((*grid, dim, dim)).astype(">f4"),
        "voigt": rng.random((*grid, 6)).astype(np.float16),
    }
    spacing = (0.1, 1 / 3, 2e-7)[:dim]
    write_vti(path := tmp_path / "fields.vti", spacing, fields)
    arrays = parse_xml(read_content(path), tmp_path).cell_arrays
    for name, values in fields.items():
        rows = values.reshape(-1, *values.shape[dim:], order="F")
        if name in ("flux", "stress"):
            rows = np.pad(rows, [(0, 0)] + [(0, 3 - dim)] * (rows.ndim - 1))
        assert_array_equal(arrays[name].ravel(), rows.ravel())
    assert reads_as(f"{path}:a < b", fields["a < b"].T).spacing == spacing


def test_writing_holds_no_copy_of_a_field(tmp_path):
    field = np.broadcast_to(np.arange(3.0), (128, 128, 128, 3))
    peak = peak_memory(lambda: write_vti(tmp_path / "a.vti", (1, 1, 1), {"flux": field}))
    assert peak < field.nbytes / 4


@pytest.mark.parametrize(
    ("spacing", "fields"),
    [
        ((1, 1, 0), {"a": STACK}),
        ((1, 1, 1), {}),
        ((1, 1, 1), {"a": STACK[0]}),
        ((1, 1, 1), {"a": STACK, "b": STACK.T}),
        ((1, 1, 1), {"a": STACK, "b": 1j * STACK}),
    ],
)
def test_a_refused_vti_keeps_the_old_file(tmp_path, spacing, fields):
    (path := tmp_path / "a.vti").write_text("old")
    with pytest.raises(InputError):
        write_vti(path, spacing, fields)
    assert path.read_text() == "old"
