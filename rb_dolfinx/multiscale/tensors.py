"""The tensor of every element: reduced where that pays, and from a full solve elsewhere.

The work is cut into pieces that depend on the mesh alone, and the ranks take them in turn. So the
result is the same on any number of ranks.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

from mpi4py import MPI

import numpy as np

from rb_dolfinx.cell.lattice import describe_place
from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.errors import SolverError
from rb_dolfinx.multiscale import costs
from rb_dolfinx.multiscale.affine import AffineMedium, fit
from rb_dolfinx.multiscale.local import LocalProblems
from rb_dolfinx.multiscale.reduction import reduce_family
from rb_dolfinx.runtime.interrupts import user_code
from rb_dolfinx.runtime.logs import log, progress_bar, stage
from rb_dolfinx.runtime.parallel import notify

T = TypeVar("T")

_SMALLEST_FAMILY = 16
# Trying to reduce a family costs about this much, whatever comes of it.
_TRIAL_COST = 1e7
_CHECKED_AT_ONCE = 64
# The bound is half the bracket, so the affine sum's error widens it by half of itself. These are
# the errors, over tol, that the fit aims for and that an element may have.
_AIMED, _ADMITTED = 0.8, 1.6
_LOOSEST = 0.1


def element_tensors(comm: MPI.Comm, local: LocalProblems, tol: float | None) -> tuple[Array, Array]:
    """All elements' tensors and their relative bounds, which are 0 after a full solve."""
    elements, dim = local.elements, local.patch.dim
    tensors, bounds = np.empty((len(elements), dim, dim)), np.full(len(elements), np.inf)
    if tol and local.medium.symmetric and local.patch.unknowns:
        least = max(_SMALLEST_FAMILY, _TRIAL_COST / (costs.RISK * costs.full_solve(local.patch)))
        families = elements.families(int(least))
        with stage(comm, "Reducing the local problems"):
            for start in range(0, len(families), comm.size):
                some = families[start : start + comm.size]
                for members, reduced in _reduced(comm, local, some, min(tol, _LOOSEST)):
                    tensors[members], bounds[members] = reduced

    batches = local.batches(np.flatnonzero(np.isinf(bounds)))
    text = "Local problems: {percentage:3.0f}%|{bar}| [{elapsed}<{remaining}]"
    with (
        stage(comm, "Solving the other local problems"),
        progress_bar(comm, None, text, len(batches[:: comm.size])) as bar,
    ):

        def solve(members: np.ndarray) -> Array:
            bar.update()
            return local.tensors(members)

        solved = _shared(comm, [partial(solve, members) for members in batches])
    for members, own in zip(batches, solved, strict=True):
        tensors[members], bounds[members] = own, 0.0
    log(comm, "%d of %d elements were solved in full", (bounds == 0).sum(), len(bounds))

    frames = elements.frames[elements.shapes]
    tensors = frames @ tensors @ frames.mT
    if local.medium.symmetric and not local.patch.layers:
        tensors = (tensors + tensors.mT) / 2
    _check(comm, elements.origins, tensors)
    return tensors, bounds


def indefinite(tensors: Array) -> np.ndarray:
    """Which tensors are not positive."""
    return np.linalg.eigvalsh(tensors + tensors.mT)[:, 0] <= 0


def _reduced(
    comm: MPI.Comm, local: LocalProblems, families: Sequence[np.ndarray], tol: float
) -> list[tuple[np.ndarray, tuple[Array, Array]]]:
    """Those members of each family that have an affine sum, with their tensors and bounds."""
    # Under oversampling, an error on the whole patch is held against the element alone.
    unit = tol * (local.patch.n / local.patch.side) ** (local.patch.dim / 2)
    sums = _shared(comm, [partial(fit, local, members, _AIMED * unit) for members in families])
    chosen, tasks = [], []
    for members, affine in zip(families, sums, strict=True):
        if affine is None:
            log(comm, "In %d translates, the medium has no short affine sum", len(members))
            continue
        theta, errors = _majorants(comm, local, members, affine)
        if (close := errors <= _ADMITTED * unit).any():
            log(comm, "%d translates share %d affine terms", close.sum(), np.hstack(theta).shape[1])
            chosen.append(members[close])
            theta = [side[close] for side in theta]
            tasks.append(partial(reduce_family, local, chosen[-1], affine, theta, tol))
    return list(zip(chosen, _shared(comm, tasks), strict=True))


def _majorants(
    comm: MPI.Comm, local: LocalProblems, members: np.ndarray, affine: AffineMedium
) -> tuple[list[Array], Array]:
    parts = np.array_split(members, -(-len(members) // _CHECKED_AT_ONCE))
    checked = _shared(comm, [partial(affine.majorants, local, part) for part in parts])
    theta, errors = zip(*checked, strict=True)
    return [*map(np.concatenate, zip(*theta, strict=True))], np.concatenate(errors)


def _shared(comm: MPI.Comm, tasks: Sequence[Callable[[], T]]) -> list[T]:
    """The results of all tasks, on every rank. The tasks must not communicate."""
    with user_code(comm):
        own = [task() for task in tasks[comm.rank :: comm.size]]
    parts: list[Any] = comm.allgather(own) if comm.size > 1 else [own]
    return [parts[k % comm.size][k // comm.size] for k in range(len(tasks))]


def _check(comm: MPI.Comm, places: Array, tensors: Array) -> None:
    """Only oversampling can spoil a tensor, which is then no energy."""
    if (broken := ~np.isfinite(tensors).all(axis=(1, 2))).any():
        place = describe_place(places[broken.argmax()])
        raise SolverError(f"The local problem of the element at {place} is singular.")
    if (bad := indefinite(tensors)).any():
        notify(
            comm,
            f"The tensor is not positive in {bad.sum()} of {len(tensors)} elements, first "
            f"at {describe_place(places[bad.argmax()])}, so the coarse problem may be "
            "unstable. Use larger elements, or oversampling=1.",
        )
