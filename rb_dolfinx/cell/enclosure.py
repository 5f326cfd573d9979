"""What counts as the boundary of a sample: the faces of a box, or the mesh's own outline.

A mesh does not say whether a notch is a pore or a part of its outline. `lattice` does, and
without it the mesh's shape decides, with a notice wherever there is a doubt.
"""

from __future__ import annotations

from dataclasses import dataclass

import dolfinx
import numpy as np

from rb_dolfinx.cell.geometry import Geometry
from rb_dolfinx.cell.lattice import Lattice
from rb_dolfinx.cell.shells import ROUNDING, Shells
from rb_dolfinx.cell.surface import exterior_facets
from rb_dolfinx.core.errors import InputError
from rb_dolfinx.runtime.parallel import anywhere, comm_of, joined, total

# The value of `lattice` that makes the mesh's outline the boundary.
OUTLINE = "outline"
# A mesh with more than this share of its lattice cell's volume does not fit it.
OVERFULL = 1.001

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
    cut = (missing > np.where(reached, 1e-9, ROUNDING)).any(axis=0)
    if not cut.any() and not lattice.overhangs:
        return Enclosure(on_box, float(total(comm, cones[on_box].sum())), cut)
    if outlined is False and not lattice.overhangs:
        return Enclosure(on_box, lattice.volume, cut)

    shells = Shells(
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
    elif not outlined and shells.volume > OVERFULL * lattice.volume:
        raise InputError(
            f"The mesh's outline encloses {shells.volume / lattice.volume:.4g} times the volume "
            "of its lattice cell. Correct `lattice`, or pass lattice='outline'."
        )
    elif not outlined and shells.volume < (1 - ROUNDING) * lattice.volume:
        notice = (
            f"The mesh's outline encloses {shells.volume / lattice.volume:.1%} of its lattice "
            "cell. That outline is taken as the boundary, since the mesh is no parallelepiped."
        )
    shells.require_one_outline()
    first = comm.exscan(len(cells)) or 0
    outer = shells.outer[first : first + len(cells)]
    return Enclosure(outer, shells.volume, np.zeros_like(cut), True, notice)
