"""The fine mesh of a coarse simplex and of the layers around it, in reference coordinates.

The simplex is side ≥ t0 ≥ t1 (≥ t2) ≥ 0, and the nodes are its integer points. Each fine cell is a
path from a node, by one step along each axis in some order (Freudenthal's subdivision). So all
cells have one volume, and each entry of a gradient is the difference between two nodes.
"""

from __future__ import annotations

import itertools
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse

from rb_dolfinx.core.arrays import Array

# Moves a point on a face of the element to the inside, by this share of the way to its centre.
_INWARDS = 1e-9


class Stiffness(NamedTuple):
    """The matrix's rows in CSR form, and the map from the cells' coefficients to its entries."""

    starts: np.ndarray
    columns: np.ndarray
    entries: scipy.sparse.csr_array


class Patch:
    """A simplex that is split ``n`` times along each edge, with ``layers`` beyond each face.

    A *field* has a vector in each fine cell, in the axes ``(..., dim, cells)``. The unknowns are
    the values at the nodes inside the patch.

    Attributes:
        centres: The fine cells' centres, where the element is 1 ≥ t0 ≥ t1 (≥ t2) ≥ 0.
        inner: 1 for the fine cells of the element, and 0 for those of the layers.
    """

    def __init__(self, dim: int, n: int, layers: int) -> None:
        self.dim, self.n, self.layers = dim, n, layers
        self.side = side = n + (dim + 1) * layers
        self._origin = layers * np.arange(dim, 0, -1)
        corners = np.indices((side,) * dim).reshape(dim, -1).T
        corners = corners[(np.diff(corners) <= 0).all(axis=1)]
        turns = np.array([*itertools.permutations(range(dim))])
        corners, turns = corners.repeat(len(turns), axis=0), np.tile(turns, (len(corners), 1))
        kept = np.flatnonzero((np.diff(_centre_sums(corners, turns)) < 0).all(axis=1))
        kept = kept[np.argsort(self._key(corners[kept], turns[kept]))]
        corners, turns = corners[kept], turns[kept]
        self._keys = self._key(corners, turns)
        self.cells = len(kept)
        self.centres = (_centre_sums(corners, turns) / (dim + 1) - self._origin) / n

        paths = corners[:, None] + (turns[:, None] < np.arange(dim + 1)[:, None])
        heights = barycentric(paths, side) - layers
        self.inner = (heights >= 0).all(axis=(1, 2)).astype(float)
        places = np.ravel_multi_index(np.moveaxis(paths, 2, 0), (side + 1,) * dim)
        free = np.zeros((side + 1) ** dim, bool)
        free[places[(heights > -layers).all(axis=2)]] = True
        self.unknowns = int(free.sum())
        # The nodes of the boundary all take the number after the last unknown.
        self._nodes = np.where(free, free.cumsum() - 1, self.unknowns)[places]
        self._ends = [np.take_along_axis(self._nodes, turns + k, axis=1).T for k in (1, 0)]
        on_face = heights == 0
        on_facet = on_face & (on_face.sum(axis=1, keepdims=True) == dim)
        shares = on_facet.sum(axis=2) * self.inner[:, None]
        self._face_weights = np.bincount(self._nodes.ravel(), shares.ravel())[:-1] / shares.sum()

    def gradient(self, values: Array) -> Array:
        """The gradients of functions with these unknowns."""
        return _applied(self._gradient, values).reshape(*values.shape[:-1], self.dim, self.cells)

    def work(self, fields: Array) -> Array:
        """The sum over the cells of a field times the gradient of each test function."""
        return _applied(self._gradient.T, fields.reshape(*fields.shape[:-2], -1))

    def mean(self, fields: Array) -> Array:
        """The mean over the element."""
        return fields @ self.inner / self.n**self.dim

    def face_mean(self, values: Array) -> Array:
        """The mean of a function's means over the faces of the element."""
        return values @ self._face_weights

    def locate(self, points: Array) -> tuple[np.ndarray, np.ndarray, Array]:
        """For points of the element: the fine cell, its first node, and the way from that node."""
        corners, turns = _cells_at(points, self.n)
        cells = np.searchsorted(self._keys, self._key(corners + self._origin, turns))
        return cells, self._nodes[cells, 0], self.n * points - corners

    @cached_property
    def stiffness(self) -> Stiffness:
        """The pattern of the matrix. It takes coefficients of shape ``(dim, dim, cells)``."""
        size, signed = self.unknowns, list(zip(self._ends, (1.0, -1.0), strict=True))
        sources = np.arange(self.dim**2 * self.cells).reshape(self.dim, self.dim, -1)
        parts = []
        for (tests, first), (trials, second) in itertools.product(signed, repeat=2):
            free = (tests[:, None] < size) & (trials < size)
            pairs = (tests[:, None] * size + trials)[free]
            parts.append((pairs, sources[free], np.full(len(pairs), first * second)))
        pairs, columns, signs = map(np.concatenate, zip(*parts, strict=True))
        pattern, rows = np.unique(pairs, return_inverse=True)
        entries = scipy.sparse.csr_array((signs, (rows, columns)), (len(pattern), sources.size))
        return Stiffness(pattern.searchsorted(size * np.arange(size + 1)), pattern % size, entries)

    @cached_property
    def _gradient(self) -> scipy.sparse.csr_array:
        columns = np.stack(self._ends, axis=-1).ravel()
        signs, starts = np.tile([1.0, -1.0], len(columns) // 2), np.arange(0, len(columns) + 1, 2)
        shape = (self.dim * self.cells, self.unknowns + 1)
        return scipy.sparse.csr_array((signs, columns, starts), shape)[:, :-1]

    def _key(self, corners: np.ndarray, turns: np.ndarray) -> np.ndarray:
        shape = ((self.dim + 1) * self.side,) * self.dim
        return np.ravel_multi_index(_centre_sums(corners, turns).T, shape)


def centroid(dim: int) -> Array:
    """The centre of the element."""
    return np.arange(dim, 0, -1) / (dim + 1)


def barycentric(points: np.ndarray, side: int = 1) -> np.ndarray:
    """The weights of the simplex's vertices, which add up to its side."""
    return -np.diff(points, prepend=side, append=0)


def from_barycentric(weights: Array) -> Array:
    """The point with these weights of the vertices."""
    return weights[..., :0:-1].cumsum(axis=-1)[..., ::-1]


def fine_centres(points: Array, n: int) -> Array:
    """The centres of the fine cells that hold some points of the element."""
    return _centre_sums(*_cells_at(points, n)) / ((points.shape[1] + 1) * n)


def _cells_at(points: Array, n: int) -> tuple[np.ndarray, np.ndarray]:
    """The first node of each point's cell, and at which step its path takes each axis."""
    weights = barycentric(points).clip(0) + _INWARDS
    fractions, corners = np.modf(n * from_barycentric(weights / weights.sum(1, keepdims=True)))
    return corners.astype(int), np.argsort(-fractions, kind="stable").argsort()


def _centre_sums(corners: np.ndarray, turns: np.ndarray) -> np.ndarray:
    """The sum of each cell's nodes."""
    dim = corners.shape[1]
    return (dim + 1) * corners + dim - turns


def _applied(matrix: scipy.sparse.sparray, rows: Array) -> Array:
    images = np.empty((*rows.shape[:-1], matrix.shape[0]))
    for index in np.ndindex(rows.shape[:-1]):  # SciPy's product with several vectors is slower
        images[index] = matrix @ rows[index]
    return images
