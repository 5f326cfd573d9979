"""DOLFINx meshes from plain arrays and from images."""

from __future__ import annotations

import itertools
import math
from numbers import Real
from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np

from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.errors import InputError
from rb_dolfinx.core.parameters import real_array
from rb_dolfinx.files.mesh_data import MeshData
from rb_dolfinx.files.segmentation import require_segmented
from rb_dolfinx.runtime.memory import require_memory

# The least that any solve takes for each voxel, by dimension (measured, conduction).
_BYTES_PER_VOXEL = {2: 1500, 3: 3000}


def distribute(comm: MPI.Comm, data: MeshData | None) -> tuple[dolfinx.mesh.Mesh, np.ndarray]:
    """The mesh that rank 0 holds, spread over the ranks, and the phases of the owned cells."""
    outline = data and (data.cell_type, data.degree, data.points[:0], data.cells[:0], data.tags)
    cell_type, degree, points, cells, tags = comm.bcast(outline)
    if data is not None and comm.rank == 0:
        points, cells = data.points, data.cells
    return _create(comm, cell_type, degree, points, cells, tags)


def mesh_voxels(
    comm: MPI.Comm, labels: Any, size: Any, void: Any
) -> tuple[dolfinx.mesh.Mesh, np.ndarray, Array]:
    """The mesh of an image, the phases of the owned cells, and the lattice."""
    try:
        labels = np.asarray(labels)
    except ValueError:
        raise InputError("labels must be a 2D or 3D array, but its rows differ in size.") from None
    dim = labels.ndim
    if dim not in (2, 3) or labels.size == 0:
        raise InputError(f"labels must be a 2D or 3D array, not one of shape {labels.shape}.")
    sides = np.divide(labels.shape, max(labels.shape)) if size is None else real_array(size, "size")
    if sides.shape not in ((), (dim,)) or not (np.isfinite(sides) & (sides > 0)).all():
        raise InputError(f"size must be one or {dim} positive side lengths, not {size!r}.")
    if sides.ndim == 0:
        sides = sides * labels.shape / max(labels.shape)
    if void is not None and not (isinstance(void, Real | np.bool_) and float(void).is_integer()):
        raise InputError(f"void must be one of the labels, not {void!r}.")

    sample = labels[(slice(None, None, 1 + max(labels.shape) // 100),) * dim]
    needed = _BYTES_PER_VOXEL[dim] * labels.size * float(np.mean(sample != void))
    require_memory(comm, needed, f"A cell of {' x '.join(map(str, labels.shape))} voxels")
    require_segmented(labels)
    solid = np.flatnonzero(labels != void)
    if not len(solid):
        raise InputError(f"Every voxel has the void label {void}.")

    # Each rank supplies one slab of the cells and of the grid's nodes.
    grid = np.add(labels.shape, 1)
    own = np.unravel_index(np.array_split(solid, comm.size)[comm.rank], labels.shape)
    corners = np.array([*itertools.product((0, 1), repeat=dim)])[:, ::-1]
    cells = np.add.outer(np.ravel_multi_index(own, grid), np.ravel_multi_index(corners.T, grid))
    nodes = np.array_split(np.arange(math.prod(grid)), comm.size)[comm.rank]
    points = np.transpose(np.unravel_index(nodes, grid)) / labels.shape * sides
    cell_type = "quadrilateral" if dim == 2 else "hexahedron"
    return *_create(comm, cell_type, 1, points, cells, labels.ravel()[solid]), np.diag(sides)


def _create(
    comm: MPI.Comm, cell_type: str, degree: int, points: Array, cells: np.ndarray, tags: np.ndarray
) -> tuple[dolfinx.mesh.Mesh, np.ndarray]:
    element = basix.ufl.element("Lagrange", cell_type, degree, shape=(points.shape[1],))
    mesh = dolfinx.mesh.create_mesh(comm, cells, element, points)
    return mesh, tags[original_cells(mesh)].astype(np.int64)


def original_cells(mesh: dolfinx.mesh.Mesh) -> np.ndarray:
    """The owned cells' numbers in the input, which do not depend on the partition."""
    topology = mesh.topology
    return topology.original_cell_index[: topology.index_map(topology.dim).size_local]
