"""An image analysed as one period of a solid, without its mesh."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import partial
from numbers import Real
from typing import Any

from mpi4py import MPI

import numpy as np

from rb_dolfinx.cell.boundary import UNIFORM
from rb_dolfinx.cell.builder import mesh_voxels, require_mesh_fits, voxel_geometry
from rb_dolfinx.cell.domain import Domain, Voxels
from rb_dolfinx.cell.findings import Findings, uncarried
from rb_dolfinx.cell.lattice import Lattice
from rb_dolfinx.cell.mesh_domain import MeshDomain
from rb_dolfinx.cell.voxel_findings import describe_unlike_faces, find_in_sample, find_in_voxels
from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.errors import InputError
from rb_dolfinx.core.parameters import real_array
from rb_dolfinx.files.images import read_image
from rb_dolfinx.files.images.scan import by
from rb_dolfinx.files.segmentation import require_segmented
from rb_dolfinx.runtime.memory import require_memory
from rb_dolfinx.runtime.parallel import broadcast_into, together

# The least that a solve without a mesh takes, void included.
_BYTES_PER_VOXEL = 100
# Under MPI an image up to this size is meshed at once, so that one rank alone may ask for the mesh.
_MESHED_AT_ONCE = 40_000
_BATCH = 2**17
# Sides of a voxel that differ by less than this share were meant to be equal.
_CUBIC = 1e-4


class VoxelDomain(Domain):
    """The domain of an image that every rank holds.

    Args:
        comm: The ranks that share the cell.
        voxels: The image.
        phases: The number of each of its regions, in ascending order.
        boundary: The conditions on its faces.
    """

    voxels: Voxels

    def __init__(
        self, comm: MPI.Comm, voxels: Voxels, phases: Sequence[int], boundary: str
    ) -> None:
        regions = voxels.regions
        regions.flags.writeable = False
        self.comm, self.voxels, self.boundary, self.names = comm, voxels, boundary, {}
        ends = voxel_geometry(regions.shape, voxels.sides, np.array([0, regions.size - 1]))
        self.dim, self.cell_type, self.geometry_degree = ends.dim, ends.cell_type, ends.degree
        self.lattice = Lattice(MPI.COMM_SELF, ends, np.diag(voxels.sides), np.zeros(self.dim))

        counts = np.zeros(len(phases) + 1, np.int64)
        for batch in _batches(regions):
            counts += np.bincount(batch, minlength=len(counts))
        self.fractions = dict(zip(phases, (counts[:-1] / regions.size).tolist(), strict=True))
        self.size, self.has_holes = int(counts[:-1].sum()), bool(counts[-1])
        found, cut = Findings(), np.zeros(self.dim, bool)
        if self.has_holes and boundary in UNIFORM:
            found, cut = find_in_sample(regions < len(phases))
        elif self.has_holes:
            found = find_in_voxels(regions < len(phases), self.lattice, boundary)
        self.cut_normals, degenerate = uncarried(boundary, self.lattice, cut)
        self.hinges, self.notices = found.hinges, found.notices() + degenerate
        if boundary == "periodic" and (found.blocked or found.pinched):
            self.notices[-1] = " ".join([self.notices[-1], *describe_unlike_faces(regions)])
        at_once = comm.size > 1 and regions.size <= _MESHED_AT_ONCE
        self._meshed = self._mesh() if at_once else None

    @property
    def meshed(self) -> MeshDomain:
        if self._meshed is None:
            self._meshed = self._mesh()
        return self._meshed

    def require_unmoved(self) -> None:
        if self._meshed is not None:
            self._meshed.require_unmoved()

    def _mesh(self) -> MeshDomain:
        job = f"The mesh of {_describe_shape(self.voxels.regions.shape)} voxels"
        require_mesh_fits(self.comm, self.dim, self.size, job)
        mesh, phases = mesh_voxels(self.comm, self.voxels, np.array([*self.fractions]))
        lattice = self.lattice.vectors
        return MeshDomain(mesh, phases, lattice, {}, boundary=self.boundary, voxels=True)


def domain_of_labels(
    comm: MPI.Comm, labels: Any, size: Any, void: Any, boundary: str
) -> VoxelDomain:
    """The domain of a user's image, which is checked. Collective."""
    try:
        labels = np.asarray(labels)
    except ValueError:
        raise InputError("labels must be a 2D or 3D array, but its rows differ in size.") from None
    if labels.ndim not in (2, 3) or labels.size == 0:
        raise InputError(f"labels must be a 2D or 3D array, not one of shape {labels.shape}.")
    sides, voids = _sides(labels.shape, size), _void_labels(void)
    require_image_fits(comm, labels.shape)
    require_segmented(labels)

    values = np.unique(np.concatenate([*map(_distinct, _batches(labels))]))
    solid = np.array([value not in voids for value in values.tolist()])
    if not solid.any():
        raise InputError(f"Every voxel has the void label {void}.")
    count = int(solid.sum())
    table = np.where(solid, solid.cumsum() - 1, count).astype(np.min_scalar_type(count))
    regions, start = np.empty(labels.shape, table.dtype), 0
    for batch in _batches(labels):
        regions.reshape(-1)[start : start + len(batch)] = table[np.searchsorted(values, batch)]
        start += len(batch)
    return VoxelDomain(comm, Voxels(regions, sides), values[solid].tolist(), boundary)


