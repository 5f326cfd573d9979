"""What a user sees of a long run: its log and its progress. Rank 0 writes both."""

from __future__ import annotations

import logging
import math
import sys
import time
from collections.abc import Callable, Iterator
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


@contextmanager
def solve_progress(
    comm: MPI.Comm, loads: int
) -> Iterator[Callable[[int], Callable[[float, float], None]]]:
    """A bar over some iterative solves: for each load, a function of its error and its target."""
    text = "Solving: {percentage:3.0f}%|{bar}| [{elapsed}<{remaining}]"
    with progress_bar(comm, None, text, loads) as bar:

        def watcher(load: int) -> Callable[[float, float], None]:
            errors: list[float] = []

            def watch(error: float, target: float) -> None:
                errors[:] = [max([error, *errors])]
                # The error falls about geometrically.
                done = math.log(errors[0] / error) / math.log(1 + errors[0] / max(target, 1e-300))
                bar.update(max(load + done - bar.n, 0))

            return watch

        yield watcher
        bar.update(loads - bar.n)
