"""Scans as tifffile and Pillow write them: TIFF files, and stacks of slices."""

import sys

import numpy as np
import PIL.Image
import pytest
import tifffile
from files.scans import COLOURS, STACK, greys, indexed, reads_as, save_pages, save_slices, says
from numpy.testing import assert_allclose

from rb_dolfinx.core.errors import FileError, SetupError
from rb_dolfinx.files.images import read_image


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