def domain_of_scan(
    comm: MPI.Comm, path: Any, size: Any, void: Any, boundary: str, **reading: Any
) -> VoxelDomain:
    """The domain of an image file, which rank 0 reads with the options ``reading``. Collective."""
    _void_labels(void)  # is refused before a long read
    machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
    fits = partial(require_image_fits, MPI.COMM_SELF, share=machine.size / comm.size)
    machine.Free()
    header = None
    with together(comm):
        if comm.rank == 0:
            image = read_image(path, sized=size is not None, fits=fits, **reading)
            labels = np.ascontiguousarray(image.labels)
            header = labels.shape, labels.dtype, image.spacing, image.notices
            del image
    shape, dtype, spacing, notices = comm.bcast(header)
    if comm.rank > 0:
        labels = np.empty(shape, dtype)
    broadcast_into(comm, labels)
    if size is None and spacing is not None:
        size = np.multiply(spacing, shape)
    domain = domain_of_labels(comm, labels, size, void, boundary)
    if spacing is not None and np.ndim(size) == 0 and np.ptp(spacing) > _CUBIC * max(spacing):
        notices += (
            f"With one number as size the voxels are cubes, but the file gives them the sides "
            f"{by(spacing)}. Give a side of the cell for each axis to keep its proportions.",
        )
    domain.notices[:0] = notices
    return domain


def require_image_fits(comm: MPI.Comm, shape: Sequence[int], share: float = 1) -> None:
    """Refuse an image if these ranks could not hold their share of any solve. Collective."""
    job = f"A cell of {_describe_shape(shape)} voxels"
    require_memory(comm, share * _BYTES_PER_VOXEL * math.prod(shape), job)


def _void_labels(void: Any) -> set[int]:
    """The labels that a user's ``void`` names."""
    given = void.tolist() if isinstance(void, np.ndarray) else void
    several = isinstance(given, list | tuple | set | frozenset | range)
    labels = given if several else [] if given is None else [given]
    if not all(isinstance(v, Real | np.bool_) and float(v).is_integer() for v in labels):
        raise InputError(f"void must be one of the labels, or a list of them, not {void!r}.")
    return {int(label) for label in labels}


def _sides(shape: tuple[int, ...], size: Any) -> Array:
    sides = np.divide(shape, max(shape)) if size is None else real_array(size, "size")
    if sides.shape not in ((), (len(shape),)) or not (np.isfinite(sides) & (sides > 0)).all():
        raise InputError(f"size must be one or {len(shape)} positive side lengths, not {size!r}.")
    return sides.copy() if sides.ndim else sides * shape / max(shape)


def _batches(image: np.ndarray) -> Iterator[np.ndarray]:
    """The voxels in C order as int64, a few at a time. Each batch overwrites the last."""
    for batch in np.nditer(
        image,
        ["external_loop", "buffered"],
        op_dtypes=[np.int64],
        order="C",
        casting="unsafe",
        buffersize=_BATCH,
    ):
        yield np.asarray(batch)


def _distinct(batch: np.ndarray) -> np.ndarray:
    return np.unique(batch[np.r_[True, batch[1:] != batch[:-1]]])


def _describe_shape(shape: Sequence[int]) -> str:
    return " x ".join(map(str, shape))
