"""Large arrays that every rank can read, held once for each machine."""

from __future__ import annotations

import math
import os
import tempfile
from contextlib import ExitStack, suppress

from mpi4py import MPI

import numpy as np

from rb_dolfinx.runtime.parallel import anywhere, broadcast_into, joined

_WORTH_SHARING = 2**25


def joined_per_machine(comm: MPI.Comm, local: np.ndarray) -> np.ndarray:
    """Like `joined`, but the ranks of one machine share the memory of a large result."""
    if comm.size == 1:
        return local
    lengths = comm.allgather(len(local))
    shape = (sum(lengths), *local.shape[1:])
    if math.prod(shape) * local.itemsize < _WORTH_SHARING:
        return joined(comm, local)
    machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
    peers = comm.Split(machine.rank)  # those of colour 0 lead their machines
    try:
        whole = _mapped(machine, shape, local.dtype)
        if anywhere(comm, whole is None):
            return joined(comm, local)
        assert whole is not None
        parts = np.split(whole, np.cumsum(lengths)[:-1])
        parts[comm.rank][:] = local
        leaders = comm.allgather(machine.bcast(peers.rank))
        machine.Barrier()
        for part, leader in zip(parts, leaders, strict=True) if machine.rank == 0 else ():
            broadcast_into(peers, part, leader)
        machine.Barrier()
        return whole
    finally:
        machine.Free()
        peers.Free()


def _mapped(machine: MPI.Comm, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray | None:
    """An array in a temporary file, which goes with its last reader. None if there is no room."""
    name = array = None
    with ExitStack() as files:
        if machine.rank == 0 and hasattr(os, "posix_fallocate"):
            with suppress(OSError):
                file = files.enter_context(tempfile.NamedTemporaryFile(prefix="rb_dolfinx-"))
                os.posix_fallocate(file.fileno(), 0, math.prod(shape) * dtype.itemsize)
                name = file.name
        if name := machine.bcast(name):
            with suppress(OSError):
                array = np.asarray(np.memmap(name, dtype, "r+", shape=shape))
        machine.Barrier()
    return array
