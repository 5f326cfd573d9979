"""Ctrl-C that stops all ranks at the same place, so that they can clean up and go on."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mpi4py import MPI

from rb_dolfinx.runtime.parallel import anywhere, together


@contextmanager
def deferred_interrupts(comm: MPI.Comm) -> Iterator[Callable[[], None]]:
    """Hold Ctrl-C back until the block ends or calls the collective function that it is given.

    A second Ctrl-C acts at once. A handler of the user's own is left alone.
    """
    pressed = False

    def note(*_: object) -> None:
        nonlocal pressed
        pressed = True
        signal.signal(signal.SIGINT, signal.default_int_handler)

    def stop_if_interrupted() -> None:
        if anywhere(comm, pressed):
            raise KeyboardInterrupt

    in_main = threading.current_thread() is threading.main_thread()
    if ours := in_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, note)
    try:
        yield stop_if_interrupted
        stop_if_interrupted()
    finally:
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)


@contextmanager
def user_code(comm: MPI.Comm) -> Iterator[None]:
    """Like `together`, for a body that may also raise KeyboardInterrupt or SystemExit."""
    stop: BaseException | None = None
    with together(comm):
        try:
            yield
        except (KeyboardInterrupt, SystemExit) as error:
            stop = error
    if anywhere(comm, stop is not None):
        raise stop or KeyboardInterrupt()
