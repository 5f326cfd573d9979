"""The cell, as users make it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np

from rb_dolfinx.cell.boundary import UNIFORM, require_boundary
from rb_dolfinx.cell.builder import distribute
from rb_dolfinx.cell.domain import LISTED_PHASES, Domain
from rb_dolfinx.cell.geometry import Geometry
from rb_dolfinx.cell.lattice import Lattice
from rb_dolfinx.cell.mesh_domain import MeshDomain
from rb_dolfinx.cell.refinement import refine
from rb_dolfinx.cell.voxel_domain import domain_of_labels, domain_of_scan
from rb_dolfinx.cell.voxel_findings import describe_unlike_faces
from rb_dolfinx.core.archive import PathLike
from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.errors import InputError
from rb_dolfinx.files.mesh_data import MeshData
from rb_dolfinx.files.readers import read_mesh
from rb_dolfinx.runtime.parallel import comm_of, notify, together


class Cell:
    """One period or one sample of a microstructure: a mesh, its phases and its lattice.

    What is not meshed is a hole. Findings such as floating islands or faces that do not match are
    reported as a `Notice`, and listed by ``print(cell)``. Collective.

    Args:
        mesh: A DOLFINx mesh in 2D or 3D.
        tags: Mesh tags that give every cell its phase. Without them there is one phase, 0.
        lattice: The period vectors as rows; by default the bounding box. Under "dirichlet" and
            "neumann", the box that the sample was cut to, or "outline" for the mesh's own.
        names: Phase numbers by name.
        boundary: "periodic"; "mirror" for the sample reflected across each of its faces;
            "dirichlet" for a linear field on the boundary; "neumann" for a uniform flux or
            traction there. The last two take any outline, and enclose the periodic tensor.

    Raises:
        InputError: The mesh is not one period of a solid.

    Example:
        >>> mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
        >>> print(round(rb.Cell(mesh).volume_fractions[0], 6))
        1.0
        >>> print(round(rb.Cell.from_voxels([[0, 0], [0, 1]]).volume_fractions[1], 6))
        0.25
    """

    def __init__(
        self,
        mesh: dolfinx.mesh.Mesh,
        tags: dolfinx.mesh.MeshTags | None = None,
        *,
        lattice: Any = None,
        names: Mapping[str, int] | None = None,
        boundary: str = "periodic",
    ) -> None:
        require_boundary(boundary)
        given = isinstance(mesh, Domain)
        self._domain: Domain = mesh if given else _analysed(mesh, tags, lattice, names, boundary)
        for notice in self._domain.notices:
            notify(self._domain.comm, notice)

    @classmethod
    def from_file(
        cls,
        path: PathLike,
        *,
        lattice: Any = None,
        phases: Any = None,
        boundary: str = "periodic",
        comm: MPI.Comm = MPI.COMM_WORLD,
    ) -> Cell:
        """Read a Gmsh, XDMF, VTK, VTU, Medit or Abaqus mesh.

        Phases are keyed by tag number, and by name where the file has names. Collective.

        Args:
            path: The file. Its extension selects the format.
            lattice: The period vectors as rows; by default the bounding box. See `Cell`.
            phases: The sets, groups or the one cell array to take as the phases.
            boundary: The conditions on the faces, as in `Cell`.
            comm: The ranks that share the cell.

        Returns:
            The cell.

        Raises:
            FileError: The file cannot be read as a mesh.
            InputError: The mesh is not one period of a solid.
        """
        require_boundary(boundary)
        try:
            with together(comm):
                data = read_mesh(path, phases) if comm.rank == 0 else None
                if data and boundary not in UNIFORM and not isinstance(lattice, str):
                    data = _snapped(data, lattice)
            return cell_from_arrays(comm, data, lattice, boundary)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    @classmethod
    def from_voxels(
        cls,
        labels: Any,
        *,
        size: Any = None,
        void: Any = None,
        boundary: str = "periodic",
        comm: MPI.Comm = MPI.COMM_WORLD,
    ) -> Cell:
        """Take a segmented image, with one quadrilateral or hexahedron for each voxel.

        Collective, with the same labels on every rank.

        Args:
            labels: Integers or booleans; ``labels[i, j, k]`` runs along y0, y1, y2.
            size: The cell's side lengths, or the longest one if the voxels are cubes. By
                default the voxels are cubes and the longest side is 1.
            void: The label of the holes, or several.
            boundary: The conditions on the faces, as in `Cell`.
            comm: The ranks that share the cell.

        Returns:
            The cell, with the labels as its phases.

        Raises:
            InputError: The labels or the size are invalid, or no solid is left.
            SolverError: No solve of so many voxels fits in memory.
        """
        require_boundary(boundary)
        return cls(domain_of_labels(comm, labels, size, void, boundary))

    @classmethod
    def from_image(
        cls,
        path: PathLike | Iterable[PathLike],
        *,
        size: Any = None,
        void: Any = None,
        thresholds: Any = None,
        shape: Sequence[int] | None = None,
        dtype: Any = None,
        boundary: str = "periodic",
        comm: MPI.Comm = MPI.COMM_WORLD,
    ) -> Cell:
        """Read a scan: a TIFF, a stack of slices, or a raw, .npy, HDF5 or VTK image.

        The file's x, its fastest axis, is y0. Collective; rank 0 reads.

        Args:
            path: A file, or a folder, glob pattern or list of slices.
            size: The cell's side lengths, or the longest one if the voxels are cubes. By
                default they follow from the file's voxel size; without one, the longest is 1.
            void: The label of the holes, or several.
            thresholds: Increasing greys. A voxel's label is the number of them that it reaches.
            shape: (nx, ny, nz) or (nx, ny) of a raw file.
            dtype: The type of a raw file's voxels, by default uint8.
            boundary: The conditions on the faces, as in `Cell`. A scan usually wants "mirror".
            comm: The ranks that share the cell.

        Returns:
            The cell, with the labels as its phases.

        Raises:
            FileError: The file cannot be read as an image.
            InputError: An option is invalid, the image is not segmented, or no solid is left.
            SetupError: The format needs a package that is not installed.
            SolverError: The header states more voxels than any solve could hold in memory.
        """
        require_boundary(boundary)
        reading = {"thresholds": thresholds, "shape": shape, "dtype": dtype}
        return cls(domain_of_scan(comm, path, size, void, boundary, **reading))

    def refined(self) -> Cell:
        """The same geometry, with each element split in two along each axis.

        Curved elements keep their shape, and an image stays an image. Collective.

        Returns:
            A cell with the same phases, names, lattice and boundary, and 4 or 8 times the elements.

        Raises:
            InputError: The mesh's nodes have moved since the cell was made.
            SolverError: No solve of so many elements fits in memory.

        Example:
            >>> print(repr(rb.Cell.from_voxels([[0, 0], [0, 1]]).refined()).splitlines()[0])
            2D cell of 16 quadrilateral elements
        """
        return type(self)(refine(self._domain))

    @property
    def mesh(self) -> dolfinx.mesh.Mesh:
        """The DOLFINx mesh.

        That of an image is built on first use, which is collective above 40,000 voxels.
        """
        return self._domain.meshed.mesh

    @property
    def tags(self) -> dolfinx.mesh.MeshTags:
        """The phase of each owned cell of `mesh`."""
        phases = self._domain.meshed.phases
        narrow = phases.astype(np.int32)
        fits = -(2**31) <= min(self._domain.fractions) and max(self._domain.fractions) < 2**31
        cells = np.arange(len(phases), dtype=np.int32)
        return dolfinx.mesh.meshtags(self.mesh, self.dim, cells, narrow if fits else phases.copy())

    @property
    def dim(self) -> int:
        """The dimension of space."""
        return self._domain.dim

    @property
    def lattice(self) -> Array:
        """The period vectors, as rows."""
        return self._domain.lattice.vectors.copy()

    @property
    def names(self) -> dict[str, int]:
        """Phase numbers by name."""
        return dict(self._domain.names)

    @property
    def volume_fractions(self) -> dict[int, float]:
        """Each phase's share of the whole cell, by number. Holes take the rest."""
        return dict(self._domain.fractions)

    def __repr__(self) -> str:
        domain = self._domain
        shares = [*domain.fractions.items()]
        lines = [
            f"{self.dim}D cell of {domain.size:,} {domain.cell_type} elements",
            f"  lattice {np.array2string(self.lattice, precision=6, separator=', ')}".replace(
                "\n", ""
            ),
            *(f"  phase {domain.describe_phase(p)}: {f:.2%}" for p, f in shares[:LISTED_PHASES]),
        ]
        if rest := [share for _, share in shares[LISTED_PHASES:]]:
            lines.append(f"  {len(rest):,} more phase(s): {sum(rest):.2%}")
        if domain.has_holes:
            lines.append(f"  holes: {1 - sum(domain.fractions.values()):.2%}")
        remarks = [*domain.notices]
        if domain.boundary != "periodic":
            place = ", on the mesh's outline" if domain.outlined else ""
            lines.insert(2, f"  boundary: {domain.boundary}{place}")
        elif domain.voxels is not None:
            remarks += describe_unlike_faces(domain.voxels.regions)
        return "\n".join(lines + [f"  {remark}" for remark in remarks])


