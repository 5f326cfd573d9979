"""Voxels that lie one after the other in a file: raw files and NumPy's .npy."""

from collections.abc import Iterator
from math import prod
from pathlib import Path

import numpy as np

from rb_dolfinx.core.errors import FileError, InputError
from rb_dolfinx.files.images.scan import (
    BATCH,
    CHANNEL,
    Scan,
    by,
    guessed_axes,
    spatial_lengths,
    without_channels,
)

_TYPES_BY_SIZE = {1: "'uint8'", 2: "'uint16'", 4: "'float32' (or 'int32')", 8: "'float64'"}


def open_raw(path: Path, shape: tuple[int, ...] | None, dtype: np.dtype | None) -> Scan:
    """A file with no header, with x fastest. Its voxels are bytes unless `dtype` is given."""
    dtype = np.dtype(np.uint8) if dtype is None else dtype
    size = path.stat().st_size
    if shape is None:
        raise InputError(
            f"The raw file {path} needs shape=(nx, ny, nz), and dtype unless it is uint8. "
            f"It has {size} bytes{_what_would_fit(size, None, dtype)}."
        )
    if size != (expected := prod(shape) * dtype.itemsize):
        raise FileError(
            f"it has {size} bytes, but {by(shape)} voxels of {dtype.name} take {expected}"
            + _what_would_fit(size, shape, dtype)
        )
    lengths = dict(zip("zyx"[-len(shape) :], shape[::-1], strict=True))
    return Scan(lengths, dtype, stored_batches(path, 0, dtype, prod(shape)))


def _what_would_fit(size: int, shape: tuple[int, ...] | None, dtype: np.dtype) -> str:
    options = []
    if shape is not None:
        count, layer = prod(shape), prod(shape[:2]) * dtype.itemsize
        if size % count == 0 and size // count in _TYPES_BY_SIZE:
            options.append(f"dtype={_TYPES_BY_SIZE[size // count]}")
        if size % layer == 0:
            options.append(f"shape={(*shape[:2], size // layer)}")
        elif 0 < (extra := size - count * dtype.itemsize) <= 2**16:
            options.append(f"cutting off a header of {extra} bytes")
    for itemsize, name in _TYPES_BY_SIZE.items():
        side = round((size / itemsize) ** (1 / 3))
        if side**3 * itemsize == size and (side,) * 3 != shape:
            options.append(f"shape={(side,) * 3} with dtype={name}")
    return f"; {', or '.join(options)} would fit" if options else ""


def open_npy(path: Path) -> Scan:
    """An array indexed [z, y, x], whichever way it lies in the file."""
    with path.open("rb") as file:
        formats = np.lib.format
        is_first = formats.read_magic(file) == (1, 0)
        header = formats.read_array_header_1_0 if is_first else formats.read_array_header_2_0
        shape, is_fortran, dtype = header(file)
        offset = file.tell()
    axes = guessed_axes(shape)
    lengths = spatial_lengths(axes, shape)
    if not dtype.hasobject and path.stat().st_size < offset + prod(shape) * dtype.itemsize:
        raise FileError(f"it is truncated: it is too short for an array of shape {shape}")
    channels = shape[-1] if CHANNEL in axes else 1
    count = prod(lengths.values())
    if is_fortran:
        lengths = dict(reversed(lengths.items()))
        starts = offset + count * dtype.itemsize * np.arange(channels)
        streams = (stored_batches(path, start, dtype, count) for start in starts.tolist())
        voxels = (np.stack(parts, axis=1) for parts in zip(*streams, strict=True))
    else:
        whole = stored_batches(path, offset, dtype, count, channels)
        voxels = (batch.reshape(-1, channels) for batch in whole)
    batches = (without_channels(batch, ("x", CHANNEL)) for batch in voxels)
    return Scan(lengths, dtype, batches, notices=["The array's last index is taken as x."])


def stored_batches(
    path: Path, offset: int, dtype: np.dtype, count: int, channels: int = 1
) -> Iterator[np.ndarray]:
    """Read `count` voxels. Unlike a memory map, this keeps none of the file resident."""
    with path.open("rb") as file:
        file.seek(offset)
        for start in range(0, count, BATCH):
            size = min(BATCH, count - start) * channels * dtype.itemsize
            if len(data := file.read(size)) < size:
                raise FileError("it is truncated")
            yield np.frombuffer(data, dtype)
