"""How finely the elements must be split to resolve the medium."""

from __future__ import annotations

from mpi4py import MPI

import numpy as np

from rb_dolfinx.core.arrays import Array
from rb_dolfinx.multiscale.elements import Elements
from rb_dolfinx.multiscale.local import LocalProblems
from rb_dolfinx.multiscale.medium import Medium
from rb_dolfinx.multiscale.patch import Patch, fine_centres
from rb_dolfinx.runtime.parallel import notify

_CHOICES = {2: (1, 2, 4, 8, 12, 16, 24, 32, 48, 64, 96, 128), 3: (1, 2, 4, 8, 12, 16, 24, 32)}
_POINTS = 2**13
# The roughness that the default aims for, and that above which the user is told.
_AIM, _TOLERATED = 0.004, 0.02
# Where the fine cells follow jumps, so many elements are solved again with halved cells. The
# default aims for this change of their tensors.
_PROBES, _SETTLED = 4, 0.01


def checked_split(comm: MPI.Comm, medium: Medium, elements: Elements, n: int | None) -> int:
    """The given ``n``, or the least that resolves the medium; with a notice if it does not.

    The medium at scattered points is compared with that at the centres of their fine cells, which
    is all that the local problems see. No period can hide from such points.
    """
    random, volumes = np.random.default_rng(0), elements.volumes[elements.shapes]
    members = random.choice(len(elements), _POINTS, p=volumes / volumes.sum())
    points = -np.sort(-random.random((_POINTS, elements.dim)))
    true = medium.matrices(elements.places(members, points))

    def seen(split: int) -> list[Array]:
        return medium.matrices(elements.places(members, fine_centres(points, split)))

    choices = _CHOICES[elements.dim]
    for split in choices if n is None else (int(n),):
        if (roughness := max(map(_variance, true, seen(split)))) <= _AIM:
            break
    if roughness > _TOLERATED:
        notify(
            comm,
            f"With n = {split} the fine cells do not resolve the medium: its relative variance "
            f"within them is {roughness:.0%}, and the tensors may be off by as much or more. The "
            "bounds leave that out. Raise n.",
        )
        return split

    # Cells that follow the jumps hold the medium exactly, but not its fields: with one to each
    # square of a checkerboard, the tensor is the arithmetic mean. Other cells show those jumps.
    crossing = seen(split + 1)
    if split > choices[-1] or max(map(_variance, true, crossing)) <= 2 * roughness + _AIM:
        return split
    jumps = np.abs(true[0] - crossing[0]).sum(axis=(0, 1)) / np.trace(true[0] + crossing[0])
    probes = np.sort(np.argsort(-np.bincount(members, jumps), kind="stable")[:_PROBES])
    return _settled(comm, medium, elements, probes, split, choices[-1] if n is None else split)


def _settled(
    comm: MPI.Comm, medium: Medium, elements: Elements, probes: np.ndarray, split: int, most: int
) -> int:
    """The split, doubled up to ``most`` until a doubling hardly changes some elements' tensors."""

    def tensors(n: int) -> Array:
        local = LocalProblems(medium, elements, Patch(elements.dim, n, 0))
        return np.concatenate([local.tensors(probes[k : k + 1]) for k in range(len(probes))])

    finer = tensors(split)
    while True:
        coarser, finer = finer, tensors(2 * split)
        whitener = np.linalg.inv(np.linalg.cholesky((finer + finer.mT) / 2))
        change = np.linalg.norm(whitener @ (coarser - finer) @ whitener.mT, 2, axis=(1, 2)).max()
        if change <= _SETTLED or 2 * split > most:
            break
        split *= 2
    if change > _TOLERATED:
        notify(
            comm,
            f"With n = {split} the fine cells follow the medium's jumps, but do not resolve the "
            f"fields there: twice that n changes a tensor by {change:.0%}, and at corners the "
            "error is several times as large. The bounds leave that out. Raise n.",
        )
    return split


def _variance(true: Array, seen: Array) -> float:
    """The largest relative mean square of an entry's difference, weighted by its size.

    For thin layers it is the gap between the arithmetic and the harmonic mean in a cell.
    """
    roots = np.sqrt(np.einsum("iip->ip", true + seen) / 2)
    sizes = roots[:, None] * roots
    return float(((((true - seen) / sizes) ** 2 * sizes).sum(axis=2) / sizes.sum(axis=2)).max())
