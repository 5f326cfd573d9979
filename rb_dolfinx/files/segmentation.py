"""Telling a segmented image from a grey one, with NumPy alone and in bounded memory."""

from __future__ import annotations

import numpy as np

from rb_dolfinx.core.errors import InputError

# Up to this many values are labels, however they are arranged.
_FEW = 64
# Voxels that are read at a time, and that the statistics rest on.
_BATCH = 2**19
_ADVICE = "It looks like a grey-scale image: segment it first, as in labels = image > threshold."


def require_segmented(labels: np.ndarray, *, name: str = "labels", advice: str = _ADVICE) -> None:
    """Refuse an image that does not hold the numbers of phases. Serial.

    The message calls the image `name`, and ends with `advice` if the image looks grey.
    """
    if labels.dtype.kind not in "biuf":
        raise InputError(f"{name} must be integers or booleans, not {labels.dtype}.")
    values = _first_values(labels, name, advice)
    if len(values) > _FEW and (symptom := _grey_symptom(labels)):
        count = f"at least {len(values)}" if labels.size > _BATCH else len(values)
        raise InputError(f"{name} has {count} values, {symptom}. {advice}")


def _first_values(labels: np.ndarray, name: str, advice: str) -> np.ndarray:
    """Check every voxel, and collect distinct values until there are more than a few."""
    values = np.empty(0, labels.dtype)
    for part in np.nditer(labels, ["external_loop", "buffered"], buffersize=_BATCH):
        batch = np.asarray(part)
        batch = batch[np.r_[True, batch[1:] != batch[:-1]]]
        if labels.dtype.kind == "f" and not (np.isfinite(batch) & (batch == np.rint(batch))).all():
            raise InputError(f"{name} holds values that are not whole numbers. {advice}")
        if not -(2**63) <= int(batch.min()) <= int(batch.max()) < 2**63:
            raise InputError(f"{name} holds values that do not fit a signed 64-bit integer.")
        if len(values) <= _FEW:
            values = np.union1d(values, batch)
    return values


def _grey_symptom(labels: np.ndarray) -> str | None:
    """What shows that many values are no grains, if anything does.

    A grain is some voxels thick, and its number says little about its neighbours'. A grey level
    is thin and scattered, or else it is a band between the next two levels.
    """
    if labels.size <= _BATCH:
        sample = np.arange(labels.size)
    else:
        sample = np.sort(np.random.default_rng(0).integers(labels.size, size=_BATCH))
    where = np.unravel_index(sample, labels.shape)
    own = labels[where]
    values, rank, counts = np.unique(own, return_inverse=True, return_counts=True)
    # Neither a uniform background nor a crowd of specks may decide alone.
    weights = np.minimum(counts, np.sort(counts)[-16:][0])

    alike, gathered, gradual = [], [], []
    for axis, length in enumerate(labels.shape):
        beside = labels[(*where[:axis], (where[axis] + 1) % length, *where[axis + 1 :])]
        same = beside == own
        alike.append(np.average(np.bincount(rank, same) / counts, weights=weights))
        inner = ~same & (where[axis] + 1 < length)
        if inner.any():
            steps = np.searchsorted(values, beside[inner]) - rank[inner]
            gradual.append(np.mean(np.abs(steps) <= 2))
            # The length of the mean phase is 1 for voxels in one place, also across the period.
            angle = 2 * np.pi / length * where[axis]
            resultant = np.hypot(np.bincount(rank, np.cos(angle)), np.bincount(rank, np.sin(angle)))
            gathered.append(np.average(resultant / counts, weights=weights))
    # A grain of a few voxels has no inside, but all its voxels lie together along every axis.
    tiny_grains = min(gathered, default=0) > 0.9 and min(alike) > 0.05
    if not tiny_grains and min(alike) < (0.2 if max(gathered, default=1) > 0.8 else 0.6):
        return "which form no grains"
    if min(gradual, default=0) > 0.7:
        return "which vary gradually"
    return None
