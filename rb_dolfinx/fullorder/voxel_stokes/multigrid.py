"""Multigrid for Laplacians on the pores, whose aggregates never reach across a wall."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from rb_dolfinx.core.arrays import Array
from rb_dolfinx.fullorder.voxel_stokes.halo import Halo
from rb_dolfinx.fullorder.voxel_stokes.lanes import Lanes
from rb_dolfinx.runtime.parallel import joined, total

_LINK = np.dtype([("node", np.int32), ("weight", np.float32)])
# A place packs a node's indices into this many bits. The next bit keeps two sets of nodes apart.
_PLACE_BITS = 60
_DIRECT_NODES = 1500
# Each level is visited twice as often as the one before, so it must be smaller by more than that.
_LEAST_SHRINKAGE = 2.8
# A link is strong from this share of the strongest one at either of its ends.
_STRONG = 0.25
# Smoothing alone serves a node whose leak is this share of its links, as beside a wall.
_LEAKY = 0.3
# Constant aggregates are too stiff, by up to 2. Below 2 the cycle stays positive definite.
_OVERCORRECTION = 1.8


class Network(NamedTuple):
    """A Laplacian as multigrid.c describes it. Only its leaks differ between the lanes."""

    halo: Halo
    rows: np.ndarray
    links: np.ndarray
    leak: np.ndarray

    @property
    def arguments(self) -> tuple[int, np.ndarray, np.ndarray]:
        return self.halo.count, self.rows, self.links


def grid_network(
    lanes: Lanes, halo: Halo, beside: np.ndarray, weights: np.ndarray, leak: np.ndarray
) -> Network:
    """The network of nodes that list two neighbours along each axis, or else themselves."""
    rows, links = (
        np.empty(2 * halo.count + 1, np.int64),
        np.empty(3 * lanes.dim * halo.count, _LINK),
    )
    lanes.function("multigrid.c", "link_grid")(halo.count, beside, weights, rows, links)
    return Network(halo, rows, links[: rows[-1]], leak)


def packed_places(shape: Sequence[int]) -> np.ndarray:
    """The place of each voxel of a slab."""
    indices = np.indices(shape, np.int64, sparse=True)
    return np.asarray(
        sum(i << axis * (_PLACE_BITS // len(shape)) for axis, i in enumerate(indices))
    )


def set_apart(places: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Places with which the chosen nodes share no aggregate with the others."""
    return np.where(chosen, places | 1 << _PLACE_BITS, places)


class Multigrid:
    """A symmetric W-cycle with Gauss–Seidel sweeps, as an approximate inverse. Collective.

    Args:
        places: Those of the nodes.
        spacing: The voxels' sides. Blocks grow along their shortest ones first.
        halvings: How often each axis has been coarsened on the finer levels.
    """

    def __init__(
        self,
        lanes: Lanes,
        network: Network,
        places: np.ndarray,
        spacing: Array,
        halvings: Sequence[int] = (0, 0, 0),
    ) -> None:
        self._lanes, self._network = lanes, network
        self._forward, self._restrict, self._prolong, self._backward, self._subtract, invert = (
            lanes.function("multigrid.c", name)
            for name in (
                *("sweep_forward", "restrict_residual", "prolong", "sweep_backward"),
                *("subtract_image", "invert_diagonal"),
            )
        )
        self.inverse_diagonal = lanes.zeros(network.halo.count)
        invert(*network.arguments, network.leak, self.inverse_diagonal)
        found = _aggregates(lanes, network, places, spacing, halvings[: lanes.dim])
        self._direct = _Direct(network) if found is None else None
        if found is not None:
            self._group, places, halvings = found
            coarse = _contracted(lanes, network, self._group, len(places))
            self._coarse = Multigrid(lanes, coarse, places, spacing, halvings)
            self._coarse_vectors = [lanes.zeros(coarse.halo.length) for _ in range(3)]

    def cycle(self, load: np.ndarray, x: np.ndarray) -> None:
        """Overwrite ``x``, which has room for its halo, with one cycle's solution."""
        halo, network = self._network.halo, self._network.arguments
        if self._direct:
            x[: halo.count] = self._direct.solve(load[: halo.count])
            return
        coarse_load, coarse_x, spare = self._coarse_vectors
        self._forward(*network, self.inverse_diagonal, load, x)
        halo.update(x)
        coarse_load.fill(0)
        self._restrict(*network, self._group, x, coarse_load)
        self._coarse.cycle_twice(coarse_load, coarse_x, spare)
        self._prolong(halo.count, self._group, _OVERCORRECTION, coarse_x, x)
        halo.update(x)
        self._backward(*network, self.inverse_diagonal, load, x)

    def cycle_twice(self, load: np.ndarray, x: np.ndarray, spare: np.ndarray) -> None:
        """Likewise with two cycles, which also overwrite ``load`` and ``spare``."""
        self.cycle(load, x)
        if not self._direct:
            self._network.halo.update(x)
            self._subtract(*self._network.arguments, self._network.leak, x, load)
            self.cycle(load, spare)
            x += spare


