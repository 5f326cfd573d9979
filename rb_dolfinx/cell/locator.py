"""Finding the cells that hold many points at once, at any scale of length."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from rb_dolfinx.cell.geometry import Geometry
from rb_dolfinx.core.arrays import Array

# A point counts as inside up to this distance, in units of its cell.
INSIDE = 1e-6


class Located(NamedTuple):
    """For each point: a cell, its reference coordinates there, and how far outside it is."""

    cells: np.ndarray
    reference: Array
    outside: Array


class Locator:
    """A uniform grid of bins, each listing the cells whose bounding boxes touch it."""

    def __init__(self, geometry: Geometry) -> None:
        self._geometry = geometry
        if not len(geometry.cells):
            return
        nodes = geometry.points[geometry.cells]
        low, high = nodes.min(axis=1), nodes.max(axis=1)
        margin = (0.1 if geometry.degree > 1 else 2 * INSIDE) * (high - low)  # curved sides bulge
        self._low, self._high = low - margin, high + margin
        self._origin = self._low.min(axis=0)
        extent = self._high.max(axis=0) - self._origin
        bins = extent / (high - low).mean(axis=0)
        bins *= min(2.0, (8 * len(nodes) / bins.prod()) ** (1 / geometry.dim))
        self._shape = np.ceil(bins).astype(int)
        self._width = extent / self._shape
        first = self._bin(self._low)
        spans = self._bin(self._high) - first + 1
        cells, offset = _expand(spans.prod(axis=1))
        index = first[cells]
        for axis in range(geometry.dim):
            offset, step = np.divmod(offset, spans[cells, axis])
            index[:, axis] += step
        keys = np.ravel_multi_index(index.T, self._shape)
        self._members = cells[np.argsort(keys, kind="stable")]
        self._starts = np.r_[0, np.bincount(keys, minlength=self._shape.prod()).cumsum()]

    def locate(self, points: Array) -> Located:
        """The cell that holds each point, or else a cell nearby."""
        if not len(self._geometry.cells) or not len(points):
            count = len(points)
            return Located(np.zeros(count, int), np.zeros_like(points), np.full(count, np.inf))
        parts = [self._locate(part) for part in np.array_split(points, 1 + len(points) // 20_000)]
        return Located(*map(np.concatenate, zip(*parts, strict=True)))

    def locate_any(self, images: Array) -> Located:
        """For images of shape (points, images, dim): the one inside, or else the nearest one."""
        count, each, dim = images.shape
        if each == 1 or not count:
            return self.locate(images[:, 0])
        flat = images.reshape(-1, dim)
        nearest = self._tree.query(images)[0].argmin(axis=1) + each * np.arange(count)
        tried = np.union1d(self._boxed(flat)[0], nearest)
        found, owners = self.locate(flat[tried]), tried // each
        gaps = np.linalg.norm(self._tree.data[found.cells] - flat[tried], axis=1)
        order = np.lexsort((gaps, found.outside > INSIDE, owners))
        best = order[np.searchsorted(owners[order], np.arange(count))]
        return Located(*(part[best] for part in found))

    def _boxed(self, points: Array) -> tuple[np.ndarray, np.ndarray]:
        """The pairs of a point and a cell whose box holds it."""
        keys = np.ravel_multi_index(self._bin(points).T, self._shape)
        asked, offset = _expand(self._starts[keys + 1] - self._starts[keys])
        cells = self._members[self._starts[keys][asked] + offset]
        boxed = ((self._low[cells] <= points[asked]) & (points[asked] <= self._high[cells])).all(1)
        return asked[boxed], cells[boxed]

    def _locate(self, points: Array) -> Located:
        asked, cells = self._boxed(points)
        lost = np.flatnonzero(np.bincount(asked, minlength=len(points)) == 0)
        if len(lost):
            nearby = self._tree.query(points[lost], k=list(range(1, 1 + min(4, self._tree.n))))[1]
            asked, cells = np.r_[asked, lost.repeat(nearby.shape[1])], np.r_[cells, nearby.ravel()]
        reference, outside = self._geometry.pull_back(cells, points[asked])
        order = np.lexsort((outside, asked))
        best = order[np.searchsorted(asked[order], np.arange(len(points)))]
        return Located(cells[best], reference[best], outside[best])

    def _bin(self, points: Array) -> np.ndarray:
        return np.clip((points - self._origin) / self._width, 0, self._shape - 1).astype(int)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self._geometry.centres)


def _expand(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All pairs (i, j) with j < counts[i]."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) - (counts.cumsum() - counts)[owner]