def cell_from_arrays(
    comm: MPI.Comm, data: MeshData | None, lattice: Any = None, boundary: str = "periodic"
) -> Cell:
    """The cell of the mesh that rank 0 holds."""
    names, repairs = comm.bcast(data and (data.names, data.notices))
    domain = MeshDomain(*distribute(comm, data), lattice, names, boundary=boundary)
    domain.notices[:0] = repairs
    return Cell(domain)


def domain_of(cell: Cell) -> Domain:
    """The inside of a cell, for the other layers."""
    if not isinstance(cell, Cell):
        raise InputError(f"Expected a Cell, not {cell!r}.")
    return cell._domain


def _analysed(mesh: Any, tags: Any, lattice: Any, names: Any, boundary: str) -> Domain:
    if not isinstance(mesh, dolfinx.mesh.Mesh):
        raise InputError(f"Cell needs a DOLFINx mesh, not {mesh!r}. See also Cell.from_file.")
    names = {} if names is None else names
    if not isinstance(names, Mapping) or not all(
        isinstance(name, str) and isinstance(tag, Integral) for name, tag in names.items()
    ):
        raise InputError(f"names must map names to phase numbers, not be {names!r}.")
    with together(comm_of(mesh)):
        phases = _phases(mesh, tags)
    return MeshDomain(mesh, phases, lattice, names, boundary=boundary)


def _snapped(data: MeshData, vectors: Any) -> MeshData:
    geometry = Geometry(data.cell_type, data.degree, data.points, data.cells)
    return replace(data, points=Lattice(MPI.COMM_SELF, geometry, vectors).snapped(data.points))


def _phases(mesh: dolfinx.mesh.Mesh, tags: dolfinx.mesh.MeshTags | None) -> np.ndarray:
    phases = np.zeros(len(Geometry.of(mesh).cells), np.int64)
    if tags is None:
        return phases
    if not isinstance(tags, dolfinx.mesh.MeshTags) or tags.dim != mesh.topology.dim:
        raise InputError(f"tags must be DOLFINx mesh tags of dimension {mesh.topology.dim}.")
    owned = tags.indices < len(phases)
    if untagged := len(phases) - len(np.unique(tags.indices[owned])):
        raise InputError(f"{untagged} of the mesh's cells have no tag, and so no phase.")
    if (tags.values != np.rint(tags.values)).any():
        raise InputError("The tags must be whole numbers.")
    phases[tags.indices[owned]] = tags.values[owned]
    return phases
