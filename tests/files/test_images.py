"""Scans as tifffile, Pillow, NumPy and h5py write them, and .vti files."""

import json
import sys
import tracemalloc

import h5py
import numpy as np
import PIL.Image
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal

from rb_dolfinx.core.errors import FileError, InputError, SetupError, SolverError
from rb_dolfinx.files.images import read_image, write_vti
from rb_dolfinx.files.text import read_content
from rb_dolfinx.files.vtk.xml_datasets import parse_xml

# Indexed [z, y, x], with no symmetry, and a width that fills no whole byte.
STACK = np.random.default_rng(0).integers(3, size=(12, 6, 11)).astype(np.uint8)
COLOURS = np.array([[255, 0, 0], [0, 255, 0], [0, 0, 255]], np.uint8)


def reads_as(path, stack=STACK, **options):
    """Read an image that must be this [z, y, x] array, and whose shape `fits` must hear."""
    shapes = []
    image = read_image(path, fits=shapes.append, **options)
    assert image.labels.dtype.kind in "iu"
    assert image.labels.shape == stack.T.shape
    assert_array_equal(image.labels, stack.T)
    assert shapes[-1] == image.labels.shape
    return image


def says(image, words):
    return any(words in notice for notice in image.notices)


def save_pages(path, pictures, **options):
    first, *others = pictures
    first.save(path, save_all=True, append_images=others, **options)


def save_slices(folder, pictures, name="s{}.png"):
    for number, picture in enumerate(pictures):
        picture.save(folder / name.format(number))


def greys(stack=STACK):
    return [PIL.Image.fromarray(layer) for layer in stack]


def indexed(layer, palette):
    picture = PIL.Image.fromarray(layer)
    picture.putpalette(np.array(palette, np.uint8).tobytes())
    return picture


@pytest.fixture
def tif(tmp_path):
    return tmp_path / "scan.tif"


@pytest.mark.parametrize("byteorder", "<>")
@pytest.mark.parametrize("dtype", ["?", "u1", "i2", "u2", "u4", "f4", "f8"])
@pytest.mark.parametrize(
    "options",
    [{}, {"bigtiff": True, "compression": "zlib"}, {"tile": (16, 16)}, {"metadata": None}],
)
def test_tiff_types(tif, byteorder, dtype, options):
    stack = STACK.astype(dtype)
    tifffile.imwrite(tif, stack, byteorder=byteorder, photometric="minisblack", **options)
    image = reads_as(tif, stack)
    assert (image.labels.dtype, image.spacing, image.notices) == (np.uint8, None, ())


@pytest.mark.parametrize(
    ("compression", "stack", "predictor"),
    [
        *((name, STACK > 0, 1) for name in ("group3", "group4", "tiff_ccitt", "tiff_lzw")),
        ("packbits", STACK, 1),
        ("packbits", STACK > 0, 1),
        ("tiff_lzw", STACK, 1),
        ("tiff_lzw", STACK * np.uint16(3001), 2),
        ("tiff_lzw", STACK * np.int32(-70001), 2),
        ("tiff_lzw", STACK * np.float32(1001), 3),
        ("tiff_adobe_deflate", STACK * np.float32(1001), 3),
    ],
)
def test_compression_needs_no_imagecodecs(tif, monkeypatch, compression, stack, predictor):
    monkeypatch.setitem(sys.modules, "imagecodecs", None)
    tags = {278: 4} | ({317: predictor} if predictor > 1 else {})
    save_pages(tif, greys(stack), compression=compression, tiffinfo=tags)
    reads_as(tif, stack)


def test_other_compression_says_what_to_install(tif, monkeypatch):
    monkeypatch.setitem(sys.modules, "imagecodecs", None)
    save_pages(tif, greys(), compression="jpeg")
    with pytest.raises(SetupError, match=r"JPEG.*pip install imagecodecs"):
        read_image(tif)


@pytest.mark.parametrize("kind", [{}, {"ome": True}, {"imagej": True}])
def test_axes_of_a_tiff(tif, kind):
    tifffile.imwrite(tif, STACK, **kind)
    reads_as(tif)
    tifffile.imwrite(tif, STACK, metadata={"axes": "TYX"}, **kind)
    with pytest.raises(FileError, match="time series of 12 frames"):
        read_image(tif)
    channels = np.stack([STACK, STACK], axis=1)
    tifffile.imwrite(tif, channels[None], metadata={"axes": "TZCYX"}, **kind)
    reads_as(tif)
    channels[-1, 1, 0, 0] += 1
    tifffile.imwrite(tif, channels, metadata={"axes": "ZCYX"}, **kind)
    with pytest.raises(FileError, match="colour image"):
        read_image(tif)


