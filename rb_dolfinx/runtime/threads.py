"""Keeping BLAS from starting threads that would only get in each other's way."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that the controller sees it)
import threadpoolctl

_LOCAL_RANK_COUNTS = ("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE")
_POOLS = threadpoolctl.ThreadpoolController()


@contextmanager
def one_thread() -> Iterator[None]:
    """Run BLAS on one thread.

    The offline products are tall and thin. Threads gain little on them, and make them tens of
    times slower when another process wants a core.
    """
    with _POOLS.limit(limits=1, user_api="blas"):
        yield


def share_cores() -> None:
    """Keep the ranks on one machine from starting more BLAS threads than it has cores.

    It does not communicate, since some ranks may never use the library.
    """
    ranks = MPI.COMM_WORLD.size
    if ranks == 1:
        return
    stated = [os.environ[name] for name in _LOCAL_RANK_COUNTS if name in os.environ]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    share = max(1, (cores or 1) // (int(stated[0]) if stated else ranks))
    for pool in _POOLS.lib_controllers:
        pool.set_num_threads(min(share, pool.num_threads))
