"""Decoding a TIFF page without imagecodecs, which tifffile needs even for LZW.

Pillow has the decompressors, but it converts or refuses many types of sample. So it is given the
page's compressed strips as a picture of plain bytes, and the samples are put together here.
"""

import struct
from collections.abc import Sequence
from io import BytesIO
from itertools import accumulate
from math import ceil
from typing import Any

import numpy as np

from rb_dolfinx.core.errors import FileError
from rb_dolfinx.files.optional import optional_module

_FAX = (2, 3, 4)
# No compression, Deflate under both its numbers, and LZMA.
_IN_TIFFFILE = (1, 8, 32946, 34925)
# Also LZW, PackBits and Zstandard.
_IN_PILLOW = (*_IN_TIFFFILE, *_FAX, 5, 32773, 50000)
_DIFFERENCES, _FLOAT_DIFFERENCES = 2, 3


def decoded(page: Any) -> np.ndarray:
    """The samples of a tifffile page, indexed [plane, depth, y, x, sample]."""
    is_whole = page.bitspersample in (1, 8 * page.dtype.itemsize)
    if page.compression not in _IN_TIFFFILE or page.predictor > _DIFFERENCES or not is_whole:
        is_simple = page.imagedepth == 1 and (is_whole or page.dtype.kind == "u")
        if page.compression in _IN_PILLOW and page.predictor <= _FLOAT_DIFFERENCES and is_simple:
            return _through_pillow(page)
        name = getattr(page.compression, "name", page.compression)
        optional_module("imagecodecs", f"Reading this TIFF image (compression {name})")
    return page.asarray().reshape(page.shaped)


def _through_pillow(page: Any) -> np.ndarray:
    planes, _, height, width, samples = page.shaped
    segments = []
    for offset, count in zip(page.dataoffsets, page.databytecounts, strict=True):
        page.parent.filehandle.seek(offset)
        segments.append(page.parent.filehandle.read(count))
    count = len(segments) // planes
    # Tiles are whole, so that piled up they are the strips of a narrow picture.
    step, columns = (
        (page.tilelength, page.tilewidth) if page.is_tiled else (page.rowsperstrip, width)
    )
    rows = count * step if page.is_tiled else height
    result = np.empty(page.shaped, page.dtype)
    for plane in range(planes):
        strips = segments[plane * count : (plane + 1) * count]
        data = _decompressed(page, strips, columns * samples, rows, step)
        values = _samples(page, data, columns, samples)
        if page.is_tiled:
            across = ceil(width / columns)
            tiles = values.reshape(-1, across, step, columns, samples).swapaxes(1, 2)
            values = tiles.reshape(-1, across * columns, samples)[:height, :width]
        result[plane, 0] = values
    return result


def _decompressed(
    page: Any, strips: Sequence[bytes], samples: int, rows: int, rows_per_strip: int
) -> np.ndarray:
    """The bytes of each row, which holds that many samples."""
    is_fax = page.compression in _FAX
    sizes = [len(strip) for strip in strips]
    tags = {
        256: [samples if is_fax else ceil(samples * page.bitspersample / 8)],  # ImageWidth
        257: [rows],  # ImageLength
        258: [1 if is_fax else 8],  # BitsPerSample
        259: [page.compression],
        262: [1],  # PhotometricInterpretation: as stored
        266: [page.fillorder],
        273: list(accumulate(sizes[:-1], initial=8)),  # StripOffsets
        278: [rows_per_strip],
        279: sizes,  # StripByteCounts
    }
    if page.compression == 3:
        tags[292] = [page.tags.valueof("T4Options", 0)]
    pillow = optional_module("PIL.Image", "Reading a compressed TIFF image")
    try:
        with pillow.open(BytesIO(_tiff_file(b"".join(strips), tags))) as picture:
            return np.frombuffer(picture.tobytes(), np.uint8).reshape(rows, -1)
    except OSError as error:
        raise FileError(
            f"its data is damaged, or this build of Pillow cannot decode {page.compression.name}"
        ) from error


def _tiff_file(data: bytes, tags: dict[int, list[int]]) -> bytes:
    """A file of one page: the data from byte 8, the lists of several numbers, then the tags."""
    body = data + b"\0" * (len(data) % 2)
    entries = b""
    for code, numbers in tags.items():
        is_inline = len(numbers) == 1
        value = numbers[0] if is_inline else 8 + len(body)
        entries += struct.pack("<HHII", code, 4, len(numbers), value)
        if not is_inline:
            body += struct.pack(f"<{len(numbers)}I", *numbers)
    directory = struct.pack("<H", len(tags)) + entries + bytes(4)
    return b"II*\0" + struct.pack("<I", 8 + len(body)) + body + directory


def _samples(page: Any, data: np.ndarray, columns: int, samples: int) -> np.ndarray:
    """Turn the bytes of each row into numbers indexed [y, x, sample], and undo the predictor."""
    rows, bits, dtype = len(data), page.bitspersample, page.dtype
    if page.predictor == _FLOAT_DIFFERENCES:
        # A row holds differences of bytes: first the highest of every number, then the next.
        summed = data.reshape(rows, -1, samples).cumsum(axis=1, dtype=np.uint8)
        numbers = summed.reshape(rows, dtype.itemsize, -1).swapaxes(1, 2).copy()
        return numbers.view(dtype.newbyteorder(">")).reshape(rows, columns, samples)
    unsigned = np.dtype(f"u{dtype.itemsize}")
    if bits == 8 * dtype.itemsize:
        values = data.view(unsigned.newbyteorder(page.parent.byteorder)).astype(unsigned)
    else:
        digits = np.unpackbits(data, axis=1, count=columns * samples * bits)
        values = digits.reshape(rows, -1, bits) @ (2 ** np.arange(bits)[::-1]).astype(unsigned)
    values = values.reshape(rows, columns, samples)
    if page.predictor == _DIFFERENCES:
        values = values.cumsum(axis=1, dtype=unsigned)
    return values.view(dtype)
