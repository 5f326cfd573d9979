"""The test of a stored flux bracket against the model's own tensor.

The first release inverted a material's terms without scaling them, so a file whose moduli are far
from 1 may hold a wrong inverse. At a snapshot the tensor is exact for the snapshot's load, and a
lower bound that is too high there has to cross it.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.errors import CertificateError, InputError, SolverError
from rb_dolfinx.core.parameters import Batch, Ranges
from rb_dolfinx.kernel.reduced import ReducedProblem

# Corners and random points, of each this many at most.
_PROBES = 32
_FAULT = (
    "This model's stored bracket is false: its lower bound contradicts its own tensor. The tensor "
    "does not depend on that bound. Train the model again to get bounds."
)


def find_bracket_fault(
    reduced: ReducedProblem, ranges: Ranges, snapshots: Sequence[Mapping[str, float]]
) -> str:
    """What is wrong with the bracket, or an empty text if the probes show nothing."""
    if reduced.bound.has_constant:  # a square cannot cross
        return ""
    taken = np.reshape([[mu[n] for n in ranges] for mu in snapshots], (len(snapshots), len(ranges)))
    points = np.unique(np.r_[taken, _spread(ranges)], axis=0)
    return _FAULT if _fails(reduced, ranges, points) else ""


def _spread(ranges: Ranges) -> Array:
    """Corners and inner points of the box, the same at every call."""
    low, high = np.reshape(list(ranges.values()), (-1, 2)).T
    unit = np.random.default_rng(0).random((2 * _PROBES, len(ranges)))
    unit[:_PROBES] = unit[:_PROBES].round()
    unit[:_PROBES, :5] = (np.arange(_PROBES)[:, None] >> np.arange(min(len(ranges), 5))) & 1
    points, positive = (1 - unit) * low + unit * high, low > 0
    points[:, positive] = (low[positive] ** (1 - unit[:, positive])) * (
        high[positive] ** unit[:, positive]
    )
    return np.clip(points, low, high)


def _fails(reduced: ReducedProblem, ranges: Ranges, points: Array) -> bool:
    """Whether the bracket crosses or breaks down at a point where the tensor is sound."""
    batch = Batch(dict(zip(ranges, points.T, strict=True)), (len(points),))
    try:
        reduced.bracket(batch)
    except CertificateError:
        return True
    except (InputError, SolverError) as error:
        if len(points) > 1:  # a range may hold points where the material is not admissible
            return any(_fails(reduced, ranges, half) for half in np.array_split(points, 2))
        return isinstance(error, SolverError) and _has_tensor(reduced, batch)
    return False


def _has_tensor(reduced: ReducedProblem, batch: Batch) -> bool:
    try:
        reduced.tensor(batch)
    except SolverError:
        return False
    return True
