"""The lattice around a mesh: which points lie on its faces, and which are images of each other."""

from __future__ import annotations

import itertools
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from rb_dolfinx.cell.geometry import Geometry
from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.errors import InputError
from rb_dolfinx.core.parameters import real_array
from rb_dolfinx.runtime.parallel import largest, smallest

# Twice the worst difference between two coordinates rounded to six significant digits.
_ROUNDING = 2e-5
NO_BOX_ADVICE = (
    'A sample that is no box takes boundary="dirichlet" or "neumann", with lattice="outline".'
)


class Lattice:
    """Period vectors, placed at the low corner of a mesh unless an ``origin`` is given.

    A ``box`` has faces that are walls. Its vectors lie along the axes and the mesh lies inside.

    Attributes:
        vectors: The period vectors, as rows.
        volume: The volume of one period, holes included; or that inside a sample's boundary.
        overhangs: Whether the mesh sticks out of the parallelepiped, as a hexagon does.
        round_off: The error of a coordinate, in periods. It grows away from the origin.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        geometry: Geometry,
        vectors: Any = None,
        origin: Array | None = None,
        *,
        box: bool = False,
    ) -> None:
        points, dim = geometry.points, geometry.dim
        low, high = smallest(comm, points, axis=0), largest(comm, points, axis=0)
        vectors = np.diag(high - low) if vectors is None else real_array(vectors, "lattice").copy()
        if vectors.shape != (dim, dim) or not np.isfinite(vectors).all():
            raise InputError(f"lattice must be {dim} finite period vectors of length {dim}.")
        self.vectors, self.volume = vectors, float(abs(np.linalg.det(vectors)))
        if self.volume <= 1e-9 * np.linalg.norm(vectors, axis=1).prod():
            raise InputError(f"The lattice vectors {vectors.tolist()} are not independent.")
        if box:
            self.vectors = vectors = _along_axes(vectors)
            origin = _box_corner(low, high, vectors.diagonal()) if origin is None else origin
        self._inverse = np.linalg.inv(vectors)
        corner = smallest(comm, (points - low) @ self._inverse, axis=0)
        self._origin = low + corner @ vectors if origin is None else origin
        self._extent = largest(comm, self.fractions(points), axis=0)

        vertices = self.fractions(points)[geometry.cells[:, : len(geometry.vertices)]]
        thinnest = smallest(comm, np.ptp(vertices, axis=1), axis=0)
        magnitude = np.maximum(np.abs(low), np.abs(high)) @ np.abs(self._inverse)
        magnitude = np.maximum(magnitude, 1)
        self.round_off = float(8 * np.finfo(float).eps * magnitude.max())
        self._face_tolerance = np.minimum(0.02 * thinnest, _ROUNDING * magnitude)
        self._face_tolerance = np.maximum(self._face_tolerance, self.round_off)
        # Nodes that are further apart than this are tied by interpolation, which is always right.
        self._match_tolerance = min(_ROUNDING, self._face_tolerance.min())
        self.overhangs = bool((self._extent > 1 + self._face_tolerance).any())
        if box and self.overhangs:
            raise InputError(
                "With this boundary= the lattice is a box around the mesh. But the mesh, from "
                f"{describe_place(low)} to {describe_place(high)}, sticks out of the one with "
                f"the sides {describe_place(vectors.diagonal())} at "
                f"{describe_place(self._origin)}. Check `lattice`; if the mesh does not span it, "
                f"put a corner of the box at the origin. {NO_BOX_ADVICE}"
            )
        if box:  # the solid need not reach its walls
            self._extent = np.ones(dim)

    @property
    def is_box(self) -> bool:
        """Whether the vectors lie along the axes, and the mesh inside their box."""
        return _lie_along_axes(self.vectors) and not self.overhangs

    def normals(self) -> Array:
        """The unit normal of the two faces of each lattice direction, as rows."""
        return self._inverse.T / np.linalg.norm(self._inverse, axis=0)[:, None]

    def fractions(self, points: Array) -> Array:
        """Coordinates in the lattice's basis, from 0 to 1 across the cell."""
        return (points - self._origin) @ self._inverse

    def corners(self) -> Array:
        """The corners of the parallelepiped, as rows."""
        return self._origin + np.array([*np.ndindex((2,) * self._dim)]) @ self.vectors

    def wrapped(self, points: Array) -> Array:
        """The images of points inside the parallelepiped."""
        return points - np.floor(self.fractions(points)) @ self.vectors

    def neighbours(self) -> list[Array]:
        """The translations that can take a wrapped point into the mesh, the zero one first."""
        steps = range(int(self._extent.max()) + 1 if self.overhangs else 1)
        return [s @ self.vectors for s in np.array([*itertools.product(steps, repeat=self._dim)])]

    def sides(self, points: Array) -> np.ndarray:
        """Whether each point is on the low and the high face: shape ``(..., 2, dim)``."""
        fractions = self.fractions(points)
        low = fractions <= self._extent - 1 + self._face_tolerance
        return np.stack([low, fractions >= 1 - self._face_tolerance], axis=-2)

    def classes(self, points: Array) -> np.ndarray:
        """Labels that are equal for points a whole number of periods apart."""
        torus = self._flush(points) % 1 % 1  # the first remainder can round up to 1
        tree = KDTree(torus, boxsize=1)
        pairs = tree.query_pairs(self._match_tolerance, p=np.inf, output_type="ndarray")
        return merge_labels(len(points), *pairs.T)

    def periods(self, points: Array, classes: np.ndarray) -> Array:
        """The whole periods between each point and the first of its class."""
        fractions = self.fractions(points)
        return np.rint(fractions - fractions[np.unique(classes, return_index=True)[1][classes]])

    def snapped(self, points: Array) -> Array:
        """The points with the rounding of a file undone, so that images match exactly."""
        surface = np.flatnonzero(self.sides(points).any(axis=(1, 2)))
        fractions = self._flush(points[surface])
        _, first, label = np.unique(self.classes(points[surface]), True, True)
        leader = fractions[first[label]]
        move = leader + np.rint(fractions - leader) - self.fractions(points[surface])
        result = points.copy()
        result[surface] += np.where(np.abs(move) > 1e-14, move, 0) @ self.vectors
        return result

    def _flush(self, points: Array) -> Array:
        fractions = self.fractions(points)
        whole = np.rint(fractions)
        return np.where(np.abs(fractions - whole) <= self._face_tolerance, whole, fractions)

    @property
    def _dim(self) -> int:
        return len(self.vectors)


