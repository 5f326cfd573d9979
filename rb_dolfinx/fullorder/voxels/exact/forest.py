"""A flux that carries any sources away through the solid, along a spanning forest."""

from __future__ import annotations

import math

import numpy as np

from rb_dolfinx.cell.boundary import Parity
from rb_dolfinx.core.arrays import Array
from rb_dolfinx.fullorder.voxels.grid import Grid
from rb_dolfinx.fullorder.voxels.native import native
from rb_dolfinx.runtime.parallel import gathered, total


class Forest:
    """The solid voxels as trees, on rank 0. Those on a face that holds the potential are roots.

    Attributes:
        gain: A bound on `drained` for sources of norm 1.
    """

    def __init__(self, grid: Grid, regions: np.ndarray, odd: Parity) -> None:
        grow, self._drain = (
            native(grid.comm, __package__, ["forest.c"], name, {}) for name in ("grow", "drain")
        )
        self._grid, self._order, self._parents = grid, np.empty(0, np.int64), np.empty(0, np.int64)
        if grid.comm.rank == 0:
            states = (regions < grid.void).astype(np.uint8)
            for axis in np.flatnonzero(odd):
                ends = np.moveaxis(states, axis, 0)
                ends[[0, -1]] = 2 * (ends[[0, -1]] > 0)
            self._order, self._parents = np.empty((2, np.count_nonzero(states)), np.int64)
            counts = np.array((1, *grid.counts)[-3:], np.int64)
            grow(counts, int(grid.periodic), states, self._order, self._parents)
        # By Cauchy–Schwarz, a squared flow is at most the number of voxels that feed it.
        sizes = np.ones(len(self._order))
        self._drain(len(sizes), self._parents, sizes)
        self.gain = math.sqrt(total(grid.comm, sizes.sum()))

    def drained(self, sources: Array) -> float:
        """The norm of the flows through the faces, for a source at each of this rank's nodes."""
        comm, flows = self._grid.comm, np.empty(0)
        whole = gathered(comm, np.ascontiguousarray(sources))
        if comm.rank == 0:
            flows = whole[*map(slice, self._grid.counts)].ravel()[self._order]
        return math.sqrt(total(comm, self._drain(len(flows), self._parents, flows)))
