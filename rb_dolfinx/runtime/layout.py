"""An order for distributed entries that does not depend on the number of ranks."""

from __future__ import annotations

from typing import Any

from mpi4py import MPI

import numpy as np

from rb_dolfinx.runtime.parallel import gathered, joined


class Layout:
    """Where this rank's blocks of entries stand when those of all ranks are sorted by key.

    Args:
        fixed: This rank's entries that are zero, whatever a file holds there.
    """

    def __init__(self, comm: MPI.Comm, keys: np.ndarray, block: int, fixed: Any = ()) -> None:
        self._comm, self._block, self._fixed = comm, block, np.asarray(fixed, int)
        known = np.sort(joined(comm, keys))
        self._count, self._own = len(known), np.searchsorted(known, keys)
        self._arrivals = gathered(comm, self._own)

    def own(self, rows: np.ndarray) -> np.ndarray:
        """This rank's entries of whole rows."""
        blocks = rows.reshape(len(rows), self._count, self._block)[:, self._own]
        own = blocks.reshape(len(rows), len(self._own) * self._block).astype(float, copy=False)
        own[:, self._fixed] = 0
        return own

    def whole(self, rows: np.ndarray) -> np.ndarray:
        """Whole rows on rank 0. Collective."""
        whole = np.empty((len(rows), len(self._arrivals), self._block))
        for target, row in zip(whole, rows, strict=True):
            target[self._arrivals] = gathered(self._comm, row.reshape(-1, self._block))
        return whole.reshape(len(rows), len(self._arrivals) * self._block)
