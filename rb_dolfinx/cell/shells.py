"""The closed surfaces of a mesh: its outline, and the walls of its holes."""

from __future__ import annotations

import numpy as np
import scipy.sparse
from scipy.spatial import ConvexHull

from rb_dolfinx.cell.coverage import BORDERS
from rb_dolfinx.cell.lattice import Lattice, describe_place, merge_labels
from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.errors import InputError

# Areas and volumes that differ by less than this share may differ by the rounding in a file.
ROUNDING = 1e-4
# The angle between the lips of a crack, and its share of the volume, are zero but for this.
_ROUND_OFF = 1e-9


class Shells:
    """The closed surfaces of a mesh, whole on every rank. The largest is its outline.

    Args:
        names: The numbers of each exterior facet's vertices.
        corners: Their places.
        normals: Each facet's area times its outward normal.
        cones: The signed volume between it and a fixed point.
    """

    def __init__(self, names: np.ndarray, corners: Array, normals: Array, cones: Array) -> None:
        self._names, self._corners, self._normals = names, corners, normals
        walls = _walls(names, corners, normals)
        volumes = np.bincount(walls, cones)
        # A hole that touches the outline at a point or along an edge is still no part of it.
        hollow = volumes <= _ROUND_OFF * volumes.max()
        self._labels = _connected(2 * names + hollow[walls, None])
        self._volumes = np.bincount(self._labels, cones)
        self.outer = self._labels == self._volumes.argmax()
        self.volume = float(self._volumes.max())

    def is_convex(self) -> bool:
        """Whether the outline fills the convex hull of the mesh."""
        points = self._corners.reshape(-1, self._corners.shape[2])
        sides = np.ptp(points, axis=0)
        hull = ConvexHull((points - points.min(axis=0)) / sides).volume * sides.prod()
        return bool(self.volume >= (1 - ROUNDING) * hull)

    def lacks_one_corner(self, lattice: Lattice, on_box: np.ndarray) -> bool:
        """Whether the outline is a box without one corner or edge, as an L is."""
        sides = lattice.sides(self._corners[self.outer].reshape(-1, self._corners.shape[2]))
        dim = sides.shape[2]
        present = len(np.unique(sides[sides.any(axis=1).all(axis=1), 1], axis=0))
        one_notch = not _connected(self._names[self.outer & ~on_box]).any()
        return one_notch and 0 < 2**dim - present < dim and not on_box[~self.outer].any()

    def require_one_outline(self) -> None:
        """Refuse solid that lies outside the outline."""
        centres = self._corners.mean(axis=1)
        firsts = np.unique(self._labels, return_index=True)[1]
        for place in centres[
            firsts[(self._volumes > _ROUND_OFF * self.volume) & ~self.outer[firsts]]
        ]:
            rays = centres[self.outer] - place
            lengths = np.linalg.norm(rays, axis=1, keepdims=True)
            # Seen from inside, the outline fills the whole angle: 2π or 4π.
            angle = np.vdot(self._normals[self.outer], rays / lengths ** len(place))
            if not angle > np.pi * (len(place) - 1):
                raise InputError(
                    f"The mesh has no single outline: the piece near {describe_place(place)} lies "
                    "outside the largest. If they are a sample of a box, pass it as `lattice`."
                )


def _connected(names: np.ndarray) -> np.ndarray:
    """Labels from 0 that are equal for facets which are joined by their vertices."""
    distinct, nodes = np.unique(names, return_inverse=True)
    nodes = nodes.reshape(names.shape)
    labels = merge_labels(len(distinct), nodes[:, :1].repeat(names.shape[1]), nodes.ravel())
    return labels[nodes[:, 0]]


def _walls(names: np.ndarray, corners: Array, normals: Array) -> np.ndarray:
    """Labels from 0 that are equal for facets which follow each other around one empty space.

    Where more than two meet at a border, each is followed by the first that it faces.
    """
    borders = np.array(BORDERS[names.shape[1]])
    facet = np.arange(len(names)).repeat(len(borders))
    ends = np.sort(names[:, borders].reshape(len(facet), -1))
    border = np.unique(ends, axis=0, return_inverse=True)[1].ravel()
    meets = scipy.sparse.csr_array((np.ones(len(facet)), (np.arange(len(facet)), border)))
    own, other = (meets @ meets.T).nonzero()
    own, other = own[own != other], other[own != other]

    start, stop = (corners[:, borders[:, end]].reshape(len(facet), -1) for end in (0, -1))
    inward = corners.mean(axis=1)[facet] - start
    if borders.shape[1] > 1:
        along = _unit(stop - start)
        inward -= along * (inward * along).sum(axis=1, keepdims=True)
    axes = np.stack([_unit(normals)[facet], _unit(inward)])
    angles = np.arctan2(*(axes[:, own] * inward[other]).sum(axis=2))
    order = np.lexsort([(angles + _ROUND_OFF) % (2 * np.pi), own])
    first = order[np.unique(own[order], return_index=True)[1]]
    return merge_labels(len(names), facet[own[first]], facet[other[first]])


def _unit(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