@pytest.mark.parametrize("axes", ["XYZ", "YZX", "ZXY"])
def test_stated_order_of_axes(tif, axes):
    stored = STACK.transpose(["ZYX".index(axis) for axis in axes])
    tifffile.imwrite(tif, stored, metadata={"axes": axes})
    reads_as(tif)


def test_pages_written_one_by_one_with_a_thumbnail(tif):
    with tifffile.TiffWriter(tif) as writer:
        writer.write(STACK[0, ::2, ::2], subfiletype=1)
        for layer in STACK:
            writer.write(layer)
    reads_as(tif)
    tifffile.imwrite(tif, STACK[0, 1:], append=True)
    with pytest.raises(FileError, match="page 1 has 11 × 6 pixels, and page 13 has 11 × 5"):
        read_image(tif)


def test_imagej_stack_with_one_header(tif):
    stack = STACK * np.uint16(300)
    options = {"imagej": True, "truncate": True, "metadata": {"axes": "ZYX"}}
    tifffile.imwrite(tif, stack, byteorder=">", **options)
    reads_as(tif, stack)
    tif.write_bytes(tif.read_bytes()[:-200])
    with pytest.raises(FileError, match="truncated"):
        read_image(tif)


@pytest.mark.parametrize("compression", ["raw", "tiff_lzw"])
def test_a_cut_tiff_is_never_a_thinner_scan(tif, compression):
    save_pages(tif, greys(), compression=compression)
    content = tif.read_bytes()
    for length in range(0, len(content) - 32, 37):
        tif.write_bytes(content[:length])
        with pytest.raises(FileError, match=r"scan\.tif: .*(truncated|empty)"):
            read_image(tif)


@pytest.mark.parametrize(
    ("options", "spacing", "words"),
    [
        (
            {"imagej": True, "resolution": (2, 4), "metadata": {"spacing": 3, "unit": "\\u00B5m"}},
            (0.5, 0.25, 3),
            "3 µm",
        ),
        (
            {"imagej": True, "resolution": (2, 2), "metadata": {"unit": "mm"}},
            (0.5, 0.5, 1),
            "no distance between slices",
        ),
        ({"imagej": True, "metadata": {"spacing": 2.5}}, (1, 1, 2.5), "no unit"),
        (
            {
                "ome": True,
                "metadata": {
                    **{"PhysicalSizeX": 2, "PhysicalSizeY": 3},
                    **{"PhysicalSizeZ": 500, "PhysicalSizeZUnit": "nm"},
                },
            },
            (2, 3, 0.5),
            "0.5 µm",
        ),
        ({"resolution": (5000, 5000), "resolutionunit": "CENTIMETER"}, (2e-4,) * 3, "z is taken"),
        ({"resolution": (5000, 4000), "resolutionunit": "CENTIMETER"}, None, "not used"),
        ({"resolution": (72, 72), "resolutionunit": "INCH"}, None, None),
        ({"resolution": (25.4, 25.4), "resolutionunit": "INCH"}, None, None),
        ({"resolution": (37.79, 37.79), "resolutionunit": "CENTIMETER"}, None, None),
        ({"imagej": True, "resolution": (72, 72), "metadata": {"unit": "inch"}}, None, None),
    ],
)
def test_voxel_size_of_a_tiff(tif, options, spacing, words):
    metadata = {"axes": "ZYX", **options.get("metadata", {})}
    tifffile.imwrite(tif, STACK, **options | {"metadata": metadata})
    image = reads_as(tif)
    if spacing is None:
        assert image.spacing is None
    else:
        assert_allclose(image.spacing, spacing, rtol=1e-12)
    assert says(image, words) if words else not image.notices


def test_min_is_white_keeps_the_stored_numbers(tif):
    tifffile.imwrite(tif, STACK, photometric="miniswhite")
    assert says(reads_as(tif), "min-is-white")


