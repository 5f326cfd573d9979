"""Whether two opposite faces show the same solid, whatever their meshes.

Meshers draw the rim of a hole differently on the two faces, so small differences pass.
Lengths and areas are in the lattice's basis, where a face is the unit square or interval.
"""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from rb_dolfinx.cell import overlap
from rb_dolfinx.cell.boundary import NOT_PERIODIC_ADVICE
from rb_dolfinx.cell.lattice import Lattice, describe_place, merge_labels
from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.errors import InputError

# The share of a patch that may face nothing. Two pentagons in one circle differ by up to 11%.
_UNCOVERED = 0.15
# A speck, as a level set leaves where it grazes a face, relative to the solid on the faces.
_SPECK = 2e-4
# How far a rim may lie from the opposite one: a share of its length, and of the period.
_RIM_SHARE, _RIM_SLACK = 0.06, 0.02
# The ends of a segment, and the edges of a triangle and of a quadrilateral.
BORDERS = {2: [[0], [1]], 3: [[0, 1], [1, 2], [2, 0]], 4: [[0, 1], [1, 3], [3, 2], [2, 0]]}


class Face:
    """The solid on one face of the cell.

    Args:
        lattice: The lattice.
        axis: The direction across the face.
        corners: The vertices of the facets on it.

    Attributes:
        simplices: The segments or triangles of each facet, within the face.
        areas: The area of each facet.
        patches: Labels that are equal for facets that hang together, also across the period.
        rim: Points closely spaced along the rims of the holes, in space.
        rim_lengths: The length of the connected rim that each of them is on.
    """

    def __init__(self, lattice: Lattice, axis: int, corners: Array) -> None:
        self._lattice, self._axis, self._corners = lattice, axis, corners
        count, size, dim = corners.shape
        split = {2: [[0, 1]], 3: [[0, 1, 2]], 4: [[0, 1, 3], [0, 3, 2]]}[size]
        self.simplices = self._in_plane(corners)[:, split]
        self.areas = np.abs(overlap.measures(self.simplices)).sum(axis=1)

        points, vertices = np.unique(corners.reshape(-1, dim), axis=0, return_inverse=True)
        borders = np.sort(vertices.reshape(count, size)[:, BORDERS[size]].reshape(-1, dim - 1))
        _, first, name, uses = np.unique(borders, True, True, True, axis=0)
        pairs = [np.c_[np.arange(len(borders)), first[name.ravel()]]]
        outer = first[uses == 1]
        cut = np.delete(lattice.sides(points[borders[outer]]).all(axis=1), axis, axis=2)
        for across in range(2) if dim == 3 else ():
            low, high = outer[cut[:, 0, across]], outer[cut[:, 1, across]]
            along = self._in_plane(points)[:, [1 - across]]
            i, j = overlap.intersect(along[borders[low]], along[borders[high]])[:2]
            pairs.append(np.c_[low[i], high[j]])
        self.patches = merge_labels(count, *(np.concatenate(pairs) // size).T)
        self.rim, self.rim_lengths = self._trace(points, borders[outer[~cut.any(axis=(1, 2))]])

    def require_covered(self, covered: Array) -> None:
        """Refuse a patch that faces too little solid, given the covered area of each facet."""
        bare = self.areas - covered
        allowed = np.bincount(self.patches, _UNCOVERED * self.areas)
        excess = np.bincount(self.patches, bare) - np.maximum(allowed, _SPECK * self.areas.sum())
        if (excess > 0).any():
            patch = self.patches == excess.argmax()
            place = describe_place(self._corners[(bare * patch).argmax()].mean(axis=0))
            share = covered[patch].sum() / self.areas[patch].sum()
            found = f"solid covers only {share:.0%} of what" if share > 0.005 else "nothing"
            raise self._refusal(f"{found} lies opposite {place}")

    def require_rims_near(self, other: Face) -> None:
        """Refuse a hole that the other face lacks, which may be a small part of a large patch."""
        own, opposite = (self._in_plane(face.rim) % 1 % 1 for face in (self, other))
        distances = KDTree(opposite, boxsize=1).query(own)[0]
        excess = distances - _RIM_SHARE * self.rim_lengths - _RIM_SLACK
        if (excess > 0).any():
            place = describe_place(self.rim[excess.argmax()])
            raise self._refusal(f"the hole whose rim passes {place} has no like opposite")

    def _trace(self, points: Array, borders: np.ndarray) -> tuple[Array, Array]:
        start, stop = points[borders[:, 0]], points[borders[:, -1]]
        lengths = np.linalg.norm(self._in_plane(stop) - self._in_plane(start), axis=1)
        rims = merge_labels(len(points), borders[:, 0], borders[:, -1])[borders[:, 0]]
        counts = 1 + (4 * lengths / _RIM_SLACK).astype(int)
        owner = np.arange(len(borders)).repeat(counts)
        share = (counts.cumsum()[owner] - np.arange(len(owner)) - 0.5) / counts[owner]
        samples = start[owner] + share[:, None] * (stop - start)[owner]
        return samples, np.bincount(rims, lengths)[rims[owner]]

    def _in_plane(self, points: Array) -> Array:
        return np.delete(self._lattice.fractions(points), self._axis, axis=-1)

    def _refusal(self, finding: str) -> InputError:
        return InputError(
            f"The opposite faces along lattice direction {self._axis} (y{self._axis}) do not cover "
            f"each other: {finding}. Check that the geometry is periodic, and pass `lattice` if it "
            f"is not the bounding box. {NOT_PERIODIC_ADVICE}"
        )
