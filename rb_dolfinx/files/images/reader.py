"""Reading a scan of any format into labels. Serial: nothing here communicates."""

import glob
import operator
import os
import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from math import inf, prod
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from rb_dolfinx.core.archive import PathLike
from rb_dolfinx.core.errors import FileError, InputError
from rb_dolfinx.files.images import folders, hdf5, vti
from rb_dolfinx.files.images.binary import open_npy, open_raw
from rb_dolfinx.files.images.damage import naming_damage
from rb_dolfinx.files.images.labels import ADVICE, checked_thresholds, gather_labels
from rb_dolfinx.files.images.scan import Scan, VoxelSize, by
from rb_dolfinx.files.segmentation import require_segmented

_RAW_SUFFIXES = (".raw", ".bin", ".vol", ".dat", ".img")
_SUFFIXES = (*folders.SUFFIXES, ".npy", *hdf5.SUFFIXES, *vti.SUFFIXES, *_RAW_SUFFIXES)
_WITH_PART = re.compile(
    f"(.+?(?:{'|'.join(map(re.escape, (*hdf5.SUFFIXES, *vti.SUFFIXES)))})):(.+)", re.IGNORECASE
)


@dataclass(frozen=True, eq=False)
class Image:
    """A segmented scan.

    Attributes:
        labels: Integers of the narrowest type, indexed [y0, y1] or [y0, y1, y2]. The file's x is
            y0, so this is usually a transposed view.
        spacing: The voxel's side along each axis, in the file's own unit, or None.
        notices: What was assumed, and the file's unit.
    """

    labels: np.ndarray
    spacing: tuple[float, ...] | None
    notices: tuple[str, ...]


def read_image(
    path: PathLike | Iterable[PathLike],
    *,
    shape: Sequence[int] | None = None,
    dtype: DTypeLike | None = None,
    thresholds: ArrayLike | None = None,
    sized: bool = False,
    fits: Callable[[tuple[int, ...]], object] = lambda shape: None,
) -> Image:
    """Read a TIFF, raw, .npy, HDF5 or VTK image, or a stack of slices. Serial.

    Args:
        path: A file, or a folder, glob pattern or list of TIFF, PNG or BMP slices.
            "file.h5:/dataset" and "file.vti:array" choose a part of a file.
        shape: (nx, ny, nz) or (nx, ny) of a raw file. Other formats must agree with it.
        dtype: The type of a raw file's voxels, by default uint8. Other formats must agree with it.
        thresholds: Increasing greys. A voxel's label is the number of them that it reaches.
        sized: Whether the user gives the size, so that nothing is said of the file's own.
        fits: Is given the shape of the labels before any voxel is read, and may raise. For a VTK
            image with values on its points, it is first given one voxel less along each axis.

    Returns:
        The image. A single slice is 2D.

    Raises:
        FileError: If the file cannot be used. The message names the file and the cause.
        InputError: If an option is malformed or contradicts the file, or if the image is not
            segmented and there are no thresholds.
        SetupError: If the format or its compression needs a package that is not installed.
    """
    counts = None if shape is None else _checked_shape(shape)
    number = None if dtype is None else _checked_dtype(dtype)
    levels = None if thresholds is None else checked_thresholds(thresholds)
    source, part = _source(path)
    name = source if isinstance(source, Path) else f"{source[0]}, ..."

    def message(cause: str) -> str:
        return f"Cannot read the image {name}: {cause}."

    least = None
    if isinstance(source, Path) and source.suffix.lower() in vti.SUFFIXES:
        with naming_damage(message):
            least = vti.least_vtk_shape(source)
        if least:
            fits(least)
    with ExitStack() as resources:
        with naming_damage(message):
            scan = _open(source, part, counts, number, resources)
            lengths = _lengths(scan)
            if scan.voxel_size.fault and not sized:
                raise FileError(scan.voxel_size.fault)
        axes = sorted(lengths)
        found = tuple(lengths[axis] for axis in axes)
        if counts not in (None, found, (*found, 1)):
            raise InputError(f"shape is {counts}, but {name} states {found}. Leave shape out.")
        if number is not None and number.name != scan.dtype.name:
            raise InputError(f"dtype is {number}, but {name} states {scan.dtype}. Leave dtype out.")
        if found != least:
            fits(found)
        with naming_damage(message):
            flat, label_notices = gather_labels(scan.batches, prod(found), levels)
    labels = flat.reshape(list(lengths.values())).transpose([list(lengths).index(a) for a in axes])
    if levels is None:
        require_segmented(labels, name=f"The image {name}", advice=ADVICE)
    spacing, size_notices = _spacing(scan.voxel_size, axes)
    size_notices = [] if sized else [*scan.voxel_size.notices, *size_notices]
    return Image(labels, spacing, (*scan.notices, *size_notices, *label_notices))


