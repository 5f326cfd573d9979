"""The entries of a distributed vector that a rank reads from the others."""

from __future__ import annotations

from mpi4py import MPI

import numpy as np


class Halo:
    """A rank's vector holds its own ``count`` entries, and then copies of ``ghosts``. Collective.

    Attributes:
        start: The global number of this rank's first entry.
        total: The number of entries on all ranks.
        ghosts: Global numbers of entries of other ranks.
        length: That of a vector with its copies.
    """

    def __init__(self, comm: MPI.Comm, count: int, ghosts: np.ndarray) -> None:
        starts = np.cumsum([0, *comm.allgather(count)])
        self.comm, self.count, self.ghosts, self.length = comm, count, ghosts, count + len(ghosts)
        self.start, self.total = int(starts[comm.rank]), int(starts[-1])
        order = np.argsort(ghosts)
        wanted = np.split(ghosts[order], np.searchsorted(ghosts[order], starts[1:-1]))
        asked = comm.alltoall(wanted)
        self._sent, self._received = np.concatenate(asked) - self.start, count + order
        self._sent_counts, self._received_counts = (
            np.array([*map(len, parts)]) for parts in (asked, wanted)
        )

    def update(self, vector: np.ndarray) -> None:
        """Refresh the copies. Collective."""
        if self.comm.size > 1:
            width = int(np.prod(vector.shape[1:]))
            received = np.empty((len(self.ghosts), *vector.shape[1:]), vector.dtype)
            self.comm.Alltoallv(
                [vector.take(self._sent, axis=0), width * self._sent_counts],
                [received, width * self._received_counts],
            )
            vector[self._received] = received

    def numbers(self) -> np.ndarray:
        """The global number of each entry and each copy."""
        return np.r_[self.start + np.arange(self.count), self.ghosts]
