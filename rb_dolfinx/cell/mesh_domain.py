"""A mesh analysed as one period of a solid."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import dolfinx
import numpy as np

from rb_dolfinx.cell import connectivity
from rb_dolfinx.cell.boundary import NOT_PERIODIC_ADVICE, UNIFORM, Parity, motion_parity
from rb_dolfinx.cell.constraint import ConstrainedSpace
from rb_dolfinx.cell.domain import Domain
from rb_dolfinx.cell.enclosure import OUTLINE, OVERFULL, Enclosure, enclose
from rb_dolfinx.cell.findings import uncarried
from rb_dolfinx.cell.geometry import Geometry, invert
from rb_dolfinx.cell.lattice import NO_BOX_ADVICE, Lattice, describe_place
from rb_dolfinx.cell.surface import Surface
from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.errors import InputError
from rb_dolfinx.runtime.parallel import anywhere, comm_of, joined, together, total


class MeshDomain(Domain):
    """The domain of a DOLFINx mesh.

    Args:
        mesh: The mesh.
        phases: The phase of each owned cell.
        lattice: The period vectors, None for the bounding box, or `OUTLINE`.
        names: Phase numbers by name.
        boundary: The conditions on its faces.
        voxels: An image starts at 0 and has no cracks. Its solid may face void across the period.
    """

    def __init__(
        self,
        mesh: dolfinx.mesh.Mesh,
        phases: np.ndarray,
        lattice: Any,
        names: Mapping[str, int],
        *,
        boundary: str = "periodic",
        voxels: bool = False,
    ) -> None:
        self.boundary = boundary
        self.mesh, self.comm = mesh, comm_of(mesh)
        self.phases, self.names = phases, dict(names)
        self._boxed = lattice is None
        geometry = Geometry.of(mesh)
        self.geometry = replace(geometry, points=geometry.points.copy())
        self.dim, self.cell_type = geometry.dim, geometry.cell_type
        self.geometry_degree = geometry.degree
        self.size = int(mesh.topology.index_map(self.dim).size_global)
        volumes = self._cell_volumes()
        self.lattice, enclosure = self._frame(lattice, np.zeros(self.dim) if voxels else None)
        self.outlined = enclosure is not None and enclosure.outlined
        self.fractions = self._fractions(volumes)
        self.surface = Surface(
            mesh,
            self.lattice,
            periodic=boundary == "periodic",
            must_cover=not voxels,
            outer=None if enclosure is None else enclosure.outer,
        )
        self.has_holes = anywhere(self.comm, len(self.surface.free_cells))
        self.connectivity = connectivity.Connectivity(np.zeros(len(phases), int))
        crack = None
        overfull = (filled := sum(self.fractions.values())) > OVERFULL
        if self.has_holes and not voxels and not (overfull and self.lattice.overhangs):
            crack = connectivity.find_cracks(mesh, self.lattice, self.surface, phases)
        if overfull:
            advice = f" {NOT_PERIODIC_ADVICE}" * self.surface.periodic
            raise InputError(
                f"The mesh has {filled:.4g} times the volume of its lattice cell.{advice}"
            )
        cut = np.zeros(self.dim, bool) if enclosure is None else enclosure.cut
        if self.has_holes and enclosure:
            self.connectivity, parted = connectivity.analyse_sample(
                mesh, self.lattice, self.surface
            )
            cut = cut | parted
        elif self.has_holes:
            self.connectivity = connectivity.analyse(mesh, self.lattice, self.surface)
        self.hinges = self.connectivity.findings.hinges
        self.cut_normals, degenerate = uncarried(boundary, self.lattice, cut)
        found = [crack, enclosure and enclosure.notice, *self._face_notices()]
        found += self.connectivity.findings.notices() + degenerate
        self.notices = [notice for notice in found if notice]
        self._spaces: dict[tuple[int, int, Parity], ConstrainedSpace] = {}

    @property
    def meshed(self) -> MeshDomain:
        return self

    def require_unmoved(self) -> None:
        if anywhere(self.comm, self.mesh.geometry.x[:, : self.dim] != self.geometry.points):
            raise InputError(
                "The nodes of the cell's mesh have moved since the Cell was made. Move them "
                "first and make the Cell afterwards, or describe the motion with `shape`."
            )

    def space(self, degree: int, components: int, odd: Parity = ()) -> ConstrainedSpace:
        """The Lagrange space with the cell's ties, whose odd components vanish on the faces."""
        if (key := (degree, components, odd)) not in self._spaces:
            self.require_unmoved()
            self._spaces[key] = ConstrainedSpace(
                self.mesh, self.lattice, self.surface, self.connectivity, *key
            )
        return self._spaces[key]

    def motion_space(self, axis: int) -> ConstrainedSpace:
        """The space of one component of a shape map's displacement."""
        return self.space(self.geometry.degree, 1, motion_parity(self.boundary, self.dim, axis))

    def as_motion(self, nodal: Array) -> Array:
        """Vectors on the mesh's nodes as the faces constrain a motion, at each cell's nodes."""
        constrained = nodal[self.geometry.cells]
        for axis, space in enumerate(map(self.motion_space, range(self.dim))):
            unknowns = space.on_nodes(constrained[..., axis])[space.free]
            constrained[..., axis] = space.expand(unknowns).x.array[space.dofs]
        return constrained

    def _frame(self, vectors: Any, origin: Array | None) -> tuple[Lattice, Enclosure | None]:
        """The lattice, and the boundary of a sample that stands alone."""
        outline = isinstance(vectors, str) and vectors == OUTLINE
        if outline and self.boundary not in UNIFORM:
            raise InputError(f'lattice="{OUTLINE}" needs boundary="dirichlet" or "neumann".')
        place = partial(Lattice, self.comm, self.geometry, None if outline else vectors, origin)
        lattice = place(box=self.boundary == "mirror")
        if self.boundary not in UNIFORM:
            return lattice, None
        lattice = place(box=True) if lattice.is_box else lattice
        enclosure = enclose(self.mesh, lattice, None if vectors is None else outline)
        lattice.volume = enclosure.volume
        return lattice, enclosure

    def _fractions(self, volumes: np.ndarray) -> dict[int, float]:
        order = np.argsort(self.phases, kind="stable")
        own, starts = np.unique(self.phases[order], return_index=True)
        numbers = np.unique(joined(self.comm, own))
        sums = np.zeros(len(numbers))
        sums[np.searchsorted(numbers, own)] = np.add.reduceat(volumes[order], starts)
        fractions = total(self.comm, sums / self.lattice.volume)
        return dict(zip(numbers.tolist(), fractions.tolist(), strict=True))

    def _cell_volumes(self) -> np.ndarray:
        geometry = self.geometry
        points, weights = geometry.rule(geometry.quadrature_degree(geometry.degree))
        volumes = []
        with together(self.comm):
            for part in geometry.parts():
                jacobians = part.slopes(geometry.points, points)
                determinants = invert(jacobians)[1]
                scale = np.linalg.norm(jacobians, axis=2).prod(axis=2)
                sound = (determinants * np.sign(determinants[:, :1]) > 1e-12 * scale).all(axis=1)
                if not sound.all():
                    place = describe_place(part.centres[sound.argmin()])
                    raise InputError(f"The element at {place} is flat or tangled.")
                volumes.append(np.abs(determinants) @ weights)
        return np.concatenate(volumes)

    def _face_notices(self) -> list[str]:
        notices = []
        axes = [f"y{axis}" for axis in np.flatnonzero(~self.surface.closed) if not self.outlined]
        if axes and not self.surface.periodic:
            low, high = map(describe_place, self.lattice.corners()[[0, -1]])
            notices.append(
                f"The mesh does not lie on both faces of its box along {', '.join(axes)}. The "
                f"box is taken from {low} to {high}; if that is wrong, pass `lattice` and put a "
                f"corner of the box at the origin. {NO_BOX_ADVICE}"
            )
        elif axes and self._boxed:
            notices.append(
                f"No face of the mesh lies on its bounding box along {', '.join(axes)}, so the "
                "box is probably not its period. If the mesh is another tile, such as a hexagon, "
                "or has void around it, pass `lattice`: the tensor is that of the repeated box. "
                + NOT_PERIODIC_ADVICE
            )
        if axes := [f"y{seam.axis}" for seam in self.surface.seams]:
            notices.append(
                f"Opposite faces do not match along {', '.join(axes)}. They are tied by "
                "interpolation with a zero-mean jump, and brackets refer to that discrete problem."
            )
        if partial := [seam for seam in self.surface.seams if seam.covered < 0.999]:
            shares = ", ".join(f"{seam.covered:.1%} along y{seam.axis}" for seam in partial)
            notices[-1] += f" They overlap by {shares}; nodes far from any solid opposite are free."
        if self.surface.seams:
            notices[-1] += f" {NOT_PERIODIC_ADVICE}"
        return notices
