"""How finely the elements must be split to resolve the medium."""

from __future__ import annotations

from mpi4py import MPI

import numpy as np

from rb_dolfinx.core.arrays import Array
from rb_dolfinx.multiscale.elements import Elements
from rb_dolfinx.multiscale.medium import Medium
from rb_dolfinx.multiscale.patch import fine_centres
from rb_dolfinx.runtime.parallel import notify

_CHOICES = {2: (1, 2, 4, 8, 12, 16, 24, 32, 48, 64, 96, 128), 3: (1, 2, 4, 8, 12, 16, 24, 32)}
_POINTS = 2**13
# The roughness that the default aims for, and that above which the user is told.
_AIM, _TOLERATED = 0.004, 0.02


def checked_split(comm: MPI.Comm, medium: Medium, elements: Elements, n: int | None) -> int:
    """The given ``n``, or the least that resolves the medium; with a notice if it does not.

    The medium at scattered points is compared with that at the centres of their fine cells, which
    is all that the local problems see. No period can hide from such points.
    """
    random, volumes = np.random.default_rng(0), elements.volumes[elements.shapes]
    members = random.choice(len(elements), _POINTS, p=volumes / volumes.sum())
    points = -np.sort(-random.random((_POINTS, elements.dim)))
    true = medium.matrices(elements.places(members, points))
    for split in _CHOICES[elements.dim] if n is None else (int(n),):
        seen = medium.matrices(elements.places(members, fine_centres(points, split)))
        roughness = max(map(_variance, true, seen))
        if roughness <= _AIM:
            break
    if roughness > _TOLERATED:
        notify(
            comm,
            f"With n = {split} the fine cells do not resolve the medium: its relative variance "
            f"within them is {roughness:.0%}, and the tensors may be off by as much. The bounds "
            "leave that out. Raise n, or let the fine cells follow the jumps.",
        )
    return split


def _variance(true: Array, seen: Array) -> float:
    """The largest relative mean square of an entry's difference, weighted by its size.

    For thin layers it is the gap between the arithmetic and the harmonic mean in a cell.
    """
    roots = np.sqrt(np.einsum("iip->ip", true + seen) / 2)
    sizes = roots[:, None] * roots
    return float(((((true - seen) / sizes) ** 2 * sizes).sum(axis=2) / sizes.sum(axis=2)).max())