@pytest.mark.parametrize("suffix", ["tif", "png", "bmp"])
def test_palettes(tmp_path, suffix):
    name = "s{}." + suffix
    save_slices(tmp_path, [indexed(layer, COLOURS) for layer in STACK], name)
    assert says(reads_as(tmp_path), "palette")
    indexed(STACK[5], COLOURS[::-1]).save(tmp_path / name.format(5))
    with pytest.raises(FileError, match=f"palette of s5.{suffix} differs"):
        read_image(tmp_path)
    # Each slice lists the same greys in an order of its own.
    levels = np.array([10, 90, 200])
    palettes = [np.roll(levels, z).repeat(3) for z in range(len(STACK))]
    pictures = [indexed((STACK[z] + z) % 3, palette) for z, palette in enumerate(palettes)]
    save_slices(tmp_path, pictures, name)
    reads_as(tmp_path, levels[STACK])


@pytest.mark.parametrize(
    ("mode", "suffix"),
    [("RGB", "bmp"), *((mode, end) for mode in ("RGB", "RGBA", "LA") for end in ("png", "tif"))],
)
def test_equal_channels_are_greys(tmp_path, mode, suffix):
    save_slices(tmp_path, [picture.convert(mode) for picture in greys()], "s{}." + suffix)
    reads_as(tmp_path)
    spoilt = greys()[7].convert(mode)
    spoilt.putpixel((1, 2), (1, 2, 3, 255)[: len(mode)])
    spoilt.save(tmp_path / f"s7.{suffix}")
    with pytest.raises(FileError, match=rf"(colour image|opacity).*s7\.{suffix}"):
        read_image(tmp_path)


@pytest.mark.parametrize(("planar", "axis"), [("contig", 3), ("separate", 1)])
def test_rgb_stack(tif, planar, axis):
    tifffile.imwrite(tif, np.stack([STACK] * 3, axis), photometric="rgb", planarconfig=planar)
    reads_as(tif)


@pytest.mark.parametrize("suffix", ["png", "TIF"])
@pytest.mark.parametrize("stack", [STACK > 0, STACK, STACK * np.uint16(3001)])
def test_slices_in_natural_order(tmp_path, suffix, stack):
    folder = tmp_path / "scan [2]"
    folder.mkdir()
    save_slices(folder, greys(stack), "v2_{}." + suffix)
    files = sorted(folder.iterdir())
    for stray in ("Thumbs.db", "scan.log", f"._v2_0.{suffix}"):
        (folder / stray).write_bytes(b"stray")
    assert not reads_as(folder, stack).notices
    reads_as(f"{folder}/v2_*", stack)
    assert says(reads_as(files, stack), "order of their numbers")
    assert reads_as(files[0], stack[0]).labels.ndim == 2


def test_what_else_a_folder_holds(tmp_path):
    with pytest.raises(FileError, match="no slices"):
        read_image(tmp_path)
    with pytest.raises(FileError, match="no file matches"):
        read_image(tmp_path / "*.png")
    save_slices(tmp_path, greys())
    greys()[0].save(tmp_path / "preview.png")
    (tmp_path / "s4.png").unlink()
    image = reads_as(tmp_path, np.delete(STACK, 4, axis=0))
    assert says(image, "from 3 to 5") and says(image, "preview.png")
    reads_as([tmp_path / "s7.png", tmp_path / "preview.png"], STACK[[7, 0]])
    for content, cause in [
        (STACK[4, :, 1:], "s0.png has 11 × 6 pixels, and s4.png has 10 × 6"),
        (STACK[4].astype(np.uint16), "s4.png has 16 bits"),
    ]:
        PIL.Image.fromarray(content).save(tmp_path / "s4.png")
        with pytest.raises(FileError, match=cause):
            read_image(tmp_path)
    (tmp_path / "s4.png").write_bytes(b"no picture")
    with pytest.raises(FileError, match=r"in s4\.png"):
        read_image(tmp_path)
    save_slices(tmp_path, greys(), "mask{}.png")
    with pytest.raises(FileError, match=r"mask\*\.png, s\*\.png"):
        read_image(tmp_path)


def test_a_slice_of_one_bit_among_bytes(tmp_path):
    stack = np.uint8(255) * (STACK > 0)
    save_slices(tmp_path, [PIL.Image.fromarray(stack[0] > 0), *greys(stack[1:])])
    reads_as(tmp_path, stack)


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
