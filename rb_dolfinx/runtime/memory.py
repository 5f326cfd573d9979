"""Refusing a job that cannot fit in memory, before it starts."""

import os
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

from rb_dolfinx.core.errors import SolverError
from rb_dolfinx.runtime.parallel import together

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_ALWAYS_FITS = 2e8


def machine_memory() -> float:
    """The bytes that this machine, or the container around this process, has."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for path in _CGROUP_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def require_memory(comm: MPI.Comm, needed: float, job: str) -> None:
    """Raise unless ``needed`` bytes, spread evenly over the ranks, fit on their machines."""
    if needed < _ALWAYS_FITS:
        return
    machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
    here = needed * machine.size / comm.size
    machine.Free()
    with together(comm):
        if here > (available := machine_memory()):
            gigabytes = format(here / 1e9, ",.1f" if here < 1e18 else ".2g")
            raise SolverError(
                f"{job} needs an estimated {gigabytes} GB of memory on this machine, which "
                f"has {available / 1e9:,.1f} GB. Coarsen the cell, or use more machines with MPI."
            )