def _along_axes(vectors: Array) -> Array:
    """The same box, with its vectors in the order and the sense of the axes."""
    if not _lie_along_axes(vectors):
        raise InputError(
            f'boundary="mirror" needs a box along the axes, which the lattice {vectors.tolist()} '
            'is not. "dirichlet" and "neumann" take any.'
        )
    return np.diag(np.abs(vectors).max(axis=0))


def _lie_along_axes(vectors: Array) -> bool:
    sizes = np.abs(vectors)
    return bool(np.count_nonzero(sizes > 1e-12 * sizes.max(axis=0)) == len(vectors))


def _box_corner(low: Array, high: Array, sides: Array) -> Array:
    """The mesh's own corner along the axes that it spans, and else a multiple of the side."""
    rounding = _ROUNDING * np.maximum(sides, np.abs(low))
    spans = high - low >= sides - rounding
    return np.where(spans, low, sides * np.floor((low + rounding) / sides))


def merge_labels(count: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Labels from 0 for ``count`` items, equal wherever a chain of pairs links two items."""
    graph = scipy.sparse.coo_array((np.ones(len(first), bool), (first, second)), (count, count))
    return connected_components(graph, directed=False)[1]


def describe_place(point: Array) -> str:
    """A point for a message."""
    return f"({', '.join(f'{x:.6g}' for x in point)})"
