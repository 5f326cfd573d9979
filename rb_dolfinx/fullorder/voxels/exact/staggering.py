"""Where the coefficients of staggered splines lie, and their ghosts beyond a slab."""

from __future__ import annotations

import math

import numpy as np

from rb_dolfinx.core.arrays import Array
from rb_dolfinx.fullorder.voxels.grid import Grid
from rb_dolfinx.runtime.parallel import exchange


class Staggering:
    """Fields whose components are products of B-splines, as flat arrays with one layer of ghosts.

    A *field* holds coefficients, and its ghosts continue it by periodicity or reflection. A *load*
    holds integrals against the splines, and its ghosts are zero. So their plain product is a work.

    Args:
        degrees: For each component and axis. Degree 1 lies on the nodes, the others in the voxels.
        odd: For each component and axis, whether a reflection changes its sign.

    Attributes:
        shape: The components, and this rank's nodes with their ghosts.
        shares: How much of each spline lies in the sample; zero for ghosts and for held nodes.
        driven: The coefficients that a uniform traction sets, and no projection changes.
        magnification: A bound on a field's norm in the sample, over that of its coefficients.
    """

    magnification = 1.0

    def __init__(self, grid: Grid, degrees: np.ndarray, odd: np.ndarray) -> None:
        self.grid, self.degrees, self.odd = grid, degrees, odd
        self.shape = (len(degrees), len(grid.planes) + 2, *(n + 2 for n in grid.nodes[1:]))
        self.length = math.prod(self.shape)
        self._ghosts: list[list[tuple[tuple, tuple, float]]] = [[] for _ in range(grid.dim)]
        shares = np.zeros(self.shape, np.float32)
        self.owned(shares)[:] = 1
        comm = grid.comm
        for axis, size in enumerate(self.shape[1:]):
            before = (slice(None),) * axis
            if grid.periodic:
                pairs = [(0, -2), (-1, 1)] if axis or comm.size == 1 else []
                self._ghosts[axis] = [
                    ((slice(None), *before, g), (slice(None), *before, s), 1.0) for g, s in pairs
                ]
                continue
            for component, last in np.ndindex(len(degrees), 2):
                if not axis and comm.rank != last * (comm.size - 1):
                    continue
                sign, line = 1.0 - 2 * odd[component, axis], (component, *before)
                face, inward = (size - 2, -1) if last else (1, 1)
                if degrees[component, axis] == 1:
                    ghost, source = face - inward, face + inward
                    shares[*line, face] *= (1 + sign) / 4
                else:
                    ghost, source = (face, face - 1) if last else (0, 1)
                    shares[*line, ghost] = 0
                self._ghosts[axis].append(((*line, ghost), (*line, source), sign))
        self.shares, self.driven = shares.ravel(), np.empty(0, np.intp)

    def owned(self, values: np.ndarray) -> np.ndarray:
        """A view without the ghosts, of shape ``(planes, components, ...)``."""
        return values.reshape(self.shape)[:, *(slice(1, -1),) * self.grid.dim].swapaxes(0, 1)

    def fill(self, field: np.ndarray, *, signed: bool = True) -> None:
        """Set the ghosts of a field, or of a stiffness if not ``signed``. Collective."""
        values = field.reshape(self.shape)
        for axis in reversed(range(self.grid.dim)):
            if not axis and self.grid.comm.size > 1:
                values[:, 0], values[:, -1] = self._passed(values[:, 1], values[:, -2])
            for ghost, source, sign in self._ghosts[axis]:
                values[ghost] = -values[source] if signed and sign < 0 else values[source]

    def fold(self, load: Array) -> None:
        """The transpose of `fill`: add the ghosts of a load to their sources. Collective."""
        values = load.reshape(self.shape)
        for axis in range(self.grid.dim):
            for ghost, source, sign in self._ghosts[axis]:
                values[source] += sign * values[ghost]
                values[ghost] = 0
            if not axis and self.grid.comm.size > 1:
                below, above = self._passed(values[:, 0], values[:, -1])
                values[:, 1] += below
                values[:, -2] += above
                values[:, 0] = values[:, -1] = 0

    def _passed(self, downward: np.ndarray, upward: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Send a plane to each neighbour, and return those from below and from above."""
        comm = self.grid.comm
        below, above = np.empty((2, *upward.shape), upward.dtype)
        down, up = (comm.rank - 1) % comm.size, (comm.rank + 1) % comm.size
        exchange(comm, up, np.ascontiguousarray(upward), below, down)
        exchange(comm, down, np.ascontiguousarray(downward), above, up)
        return below, above