class _Direct:
    """The factors of a small network, whole on every rank, with a block for each lane."""

    def __init__(self, network: Network) -> None:
        self._halo = halo = network.halo
        links, lengths = network.links, np.diff(network.rows[::2])
        weights, nodes, lengths, leak = (
            joined(halo.comm, part)
            for part in (links["weight"], halo.numbers()[links["node"]], lengths, network.leak)
        )
        if halo.total == 0:
            return
        graph = scipy.sparse.csr_array(
            (weights.astype(float), nodes, np.r_[0, lengths.cumsum()]), (halo.total, halo.total)
        )
        graph = (graph + graph.T) / 2
        degrees, body = graph.sum(axis=1), connected_components(graph, directed=False)[1]
        firsts, blocks = np.unique(body, return_index=True)[1], []
        for lane in leak.T:
            # A body without a leak floats, so one of its nodes is grounded.
            diagonal, grounded = degrees + lane, firsts[np.bincount(body, lane) == 0]
            diagonal[grounded] = np.where(degrees[grounded] > 0, 2 * degrees[grounded], 1)
            blocks.append(scipy.sparse.diags_array(diagonal) - graph)
        self._factors = splu(
            scipy.sparse.block_diag(blocks, "csc"),
            "MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        )

    def solve(self, load: np.ndarray) -> np.ndarray:
        halo, own = self._halo, slice(self._halo.start, self._halo.start + self._halo.count)
        if halo.total == 0:
            return load
        whole = np.zeros((load.shape[1], halo.total))
        whole[:, own] = load.T
        return self._factors.solve(total(halo.comm, whole).ravel()).reshape(whole.shape)[:, own].T


def _aggregates(
    lanes: Lanes, network: Network, places: np.ndarray, spacing: Array, halvings: Sequence[int]
) -> tuple[np.ndarray, np.ndarray, list[int]] | None:
    """Each node's group, the groups' places and their halvings; or None on the last level."""
    halo, bits, times = network.halo, _PLACE_BITS // lanes.dim, np.array(halvings)
    aggregate = lanes.function("multigrid.c", "aggregate")
    group, strongest = np.empty(halo.count, np.int32), np.empty(halo.count, np.float32)
    coarse_places = np.empty_like(places)
    while halo.total > _DIRECT_NODES and (times < bits).any():
        sides = np.where(times < bits, spacing * 2.0**times, np.inf)
        times += sides < 1.5 * sides.min()
        block = ~sum(((1 << int(n)) - 1) << axis * bits for axis, n in enumerate(times))
        criteria = network.leak, places, block, _STRONG, _LEAKY
        groups = int(aggregate(*network.arguments, *criteria, strongest, group, coarse_places))
        if _LEAST_SHRINKAGE * total(halo.comm, groups) <= halo.total:
            return group, coarse_places[:groups].copy(), times.tolist()
    return None


def _contracted(lanes: Lanes, network: Network, group: np.ndarray, groups: int) -> Network:
    """The Galerkin product for fields that are constant on each group."""
    fine = network.halo
    numbers = np.full(fine.length, -1, np.int64)
    numbers[: fine.count] = group
    numbers[numbers >= 0] += fine.comm.exscan(groups) or 0
    fine.update(numbers)
    foreign = numbers[fine.count :]
    halo = Halo(fine.comm, groups, np.unique(foreign[foreign >= 0]))
    copies = np.where(foreign < 0, -1, groups + np.searchsorted(halo.ghosts, foreign))
    room = len(network.links) + 2 * lanes.dim * groups
    rows, links = np.empty(2 * groups + 1, np.int64), np.empty(room, _LINK)
    scratch = (
        np.full(groups, -1, np.int32),
        np.empty_like(group),
        np.full(halo.length, -1, np.int64),
    )
    group, leak = np.concatenate([group, copies], dtype=np.int32), lanes.zeros(groups)
    lanes.function("multigrid.c", "contract")(
        *network.arguments, network.leak, group, groups, *scratch, rows, links, leak
    )
    return Network(halo, rows, links[: rows[-1]].copy(), leak)
