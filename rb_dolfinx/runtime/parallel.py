"""Small collective operations, and errors and messages that behave under MPI."""

from __future__ import annotations

import contextlib
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from rb_dolfinx.core import errors

# MPI-3 counts are 32-bit, so large arrays travel in messages of this many bytes.
_MESSAGE_BYTES = 2**28
# Keeps our messages from the user's own receives.
_TAG = 27182
_LASTING = [MPI.COMM_SELF, MPI.COMM_WORLD]
_NOT_THE_USER = (f"{Path(__file__).parents[1]}{os.sep}", contextlib.__file__.removesuffix(".py"))


def comm_of(mesh: Any) -> MPI.Comm:
    """A communicator with the ranks of a mesh, which outlives the mesh.

    mpi4py attaches a lock to a communicator that has carried Python objects. If a mesh frees
    such a communicator while an exception unwinds, the process deadlocks.
    """
    for comm in _LASTING:
        if comm.Compare(mesh.comm) in (MPI.IDENT, MPI.CONGRUENT):
            return comm
    _LASTING.append(mesh.comm.Dup())
    return _LASTING[-1]


@contextlib.contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank an error that any rank meets. The body must not communicate."""
    failure: Exception | None = None
    try:
        yield
    except Exception as error:
        if comm.size == 1:
            raise
        failure = error
    if comm.size == 1:
        return
    reports = comm.allgather(None if failure is None else (type(failure).__name__, str(failure)))
    if failure is not None:
        raise failure
    for rank, report in enumerate(reports):
        if report is not None:
            name, message = report
            if hasattr(errors, name):
                raise getattr(errors, name)(f"{message} (Seen on rank {rank}.)")
            raise errors.Error(f"Rank {rank} failed with {name}: {message}")


def notify(comm: MPI.Comm, message: str, category: type[Warning] = errors.Notice) -> None:
    """Warn once for the whole communicator, at the user's line."""
    if comm.rank == 0:
        frame, level = sys._getframe(), 1
        while frame.f_back and frame.f_code.co_filename.startswith(_NOT_THE_USER):
            frame, level = frame.f_back, level + 1
        warnings.warn(message, category, stacklevel=level)


def total(comm: MPI.Comm, local: Any, op: MPI.Op = MPI.SUM) -> Any:
    """The elementwise sum, or other reduction, of a float array over the ranks."""
    result = np.array(local, dtype=np.float64, order="C")
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, result, op=op)
    return result[()]


def largest(comm: MPI.Comm, local: Any, axis: int | None = None) -> Any:
    """The maximum over an axis and over the ranks, any of which may hold nothing."""
    return total(comm, np.max(np.asarray(local, float), axis=axis, initial=-np.inf), MPI.MAX)


def smallest(comm: MPI.Comm, local: Any, axis: int | None = None) -> Any:
    """The minimum over an axis and over the ranks."""
    return -largest(comm, -np.asarray(local, float), axis)


def anywhere(comm: MPI.Comm, local: Any) -> bool:
    """Whether any entry is true on any rank."""
    return bool(comm.allreduce(bool(np.any(local)), op=MPI.LOR))


def joined(comm: MPI.Comm, local: np.ndarray) -> np.ndarray:
    """The ranks' arrays, one after another, on every rank."""
    if comm.size == 1:
        return local
    if total(comm, local.nbytes) <= _MESSAGE_BYTES:
        return np.concatenate(comm.allgather(local))
    whole = gathered(comm, local)
    shape, dtype = comm.bcast((whole.shape, whole.dtype))
    whole = whole if comm.rank == 0 else np.empty(shape, dtype)
    broadcast_into(comm, whole)
    return whole


def broadcast_into(comm: MPI.Comm, array: np.ndarray, root: int = 0) -> None:
    """Overwrite a contiguous array of any size with that of one rank."""
    for message in _messages(array):
        comm.Bcast(message, root)


def gathered(comm: MPI.Comm, local: np.ndarray) -> np.ndarray:
    """The ranks' arrays of any size, one after another, on rank 0. The others get no rows."""
    if comm.size == 1:
        return local
    lengths, dtypes = zip(*comm.allgather((len(local), local.dtype)), strict=True)
    dtype = np.result_type(*dtypes)
    whole = np.empty((sum(lengths) * (comm.rank == 0), *local.shape[1:]), dtype)
    private = comm.Dup()  # keeps these messages from the user's own receives
    if comm.rank == 0:
        own, *others = np.split(whole, np.cumsum(lengths)[:-1])
        own[:] = local
        for source, part in enumerate(others, 1):
            for message in _messages(part):
                private.Recv(message, source)
    else:
        for message in _messages(np.ascontiguousarray(local, dtype)):
            private.Send(message, 0)
    private.Free()
    return whole


def exchange(
    comm: MPI.Comm, partner: int, sent: np.ndarray, received: np.ndarray, source: int | None = None
) -> None:
    """Send a contiguous array of any size, and receive one from the same rank or from another."""
    origin = partner if source is None else source
    requests = [comm.Irecv(message, origin, _TAG) for message in _messages(received)]
    requests += [comm.Isend(message, partner, _TAG) for message in _messages(sent)]
    MPI.Request.Waitall(requests)


def _messages(array: np.ndarray) -> list[np.ndarray]:
    """The bytes of a contiguous array, as views that each fit in one message."""
    data = array.reshape(-1).view(np.uint8)
    return [data[start : start + _MESSAGE_BYTES] for start in range(0, len(data), _MESSAGE_BYTES)]
