"""What a user sees of a long run: its log and its progress. Rank 0 writes both."""

from __future__ import annotations

import logging
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

from tqdm import tqdm

_LOG = logging.getLogger("rb_dolfinx")


def log(comm: MPI.Comm, message: str, *arguments: object, detail: bool = False) -> None:
    """Log a decision or a stage; or with ``detail``, at the DEBUG level, a single solve."""
    if comm.rank == 0:
        _LOG.log(logging.DEBUG if detail else logging.INFO, message, *arguments)


@contextmanager
def stage(comm: MPI.Comm, name: str) -> Iterator[None]:
    """Log how long a block took."""
    start = time.perf_counter()
    yield
    log(comm, "%s took %.3g s", name, time.perf_counter() - start)


def progress_bar(
    comm: MPI.Comm, wanted: bool | None, text: str, total: float | None = None
) -> tqdm:
    """A bar on rank 0. Unless it is asked for, it appears after a second."""
    return tqdm(
        total=total,
        disable=wanted is False or comm.rank != 0,
        delay=0 if wanted else 1,
        mininterval=0.1 if sys.stderr.isatty() else 15,  # a log file keeps every update
        bar_format=text,
    )
