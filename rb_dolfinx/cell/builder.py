"""DOLFINx meshes from plain arrays and from images."""

from __future__ import annotations

import itertools
import math

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np

from rb_dolfinx.cell.domain import Voxels
from rb_dolfinx.cell.geometry import Geometry
from rb_dolfinx.core.arrays import Array
from rb_dolfinx.files.mesh_data import MeshData
from rb_dolfinx.runtime.memory import require_memory

# The least that a solve on a mesh takes for each vertex, by dimension (measured, conduction).
_BYTES_PER_VERTEX = {2: 1500, 3: 3000}
_VOXEL_TYPES = {2: "quadrilateral", 3: "hexahedron"}


def require_mesh_fits(comm: MPI.Comm, dim: int, vertices: int, job: str) -> None:
    """Refuse a mesh that no solve could hold. Collective."""
    require_memory(comm, _BYTES_PER_VERTEX[dim] * vertices, job)


def distribute(comm: MPI.Comm, data: MeshData | None) -> tuple[dolfinx.mesh.Mesh, np.ndarray]:
    """The mesh that rank 0 holds, spread over the ranks, and the phases of the owned cells."""
    outline = data and (data.cell_type, data.degree, data.points[:0], data.cells[:0], data.tags)
    cell_type, degree, points, cells, tags = comm.bcast(outline)
    if data is not None and comm.rank == 0:
        points, cells = data.points, data.cells
    return _create(comm, cell_type, degree, points, cells, tags)


def mesh_voxels(
    comm: MPI.Comm, voxels: Voxels, phases: np.ndarray
) -> tuple[dolfinx.mesh.Mesh, np.ndarray]:
    """The mesh of an image's solid voxels, in C order, and the phases of the owned cells."""
    shape, regions = voxels.regions.shape, voxels.regions.ravel()
    solid = np.flatnonzero(regions < len(phases))
    # Each rank supplies one slab of the cells and of the grid's nodes.
    cells = _voxel_nodes(shape, np.array_split(solid, comm.size)[comm.rank])
    nodes = np.array_split(np.arange(math.prod(np.add(shape, 1))), comm.size)[comm.rank]
    points = _grid_points(shape, voxels.sides, nodes)
    return _create(comm, _VOXEL_TYPES[len(shape)], 1, points, cells, phases[regions[solid]])


def voxel_geometry(shape: tuple[int, ...], sides: Array, chosen: np.ndarray) -> Geometry:
    """Some voxels of an image, given by their flat indices, each with nodes of its own."""
    nodes = _voxel_nodes(shape, chosen)
    points, cells = _grid_points(shape, sides, nodes.ravel()), np.arange(nodes.size)
    return Geometry(_VOXEL_TYPES[len(shape)], 1, points, cells.reshape(nodes.shape))


def _voxel_nodes(shape: tuple[int, ...], chosen: np.ndarray) -> np.ndarray:
    grid, first = np.add(shape, 1), np.unravel_index(chosen, shape)
    corners = np.array([*itertools.product((0, 1), repeat=len(shape))])[:, ::-1]
    return np.add.outer(np.ravel_multi_index(first, grid), np.ravel_multi_index(corners.T, grid))


def _grid_points(shape: tuple[int, ...], sides: Array, nodes: np.ndarray) -> Array:
    return np.transpose(np.unravel_index(nodes, np.add(shape, 1))) / shape * sides


def _create(
    comm: MPI.Comm, cell_type: str, degree: int, points: Array, cells: np.ndarray, tags: np.ndarray
) -> tuple[dolfinx.mesh.Mesh, np.ndarray]:
    element = basix.ufl.element("Lagrange", cell_type, degree, shape=(points.shape[1],))
    mesh = dolfinx.mesh.create_mesh(comm, cells, x=points, e=element)
    return mesh, tags[original_cells(mesh)].astype(np.int64)


def original_cells(mesh: dolfinx.mesh.Mesh) -> np.ndarray:
    """The owned cells' numbers in the input, which do not depend on the partition."""
    topology = mesh.topology
    return topology.original_cell_index[: topology.index_map(topology.dim).size_local]
