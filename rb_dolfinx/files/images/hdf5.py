"""A dataset of an HDF5 file, with the attributes that Fiji, ilastik, ITK and DREAM.3D write."""

import json
from collections.abc import Iterator
from contextlib import ExitStack
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from rb_dolfinx.core.errors import FileError, InputError
from rb_dolfinx.files.images.scan import (
    BATCH,
    CHANNEL,
    UNNAMED,
    Scan,
    VoxelSize,
    guessed_axes,
    listing,
    spatial_lengths,
    without_channels,
)
from rb_dolfinx.files.optional import optional_module

SUFFIXES = (".h5", ".hdf5", ".hdf", ".he5", ".nxs", ".dream3d")
_SYNONYMS = {"": UNNAMED, "time": "t", "channel": CHANNEL, "channels": CHANNEL}


def open_hdf5(path: Path, name: str | None, resources: ExitStack) -> Scan:
    """The named dataset, or the only one that can be an image."""
    h5py = optional_module("h5py", "Reading an HDF5 image")
    if not h5py.is_hdf5(path):
        raise FileError("it is not an HDF5 file")
    file = resources.enter_context(h5py.File(path, "r"))
    dataset = file.get(name) if name else None
    if not isinstance(dataset, h5py.Dataset):
        dataset = _only_image(h5py, file, name)
    _load_filters(h5py, dataset)
    axes = _axes(dataset)
    lengths = spatial_lengths(axes, dataset.shape)
    return Scan(lengths, dataset.dtype, _slabs(dataset, axes), _voxel_size(dataset))


def _only_image(h5py: Any, file: Any, name: str | None) -> Any:
    images: list[str] = []

    def collect(_: str, item: Any) -> None:
        is_numeric = isinstance(item, h5py.Dataset) and item.dtype.kind in "biuf"
        is_itk_matrix = item.name.startswith("/ITKImage/") and item.name.endswith("/Directions")
        if is_numeric and not is_itk_matrix and sum(length > 1 for length in item.shape or ()) >= 2:
            images.append(item.name)

    file.visititems(collect)
    if not images:
        raise FileError("it holds no dataset of numbers with two or three axes")
    if name is None and len(images) == 1:
        return file[images[0]]
    problem = f"has no dataset {name}" if name else "holds several images"
    raise InputError(
        f"{file.filename} {problem}. Name one of {listing(images)}, "
        f"as in '{file.filename}:{images[0]}'."
    )


def _load_filters(h5py: Any, dataset: Any) -> None:
    settings = dataset.id.get_create_plist()
    for index in range(settings.get_nfilters()):
        if not h5py.h5z.filter_avail(number := settings.get_filter(index)[0]):
            optional_module("hdf5plugin", f"Reading data compressed with HDF5's filter {number}")


def _axes(dataset: Any) -> list[str]:
    if "axistags" in dataset.attrs:
        names = [axis["key"] for axis in json.loads(dataset.attrs["axistags"])["axes"]]
    else:
        names = list(dataset.attrs.get("DIMENSION_LABELS", ()))
    names = [(name.decode() if isinstance(name, bytes) else name).lower() for name in names]
    axes = [_SYNONYMS.get(name, name) for name in names]
    if not {"x", "y", "z", "t", CHANNEL} & set(axes):
        return list(guessed_axes(dataset.shape))
    if len(axes) != dataset.ndim:
        raise FileError(f"it names the axes {names}, but its shape is {dataset.shape}")
    return axes


def _slabs(dataset: Any, axes: list[str]) -> Iterator[np.ndarray]:
    """Cut across the slowest axis, between chunks, so that each is decompressed once."""
    shape = dataset.shape
    slowest = next((i for i, axis in enumerate(axes) if axis != CHANNEL and shape[i] > 1), None)
    if slowest is None:
        yield without_channels(dataset[()], axes)
        return
    chunk = dataset.chunks[slowest] if dataset.chunks else 1
    step = chunk * max(1, BATCH * shape[slowest] // (chunk * prod(shape)))
    for start in range(0, shape[slowest], step):
        slab = dataset[(slice(None),) * slowest + (slice(start, start + step),)]
        yield without_channels(slab, axes)


def _voxel_size(dataset: Any) -> VoxelSize:
    if "element_size_um" in dataset.attrs:
        lengths = np.ravel(dataset.attrs["element_size_um"]).tolist()
        return VoxelSize(dict(zip("xyz", lengths[::-1], strict=False)), "µm")
    if dataset.name.startswith("/ITKImage/"):
        spacing = dataset.parent.get("Spacing", ())
    else:
        # DREAM.3D keeps the geometry two levels up, in a group or in attributes.
        geometry = dataset.parent.parent
        spacing = geometry.get("_SIMPL_GEOMETRY/SPACING", geometry.attrs.get("_SPACING", ()))
    return VoxelSize(dict(zip("xyz", np.ravel(spacing).tolist(), strict=False)))
