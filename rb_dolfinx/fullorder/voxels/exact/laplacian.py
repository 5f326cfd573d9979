"""The staggered differences of a homogeneous cell, inverted for each component alone.

By Korn's inequality, leaving out the coupling costs a factor of about 2. Both preconditioners take
the ``stiffness`` for each component and axis, and have the methods of `Homogeneous`.
"""

from __future__ import annotations

import functools
import math

import numpy as np
import scipy.fft

from rb_dolfinx.core.arrays import Array
from rb_dolfinx.fullorder.voxels.exact.staggering import Staggering
from rb_dolfinx.fullorder.voxels.grid import Grid, split_evenly
from rb_dolfinx.fullorder.voxels.homogeneous import Homogeneous
from rb_dolfinx.runtime.parallel import total

# Single precision serves the transforms up to this contrast.
_SINGLE_PRECISION = 2e3


class PeriodicLaplacian(Homogeneous):
    """Hartley's transforms, with the symbol of the differences in place of the elements'."""

    def __init__(self, grid: Grid, stiffness: Array, contrast: float) -> None:
        identity, hartley = np.eye(stiffness.size), np.zeros(stiffness.shape, np.int64)
        phases = np.array([identity, contrast * identity])  # they only choose the precision
        super().__init__(grid, hartley, identity, phases, np.ones(2), identity)
        weights, factors = self.symbol
        *across, along = (4 * np.sin(np.pi / n * np.arange(n)) ** 2 for n in grid.counts)
        weights[:] = 0
        for k, own in enumerate(stiffness * math.prod(4 * n for n in grid.counts)):
            lines = [w * squares for w, squares in zip(own, across, strict=False)]
            weights[..., 0, k, k] = functools.reduce(np.add.outer, lines[::-1])
            weights[..., 2, k, k] = own[-1]
        for slopes, line in ((0, np.ones_like(along)), (2, along)):
            factors[:, slopes].flat[: len(line)] = line


class MirrorLaplacian:
    """Sines and cosines: of type 1 on the nodes, and of type 2 in the voxels."""

    def __init__(self, potentials: Staggering, stiffness: Array, contrast: float) -> None:
        self._potentials, self._grid = potentials, (grid := potentials.grid)
        self._real = np.float32 if contrast <= _SINGLE_PRECISION else np.float64
        self._shares = split_evenly(grid.nodes[1], grid.comm.size)
        slots = [np.arange(nodes) for nodes in grid.nodes]
        slots[1] = slots[1][self._shares[grid.comm.rank]]
        # The sines of a field in the voxels begin with the first frequency, and not with zero.
        shifts, inverses = potentials.odd & (potentials.degrees == 0), []
        for weights, own in zip(stiffness, shifts, strict=True):
            squares = [
                (4 * weight * np.sin(np.pi / 2 / count * (k + shift)) ** 2).astype(self._real)
                for weight, count, k, shift in zip(weights, grid.counts, slots, own, strict=True)
            ]
            symbol = functools.reduce(np.add.outer, squares)
            inverses.append(np.divide(1, symbol, out=symbol, where=symbol > 0))
        self._inverse = np.stack(inverses, axis=1)

    def new_spectrum(self) -> np.ndarray:
        """Room for the preconditioned residual."""
        return np.empty(self._grid.shape, self._real)

    def descend(
        self, step: float, image: Array, residual: Array, gain: float, response: np.ndarray
    ) -> float:
        """Take ``step × image`` from the residual r, and return r · z. It overwrites the image."""
        grid = self._grid
        image *= step
        residual -= image
        np.multiply(residual, gain, out=response.reshape(-1), casting="same_kind")
        for axis in range(1, grid.dim):
            self._transform(response, axis, True)
        with grid.whole_lines(response, self._shares) as lines:
            self._transform(lines, 0, True)
            lines *= self._inverse
            self._transform(lines, 0, False)
        for axis in range(1, grid.dim):
            self._transform(response, axis, False)
        image[:] = response.reshape(-1)
        return float(total(grid.comm, residual @ image)) / gain

    def turn(
        self,
        step: float,
        keep: float,
        gain: float,
        response: np.ndarray,
        direction: Array,
        solution: Array,
    ) -> None:
        """Add ``step × direction`` to the solution, and turn that into z + keep × direction."""
        shape = self._grid.shape
        # Plane by plane, so that each stays in the cache.
        planes = zip(response, direction.reshape(shape), solution.reshape(shape), strict=True)
        for fresh, own, summed in planes:
            summed += step * own
            own *= keep
            own += np.divide(fresh, gain, dtype=float)

    def _transform(self, data: np.ndarray, axis: int, forward: bool) -> None:
        on_nodes, odds = self._potentials.degrees[:, axis] == 1, self._potentials.odd[:, axis]
        for component, nodal, odd in zip(data.swapaxes(0, 1), on_nodes, odds, strict=True):
            lines = component.swapaxes(0, axis)
            if not nodal:
                lines = lines[:-1]
            elif odd:
                lines = lines[1:-1]
            elif forward:  # the reflected cell has a face's load from both sides
                lines[:: len(lines) - 1] *= 2
            pair = (scipy.fft.idst, scipy.fft.dst) if odd else (scipy.fft.idct, scipy.fft.dct)
            if lines.size:
                result = pair[forward](lines, 1 if nodal else 2, axis=0, overwrite_x=True)
                if not np.may_share_memory(result, lines):
                    lines[:] = result
