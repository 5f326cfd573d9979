"""The transforms that make a homogeneous cell diagonal, on slabs."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.fft

from rb_dolfinx.fullorder.voxels.grid import Grid, split_evenly
from rb_dolfinx.runtime.parallel import exchange


class Spectrum:
    """Fourier's transform on a periodic grid; otherwise sines for odd fields and cosines for even.

    In parallel, a spectrum has every frequency along y0, and this rank's share of those along y1.

    Args:
        odd: For each component and axis, whether it vanishes on both faces.

    Attributes:
        angles: For each axis, the phase of each of this rank's frequencies from node to node.
        signs: A factor for each component, which makes the symbol that of a periodic cell.
    """

    def __init__(self, grid: Grid, odd: Sequence[Sequence[bool]]) -> None:
        self._grid, self._odd, self._comm = grid, odd, grid.comm
        self.angles = [
            np.arange(nodes) * ((1 + grid.periodic) * np.pi / count)
            for nodes, count in zip(grid.nodes, grid.counts, strict=True)
        ]
        if grid.periodic:
            self.angles[-1] = self.angles[-1][: grid.nodes[-1] // 2 + 1]
        self._shares = split_evenly(len(self.angles[1]), self._comm.size)
        self.angles[1] = self.angles[1][self._shares[self._comm.rank]]
        # Each odd axis gives the Fourier transform of the reflected field a factor of -i.
        self.signs = (-1.0) ** (np.sum(odd, axis=1) // 2) if odd else np.ones(grid.components)

    def forward(self, values: np.ndarray) -> np.ndarray:
        """The spectrum of a load, which is left as it is."""
        within = range(2, values.ndim)
        if self._grid.periodic:
            data = self._exchanged(scipy.fft.rfftn(values, axes=within), True)
            return scipy.fft.fft(data, axis=0, overwrite_x=True)
        data = values.copy()
        for axis in within:
            self._trigonometric(data, axis, True)
        return self._trigonometric(self._exchanged(data, True), 0, True)

    def backward(self, data: np.ndarray) -> np.ndarray:
        """The field of a spectrum, which is overwritten."""
        if self._grid.periodic:
            data = self._exchanged(scipy.fft.ifft(data, axis=0, overwrite_x=True), False)
            if data.ndim == 4:  # irfftn would copy its input
                data = scipy.fft.ifft(data, axis=2, overwrite_x=True)
            return scipy.fft.irfft(data, self._grid.nodes[-1])
        data = self._exchanged(self._trigonometric(data, 0, False), False)
        for axis in range(2, data.ndim):
            self._trigonometric(data, axis, False)
        return data

    def _trigonometric(self, data: np.ndarray, axis: int, forward: bool) -> np.ndarray:
        """Transform each component along one axis of the array, in place."""
        for odd, component in zip(self._odd, data.swapaxes(0, 1), strict=True):
            along = max(axis - 1, 0)
            lines = np.moveaxis(component, along, 0)
            # The reflected cell has a face's load from both sides.
            lines[:: len(lines) - 1] *= 0 if odd[along] else 1 + forward
            if odd[along]:
                lines, transform = lines[1:-1], scipy.fft.dst if forward else scipy.fft.idst
            else:
                transform = scipy.fft.dct if forward else scipy.fft.idct
            if lines.size:
                result = transform(lines, 1, axis=0, overwrite_x=True)
                if not np.may_share_memory(result, lines):
                    lines[:] = result
        return data

    def _exchanged(self, data: np.ndarray, to_frequencies: bool) -> np.ndarray:
        """From slabs along y0 to slabs along y1, or back."""
        comm, spans, shares = self._comm, self._grid.spans, self._shares
        if comm.size == 1:
            return data
        planes, components, rest = len(self._grid.planes), data.shape[1], data.shape[3:]
        by_planes = (planes, components, shares[-1].stop, *rest)
        by_shares = (spans[-1].stop, components, len(shares[comm.rank]), *rest)
        result = np.empty(by_shares if to_frequencies else by_planes, data.dtype)
        slab, whole = (data, result) if to_frequencies else (result, data)
        # One partner at a time, so that only one block is ever held twice.
        for turn in range(comm.size):
            partner = (turn - comm.rank) % comm.size
            strided = slab[:, :, shares[partner].start : shares[partner].stop]
            block = whole[spans[partner].start : spans[partner].stop]
            if partner == comm.rank:
                np.copyto(*((block, strided) if to_frequencies else (strided, block)))
            elif to_frequencies:
                exchange(comm, partner, np.ascontiguousarray(strided), block)
            else:
                received = np.empty_like(strided, order="C")
                exchange(comm, partner, block, received)
                strided[:] = received
        return result
