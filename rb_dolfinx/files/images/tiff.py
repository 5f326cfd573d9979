"""TIFF stacks: plain, BigTIFF, and with the axes that ImageJ, OME and tifffile describe."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from rb_dolfinx.core.errors import FileError
from rb_dolfinx.files.images.binary import stored_batches
from rb_dolfinx.files.images.scan import (
    CHANNEL,
    UNNAMED,
    Scan,
    VoxelSize,
    single_channel,
    spatial_lengths,
)
from rb_dolfinx.files.images.slices import Slice, stacked
from rb_dolfinx.files.images.tiff_codecs import decoded
from rb_dolfinx.files.images.tiff_sizes import stated_voxel_size
from rb_dolfinx.files.optional import optional_module

SUFFIXES = (".tif", ".tiff", ".btf", ".tf8")
_AXES = {"Q": UNNAMED, "I": UNNAMED}
_MIN_IS_WHITE, _RGB, _PALETTE, _YCBCR = 0, 2, 3, 6
_JPEG = (6, 7)


def open_tiff(path: Path, resources: ExitStack) -> Scan:
    """All the pages of a file, but for thumbnails."""
    file = resources.enter_context(_open(path))
    pages = _full_pages(file)
    first = pages[0]
    notices = _page_notices(first)
    series = _described_series(file, pages)
    if series is None:
        axes = [UNNAMED, "y", "x"]
        shape = [sum(page.imagedepth for page in pages), first.imagelength, first.imagewidth]
    else:
        axes, shape = _described_axes(series, notices)
        if series.is_multifile:
            pages = _pages_of_all_files(series, resources)
    lengths = spatial_lengths(axes, shape)
    slices = [_slice(page, f"page {number}") for number, page in enumerate(pages, 1)]
    if series is not None and series.is_truncated:
        slices = _slices_without_headers(path, first, slices[0], prod(shape))
    if CHANNEL in axes:
        where = axes.index(CHANNEL)
        slices = _merged_channels(slices, prod(shape[:where]), shape[where])
    size = stated_voxel_size(file, is_stack=len(slices) > 1)
    return Scan(lengths, first.dtype, stacked(slices, notices), size, notices)


def file_slice(path: Path, notices: list[str]) -> Slice:
    """The header of a file with one page. It is closed, since a folder may hold thousands."""

    def read() -> tuple[np.ndarray, np.ndarray | None]:
        with _open(path) as file:
            return _read(_full_pages(file)[0])

    with _open(path) as file:
        first, *others = _full_pages(file)
        if others or first.imagedepth > 1 or (file.imagej_metadata or {}).get("images", 1) > 1:
            raise FileError("a file with several pages is no slice; name the one stack to read")
        notices.extend(notice for notice in _page_notices(first) if notice not in notices)
        return replace(_slice(first, path.name), read=read)


def slice_voxel_size(path: Path) -> VoxelSize:
    """The size that one file of a stack states."""
    with _open(path) as file:
        return stated_voxel_size(file, is_stack=False)


def _open(path: Path) -> Any:
    return optional_module("tifffile", "Reading a TIFF image").TiffFile(path)


def _full_pages(file: Any) -> list[Any]:
    pages = [page.aspage() for page in file.pages]
    # tifffile only logs a broken chain of pages, and would give a thinner scan.
    file.filehandle.seek(file.pages.next_page_offset)
    link = file.filehandle.read(file.tiff.offsetsize)
    ends = (
        offset + count
        for page in pages
        for offset, count in zip(page.dataoffsets, page.databytecounts, strict=True)
    )
    if not pages or any(link) or not link or max(ends, default=0) > file.filehandle.size:
        raise FileError(f"it is truncated or damaged; {len(pages)} of its pages were found")
    return [page for page in pages if not page.is_reduced and not page.is_mask] or pages


def _described_series(file: Any, pages: list[Any]) -> Any:
    """The one image that the file describes, or None where it is just a pile of pages."""
    series = file.series
    if len(series) > 1 and any(prod(one.shape) > one.keyframe.size for one in series[:2]):
        if series[0].kind == "ome":
            raise FileError(f"it holds {len(series)} separate images; save the one to read")
        return None
    images = (file.imagej_metadata or {}).get("images", 1)
    if len(series) == 1 and series[0].kind not in ("generic", "uniform"):
        covers_all = prod(series[0].shape) >= sum(page.size for page in pages)
        return series[0] if covers_all else None
    if images > len(pages):
        raise FileError(f"it is truncated: it lacks some of the {images} slices that it states")
    return None


def _described_axes(series: Any, notices: list[str]) -> tuple[list[str], list[int]]:
    """The axes and their lengths, without the samples of a pixel, which each page merges."""
    axes = [_AXES.get(axis, axis.lower()) for axis in series.axes]
    shape = list(series.shape)
    if series.keyframe.samplesperpixel > 1:
        where = axes.index("s") if "s" in axes else -1 if series.keyframe.planarconfig == 1 else -3
        del axes[where], shape[where]
    if CHANNEL in axes:
        where = axes.index(CHANNEL)
        if shape[where] > 4 and sum(length > 1 for length in shape) == 3:
            # tifffile marks the slices so when it is told nothing of the axes.
            notices.append(f"The file's {shape[where]} channels are taken as slices.")
            axes[where] = UNNAMED
        elif shape[where] == 1:
            del axes[where], shape[where]
        elif where >= len(axes) - 2:
            raise FileError(f"its axes {series.axes} put channels inside a page; save one channel")
    return axes, shape


def _pages_of_all_files(series: Any, resources: ExitStack) -> list[Any]:
    pages = list(series.pages)
    if any(page is None for page in pages):
        raise FileError("its OME description names slices in files that are missing")
    for page in pages:
        if page.parent.filehandle.closed:
            page.parent.filehandle.open()
            resources.callback(page.parent.filehandle.close)
    return [page.aspage() for page in pages]


def _slices_without_headers(path: Path, page: Any, first: Slice, count: int) -> list[Slice]:
    """Beyond 4 GB, ImageJ writes one page's header, and the other pages right after its data."""
    dtype = page.dtype.newbyteorder(page.parent.byteorder)

    def read(index: int) -> tuple[np.ndarray, np.ndarray | None]:
        offset = page.dataoffsets[0] + index * page.nbytes
        values = np.concatenate(list(stored_batches(path, offset, dtype, page.size)))
        return _grey(page, values.reshape(page.shaped)), _palette(page)

    return [
        replace(first, name=f"page {index + 1}", read=partial(read, index))
        for index in range(count // prod(first.size))
    ]


def _merged_channels(slices: list[Slice], before: int, channels: int) -> list[Slice]:
    def read(group: list[int]) -> tuple[np.ndarray, None]:
        return single_channel([slices[index].read()[0] for index in group], alpha=False), None

    def groups() -> Iterator[list[int]]:
        for block in np.arange(len(slices)).reshape(before, channels, -1):
            yield from block.T.tolist()

    return [replace(slices[group[0]], read=partial(read, group)) for group in groups()]


def _slice(page: Any, name: str) -> Slice:
    is_jpeg_colour = page.photometric == _YCBCR and page.compression in _JPEG
    if page.photometric > _PALETTE and not is_jpeg_colour:
        raise FileError(f"it is a colour image ({page.photometric.name}); save it as greys")
    if page.dtype is None or not isinstance(page.bitspersample, int):
        raise FileError(f"its samples of {page.bitspersample} bits are not supported")
    bits = page.bitspersample if _palette(page) is None else 8
    is_inverted = page.photometric == _MIN_IS_WHITE and "PhotometricInterpretation" in page.tags
    size = (page.imagewidth, page.imagelength)
    return Slice(name, size, page.dtype, bits, partial(_read, page), is_inverted)


def _read(page: Any) -> tuple[np.ndarray, np.ndarray | None]:
    return _grey(page, decoded(page)), _palette(page)


def _grey(page: Any, values: np.ndarray) -> np.ndarray:
    """Merge the samples of an array indexed [plane, depth, y, x, sample]."""
    channels = np.moveaxis(values, 4, 1).reshape(-1, *values.shape[1:4])
    is_marked = any(kind in (1, 2) for kind in page.extrasamples)
    return single_channel(
        channels, alpha=is_marked or (page.photometric, len(channels)) == (_RGB, 4)
    )


def _palette(page: Any) -> np.ndarray | None:
    # To ImageJ a palette is only a way to show the stored numbers.
    if page.photometric != _PALETTE or page.colormap is None or page.parent.is_imagej:
        return None
    colours = page.colormap.T
    # The entries should have 16 bits, but some programs write 8.
    return (colours >> 8 if colours.max() > 255 else colours).astype(np.uint8)


def _page_notices(page: Any) -> list[str]:
    notices = []
    if page.tags.valueof("Orientation", 1) != 1:
        notices.append("The file asks to be shown turned or mirrored. It is used as it is stored.")
    if page.compression in _JPEG:
        notices.append("The file is compressed as JPEG, which alters the values near interfaces.")
    return notices
