"""The nodes of an image, in slabs along y0."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from rb_dolfinx.cell.domain import Domain
from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.compiler import vector_lanes
from rb_dolfinx.runtime.parallel import exchange


class Grid:
    """A periodic grid of nodes. A vector on it is flat, of shape ``(planes, components, ...)``.

    An image that is not periodic gets one more layer of void along each axis. That gives its far
    faces nodes of their own, and lets one periodic kernel serve every boundary.

    Attributes:
        nodes: The number of nodes along each axis.
        spans: The planes of each rank.
        planes: This rank's.
        shape: The shape of this rank's part of a vector.
        layers: The regions of the voxels between those planes and their neighbours, with each
            row padded by void to a whole number of the processor's vectors.
    """

    def __init__(self, domain: Domain, components: int) -> None:
        assert domain.voxels is not None
        regions, self.void = domain.voxels.regions, len(domain.fractions)
        self.comm, self.dim, self.components = domain.comm, domain.dim, components
        self.periodic, self.counts = domain.boundary == "periodic", regions.shape
        self.spacing = domain.voxels.sides / self.counts
        self.nodes = tuple(count + (not self.periodic) for count in self.counts)
        self.spans = split_evenly(self.nodes[0], self.comm.size)
        self.planes = self.spans[self.comm.rank]
        self.shape = (len(self.planes), components, *self.nodes[1:])
        self.length = math.prod(self.shape)

        lanes = vector_lanes()
        padded = (*self.nodes[1:-1], -(-self.nodes[-1] // lanes) * lanes)
        self.layers = np.full((len(self.planes) + 1, *padded), self.void, regions.dtype)
        for layer, index in zip(self.layers, itertools.count(self.planes.start - 1)):
            if (index := index % self.nodes[0]) < self.counts[0]:
                layer[*map(slice, self.counts[1:])] = regions[index]

    def neighbours(self, vector: Array) -> tuple[Array, Array]:
        """The planes below and above this rank's. Collective."""
        planes, comm = vector.reshape(self.shape), self.comm
        if comm.size == 1:
            return planes[-1], planes[0]
        below, above = np.empty((2, *self.shape[1:]))
        down, up = (comm.rank - 1) % comm.size, (comm.rank + 1) % comm.size
        exchange(comm, up, planes[-1], below, down)
        exchange(comm, down, planes[0], above, up)
        return below, above

    @contextmanager
    def whole_lines(self, slab: np.ndarray, shares: Sequence[range]) -> Iterator[np.ndarray]:
        """Lend all planes of an array, for this rank's share of its third axis. Collective."""
        comm = self.comm
        if comm.size == 1:
            yield slab
            return
        shape = (self.nodes[0], slab.shape[1], len(shares[comm.rank]), *slab.shape[3:])
        lines = np.empty(shape, slab.dtype)
        # One partner at a time, so that only one block is ever held twice.
        blocks = [
            (
                partner,
                slab[:, :, shares[partner].start : shares[partner].stop],
                lines[span.start : span.stop],
            )
            for partner in (np.arange(comm.size) - comm.rank) % comm.size
            for span in [self.spans[partner]]
        ]
        for partner, mine, theirs in blocks:
            if partner == comm.rank:
                theirs[:] = mine
            else:
                exchange(comm, partner, np.ascontiguousarray(mine), theirs)
        yield lines
        for partner, mine, theirs in blocks:
            if partner == comm.rank:
                mine[:] = theirs
            else:
                exchange(comm, partner, theirs, received := np.empty_like(mine, order="C"))
                mine[:] = received


def split_evenly(count: int, parts: int) -> list[range]:
    """Consecutive ranges of nearly equal length."""
    return [range(k * count // parts, (k + 1) * count // parts) for k in range(parts)]
