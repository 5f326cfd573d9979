"""What every format gives once its header is read, and the meaning of its axes."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from rb_dolfinx.core.errors import FileError

# Voxels that are read at a time, where the format leaves the choice.
BATCH = 2**18
UNNAMED, CHANNEL = "?", "c"


@dataclass(frozen=True)
class VoxelSize:
    """The lengths that a file states for "x", "y" and "z", and their unit if it names one.

    Attributes:
        notices: What was assumed about them.
        fault: Why they cannot be used, if they cannot.
    """

    lengths: Mapping[str, float] = field(default_factory=dict)
    unit: str | None = None
    notices: Sequence[str] = ()
    fault: str | None = None


@dataclass(frozen=True)
class Scan:
    """An open image whose voxels are yet to be read.

    Attributes:
        lengths: The number of voxels along "x", "y" and "z", from the slowest axis to the fastest.
        dtype: The type of the stored numbers.
        batches: Arrays that, flattened and joined, are all the voxels in that order.
        notices: Reading the batches may add to them.
    """

    lengths: Mapping[str, int]
    dtype: np.dtype
    batches: Iterable[np.ndarray]
    voxel_size: VoxelSize = field(default_factory=VoxelSize)
    notices: list[str] = field(default_factory=list)


def spatial_lengths(axes: Sequence[str], shape: Sequence[int]) -> dict[str, int]:
    """Leave out channels and idle axes. Unnamed axes become z, y and x, with x the last."""
    kept = [
        (axis, length)
        for axis, length in zip(axes, shape, strict=True)
        if axis != CHANNEL and (length != 1 or axis in ("x", "y", "z", UNNAMED))
    ]
    while len(kept) > 3 and (UNNAMED, 1) in kept:
        kept.remove((UNNAMED, 1))
    for axis, length in kept:
        if axis == "t":
            raise FileError(
                f"it is a time series of {length} frames; save one frame, or mark the frames as "
                "slices if that is what they are"
            )
        if axis not in ("x", "y", "z", UNNAMED):
            raise FileError(f"its axis {axis!r}, of length {length}, is none of x, y and z")
    if len(kept) not in (2, 3):
        hint = "; if it is a time series or has channels, save one of them" * (len(kept) > 3)
        raise FileError(f"its shape {tuple(shape)} is that of no 2D or 3D image{hint}")
    free = [axis for axis in "zyx" if axis not in axes]
    named = [(free.pop() if axis == UNNAMED else axis, length) for axis, length in kept[::-1]]
    if len(dict(named)) < len(named):
        raise FileError(f"its axes {''.join(axes)} name one direction twice")
    return dict(named[::-1])


def guessed_axes(shape: Sequence[int]) -> str:
    """The axes of a bare array. A short last one holds channels if the others make an image."""
    has_channels = (len(shape) > 3 and shape[-1] <= 4) or (len(shape) == 3 and shape[-1] == 1)
    return UNNAMED * (len(shape) - has_channels) + CHANNEL * has_channels


def single_channel(channels: Sequence[np.ndarray] | np.ndarray, *, alpha: bool) -> np.ndarray:
    """The grey that all channels hold. With `alpha`, the last one is the opacity."""
    if alpha and (channels[-1] != channels[-1].flat[0]).any():
        raise FileError("its opacity (alpha) varies; save it without transparency")
    first, *others = channels[:-1] if alpha else channels
    if not all(np.array_equal(first, other, equal_nan=True) for other in others):
        raise FileError(
            f"it is a colour image: its {len(channels)} channels differ; save one channel, or "
            "the labels as greys or with a palette"
        )
    return first


def without_channels(values: np.ndarray, axes: Sequence[str]) -> np.ndarray:
    """Merge the channels of an array, if it has any. The fourth of four may be an opacity."""
    if CHANNEL not in axes:
        return values
    channels = np.moveaxis(values, axes.index(CHANNEL), 0)
    is_rgba = len(channels) == 4 and not np.array_equal(channels[0], channels[3])
    return single_channel(channels, alpha=is_rgba and np.ptp(channels[3].astype(float)) == 0)


def by(lengths: Iterable[float]) -> str:
    """Such as "4 × 5 × 6"."""
    return " × ".join(f"{length:.7g}" for length in lengths)


def listing(names: Sequence[object]) -> str:
    """The first few names, and the count of the rest."""
    return ", ".join(map(str, names[:6])) + f" and {len(names) - 6} more" * (len(names) > 6)
