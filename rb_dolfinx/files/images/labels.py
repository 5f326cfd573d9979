"""From stored numbers to labels of the narrowest type, a batch at a time."""

from collections.abc import Iterable
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from rb_dolfinx.core.errors import FileError, InputError
from rb_dolfinx.files.images.scan import BATCH

ADVICE = (
    "It looks like a grey-scale image: segment it first, or pass thresholds, as in "
    "thresholds=[90] to label the greys below 90 as 0 and the rest as 1."
)
_TYPES = [np.iinfo(code) for code in ("u1", "i1", "u2", "i2", "u4", "i4", "i8")]


def checked_thresholds(thresholds: ArrayLike) -> list[float]:
    """One number, or several that increase, as a list."""
    refusal = InputError(f"thresholds must be finite numbers that increase, not {thresholds!r}.")
    try:
        array = np.atleast_1d(thresholds)
    except ValueError:
        raise refusal from None
    if array.ndim != 1 or not array.size or array.dtype.kind not in "iuf":
        raise refusal
    values: list[float] = array.tolist()
    if not np.isfinite(array).all() or any(low >= high for low, high in pairwise(values)):
        raise refusal
    return values


def gather_labels(
    batches: Iterable[np.ndarray], count: int, thresholds: list[float] | None
) -> tuple[np.ndarray, list[str]]:
    """Return the flat array of all labels, and notices."""
    labels, filled = np.empty(count, np.uint8), 0
    least, greatest = np.inf, -np.inf
    seen = np.zeros(len(thresholds or ()) + 1, bool)
    for batch in batches:
        flat = batch.reshape(-1)
        if filled + flat.size > count:
            raise FileError(f"it holds more than the {count} voxels that its header states")
        for start in range(0, flat.size, BATCH):
            part = flat[start : start + BATCH]
            low, high = part.min().item(), part.max().item()
            if np.isnan(low) or (thresholds is None and not np.isfinite([low, high]).all()):
                raise FileError("some of its voxels are NaN or infinite")
            least, greatest = min(least, low), max(greatest, high)
            if thresholds is not None:
                part = _classes(part, thresholds)
                seen[part] = True
            elif part.dtype.kind == "f" and (part != np.rint(part)).any():
                raise InputError(f"The image holds values that are not whole numbers. {ADVICE}")
            dtype = part.dtype if thresholds else _narrowest(least, greatest)
            if dtype != labels.dtype:
                labels = _widened(labels, filled, dtype)
            labels[filled : filled + part.size] = part
            filled += part.size
    if filled < count:
        raise FileError(f"it is truncated: it holds {filled} of its {count} voxels")
    if thresholds is None or seen.all():
        return labels, []
    return labels, [
        f"The thresholds {thresholds} give no voxel the labels {np.flatnonzero(~seen).tolist()}: "
        f"the greys run from {least:g} to {greatest:g}."
    ]


def _classes(greys: np.ndarray, thresholds: list[float]) -> np.ndarray:
    """How many thresholds each grey reaches. Floats compare in their own precision."""
    classes = np.zeros(greys.shape, np.min_scalar_type(len(thresholds)))
    with np.errstate(over="ignore"):
        for threshold in thresholds:
            classes += greys >= threshold
    return classes


def _narrowest(least: float, greatest: float) -> np.dtype:
    for limits in _TYPES:
        if limits.min <= least and greatest <= limits.max:
            return np.dtype(f"{limits.kind}{limits.bits // 8}")
    raise InputError("The image holds values that do not fit a signed 64-bit integer.")


def _widened(labels: np.ndarray, filled: int, dtype: np.dtype) -> np.ndarray:
    wider = np.empty(labels.size, dtype)
    wider[:filled] = labels[:filled]
    return wider
