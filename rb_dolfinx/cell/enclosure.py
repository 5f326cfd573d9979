"""What counts as the boundary of a sample: the faces of a box, or the mesh's own outline.

A mesh does not say whether a notch is a pore or a part of its outline. `lattice` does, and
without it the mesh's shape decides, with a notice wherever there is a doubt.
"""

from __future__ import annotations

from dataclasses import dataclass

import dolfinx
import numpy as np
from scipy.spatial import ConvexHull

from rb_dolfinx.cell.geometry import Geometry
from rb_dolfinx.cell.lattice import Lattice, describe_place, merge_labels
from rb_dolfinx.cell.surface import exterior_facets
from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.errors import InputError
from rb_dolfinx.runtime.parallel import anywhere, comm_of, joined, total

# The value of `lattice` that makes the mesh's outline the boundary.
OUTLINE = "outline"

# Areas and volumes that differ by less than this share may differ by the rounding in a file.
_ROUNDING = 1e-4
_AS_BOX = (
    "The mesh lies on every face of its bounding box, so it is taken as a sample of that box, and "
    "its notches as holes. If its own outline is the cell's boundary, pass lattice='outline'."
)
_AS_OUTLINE = (
    "The mesh's outline, notches and through-holes included, is taken as the cell's boundary. If "
    "it is a sample of a box whose faces are cut by holes, pass that box as `lattice`."
)


@dataclass(frozen=True)
class Enclosure:
    """The boundary of a sample.

    Attributes:
        outer: Which of this rank's `exterior_facets` lie on it.
        volume: The volume inside it, holes included.
        cut: For each lattice direction, whether holes cut one of its two faces.
        outlined: Whether it is the mesh's outline, and not the lattice's parallelepiped.
        notice: The choice, if there was one to make.
    """

    outer: np.ndarray
    volume: float
    cut: np.ndarray
    outlined: bool = False
    notice: str | None = None


def enclose(mesh: dolfinx.mesh.Mesh, lattice: Lattice, outlined: bool | None) -> Enclosure:
    """The boundary of a sample. With ``outlined=None`` the mesh's shape decides. Collective."""
    comm, geometry = comm_of(mesh), Geometry.of(mesh)
    cells, facets = exterior_facets(mesh)
    moments = geometry.normal_moments(cells, facets, geometry.degree)
    nodes = geometry.points[geometry.cells[cells]] - lattice.corners().mean(axis=0)
    normals, cones = moments.sum(axis=1), np.einsum("fni,fni->f", moments, nodes) / geometry.dim
    vertices = geometry.facet_vertices(cells, facets)
    sides = lattice.sides(geometry.points[vertices])
    faces = sides.all(axis=1)
    on_box = faces.any(axis=(1, 2))

    shares = np.abs(normals @ lattice.vectors.T) / lattice.volume
    missing = 1 - total(comm, np.einsum("fsa,fa->sa", faces, shares))
    reached = total(comm, sides[~on_box].sum(axis=(0, 1))) > 0
    cut = (missing > np.where(reached, 1e-9, _ROUNDING)).any(axis=0)
    if not cut.any() and not lattice.overhangs:
        return Enclosure(on_box, float(total(comm, cones[on_box].sum())), cut)
    if outlined is False and not lattice.overhangs:
        return Enclosure(on_box, lattice.volume, cut)

    shells = _Shells(
        joined(comm, mesh.geometry.input_global_indices[vertices]),
        joined(comm, geometry.points[vertices]),
        joined(comm, normals),
        joined(comm, cones),
    )
    notice = None
    if outlined is None:
        framed = all(anywhere(comm, face) for face in faces.reshape(-1, 2 * geometry.dim).T)
        convex = shells.is_convex()
        if framed and not convex and not shells.lacks_one_corner(lattice, joined(comm, on_box)):
            return Enclosure(on_box, lattice.volume, cut, notice=_AS_BOX)
        notice = _AS_OUTLINE if framed or not convex else None
    elif not outlined and shells.volume < (1 - _ROUNDING) * lattice.volume:
        notice = (
            f"The mesh's outline encloses {shells.volume / lattice.volume:.1%} of its lattice "
            "cell. That outline is taken as the boundary, since the mesh is no parallelepiped."
        )
    shells.require_one_outline()
    first = comm.exscan(len(cells)) or 0
    outer = shells.outer[first : first + len(cells)]
    return Enclosure(outer, shells.volume, np.zeros_like(cut), True, notice)


class _Shells:
    """The closed surfaces of a mesh, whole on every rank. The largest is its outline.

    Args:
        names: The numbers of each exterior facet's vertices.
        corners: Their places.
        normals: Each facet's area times its outward normal.
        cones: The signed volume between it and a fixed point.
    """

    def __init__(self, names: np.ndarray, corners: Array, normals: Array, cones: Array) -> None:
        self._names, self._corners, self._normals = names, corners, normals
        self._labels = _connected(names)
        self._volumes = np.bincount(self._labels, cones)
        self.outer = self._labels == self._volumes.argmax()
        self.volume = float(self._volumes.max())

    def is_convex(self) -> bool:
        """Whether the outline fills the convex hull of the mesh."""
        points = self._corners.reshape(-1, self._corners.shape[2])
        sides = np.ptp(points, axis=0)
        hull = ConvexHull((points - points.min(axis=0)) / sides).volume * sides.prod()
        return bool(self.volume >= (1 - _ROUNDING) * hull)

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
        for place in centres[firsts[(self._volumes > 0) & ~self.outer[firsts]]]:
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