def _checked_shape(shape: Sequence[int]) -> tuple[int, ...]:
    try:
        counts = tuple(operator.index(count) for count in shape)
    except TypeError:
        counts = ()
    if len(counts) not in (2, 3) or min(counts) < 1:
        raise InputError(f"shape must be (nx, ny, nz) or (nx, ny), in voxels, not {shape!r}.")
    return counts


def _checked_dtype(dtype: DTypeLike) -> np.dtype:
    try:
        if (number := np.dtype(dtype)).kind in "biuf":
            return number
    except (TypeError, ValueError, SyntaxError):
        pass
    raise InputError(
        f"dtype must be a type of real numbers, such as 'uint8', 'float32', or '>u2' for 16 bits "
        f"with the high byte first, not {dtype!r}."
    )


def _source(path: PathLike | Iterable[PathLike]) -> tuple[Path | list[Path], str | None]:
    """The path or the list of them, and the name of a dataset or an array in the file."""
    if isinstance(path, str | os.PathLike):
        text = os.path.expanduser(path)
        if not os.path.exists(text) and (found := _WITH_PART.fullmatch(text)):
            return Path(found[1]), found[2]
        return Path(text), None
    paths = list(path) if isinstance(path, Iterable) else []
    if not paths or not all(isinstance(one, str | os.PathLike) for one in paths):
        raise InputError(
            "path must be a file, a folder, a glob pattern or a list of slices' files. "
            "An array goes to Cell.from_voxels."
        )
    return _source(paths[0]) if len(paths) == 1 else ([Path(p).expanduser() for p in paths], None)


def _open(
    source: Path | list[Path],
    part: str | None,
    shape: tuple[int, ...] | None,
    dtype: np.dtype | None,
    resources: ExitStack,
) -> Scan:
    if isinstance(source, list):
        return folders.open_slices(*folders.listed_slices(source), resources)
    if source.is_dir():
        return folders.open_slices(*folders.found_slices(source.iterdir()), resources)
    if not source.exists() and re.search(r"[*?[]", str(source)):
        # A folder's own name may hold brackets.
        folder = glob.escape(str(source.parent)) if source.parent.is_dir() else source.parent
        if not (matches := glob.glob(os.path.join(folder, source.name))):
            raise FileError("no file matches the pattern")
        return folders.open_slices(*folders.found_slices(map(Path, matches)), resources)
    if source.stat().st_size == 0:
        raise FileError("the file is empty")
    suffix = source.suffix.lower()
    if suffix in folders.SUFFIXES:
        return folders.open_slices([source], [], resources)
    if suffix == ".npy":
        return open_npy(source)
    if suffix in hdf5.SUFFIXES:
        return hdf5.open_hdf5(source, part, resources)
    if suffix in vti.SUFFIXES:
        return vti.open_vtk(source, part)
    if suffix in _RAW_SUFFIXES or shape is not None:
        return open_raw(source, shape, dtype)
    raise FileError(
        f"its extension is none of {', '.join(_SUFFIXES)}; if it is raw, give its shape and dtype"
    )


def _lengths(scan: Scan) -> dict[str, int]:
    """The lengths of the cell's axes, from the slowest in the file. One slice has no z."""
    lengths = dict(scan.lengths)
    if scan.dtype.kind not in "biuf":
        raise FileError(f"its voxels are of the type {scan.dtype}, not real numbers")
    if len(lengths) < 2 or not prod(lengths.values()):
        raise FileError(f"its shape {tuple(lengths.values())} is that of no 2D or 3D image")
    if len(lengths) == 3 and lengths["z"] == 1:
        del lengths["z"]
    return lengths


def _spacing(size: VoxelSize, axes: list[str]) -> tuple[tuple[float, ...] | None, list[str]]:
    stated = {axis: float(size.lengths[axis]) for axis in axes if axis in size.lengths}
    if not stated:
        return None, []
    unit = size.unit or "(it names no unit)"
    notice = f"The file gives the voxel's {' × '.join(stated)} as {by(stated.values())} {unit}."
    sides = set(stated.values())
    if not all(0 < side < inf for side in sides) or (len(stated) < len(axes) and len(sides) > 1):
        return None, [f"{notice} That is no whole size, so it is not used: give size."]
    if missing := [axis for axis in axes if axis not in stated]:
        notice += f" Its {' and '.join(missing)} is taken to be the same; give size if it is not."
    return tuple(stated.get(axis, min(sides)) for axis in axes), [notice]
