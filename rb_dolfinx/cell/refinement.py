"""Splitting each element of a cell in two along each axis."""

from __future__ import annotations

import itertools

import numpy as np

from rb_dolfinx.cell.builder import distribute, original_cells, require_mesh_fits
from rb_dolfinx.cell.domain import Domain, Voxels
from rb_dolfinx.cell.enclosure import OUTLINE
from rb_dolfinx.cell.geometry import Geometry, lagrange, tabulate
from rb_dolfinx.cell.mesh_domain import MeshDomain
from rb_dolfinx.cell.voxel_domain import VoxelDomain, require_image_fits
from rb_dolfinx.core.arrays import Array
from rb_dolfinx.files.mesh_data import MeshData
from rb_dolfinx.runtime.parallel import gathered, together

# At the children's nodes, every basis function of the parent is a multiple of one over this.
_DENOMINATOR = 8**3
# Cutting the corners off a tetrahedron leaves an octahedron, whose diagonals join these edges.
_OPPOSITE_EDGES = np.array([[(0, 2), (1, 3)], [(0, 3), (1, 2)], [(0, 1), (2, 3)]])


def refine(domain: Domain) -> Domain:
    """The same geometry with 2^dim times the elements. Collective."""
    domain.require_unmoved()
    if domain.voxels is None:
        return _refine_mesh(domain.meshed)
    regions = domain.voxels.regions
    require_image_fits(domain.comm, [2 * length for length in regions.shape])
    for axis in reversed(range(domain.dim)):
        regions = regions.repeat(2, axis)
    voxels = Voxels(regions, domain.voxels.sides)
    return VoxelDomain(domain.comm, voxels, [*domain.fractions], domain.boundary)


def _refine_mesh(domain: MeshDomain) -> MeshDomain:
    """Split on rank 0, in the order of the input, so that the ranks do not change the result."""
    comm, geometry, mesh = domain.comm, domain.geometry, domain.mesh
    factor, vertex_count = 2**domain.dim, mesh.topology.index_map(0).size_global
    job = f"A mesh of {factor * domain.size:,} elements"
    require_mesh_fits(comm, domain.dim, factor * vertex_count, job)
    corners = geometry.cells[:, : len(geometry.vertices)]
    order = np.argsort(gathered(comm, original_cells(mesh)), kind="stable")
    nodes, vertices, phases = (
        gathered(comm, local)[order]
        for local in (
            geometry.points[geometry.cells],
            mesh.geometry.input_global_indices[corners],
            domain.phases,
        )
    )
    data = None
    with together(comm):
        if comm.rank == 0:
            points, cells = _split(geometry, nodes, vertices)
            data = MeshData(points, cells, domain.cell_type, geometry.degree, phases.repeat(factor))
    lattice = OUTLINE if domain.outlined else domain.lattice.vectors
    return MeshDomain(*distribute(comm, data), lattice, domain.names, boundary=domain.boundary)


def _split(like: Geometry, nodes: Array, vertices: np.ndarray) -> tuple[Array, np.ndarray]:
    """The points and cells of the children, from each parent's nodes and numbers of vertices."""
    to_nodes = _basis(like.cell_type, 1, lagrange(like.cell_type, like.degree).points)
    child_nodes = to_nodes @ _children(like)
    sites, patterns = np.unique(child_nodes.reshape(-1, like.dim), axis=0, return_inverse=True)
    patterns = patterns.reshape(child_nodes.shape[:-1])
    choice = _shortest_diagonal(nodes) if len(patterns) > 1 else np.zeros(len(nodes), int)

    # Neighbours know a shared node by its weights on their shared vertices. Coordinates would
    # need a tolerance, and would close cracks.
    weights = (_DENOMINATOR * _basis(like.cell_type, 1, sites)).astype(np.int64)
    keys = ((_DENOMINATOR + 1) * vertices[:, None] + weights) * (weights > 0)
    keys = np.sort(keys.reshape(-1, vertices.shape[1]), axis=1)
    order = np.lexsort(keys.T)
    first = np.r_[True, np.diff(keys[order], axis=0).any(axis=1)]
    numbers = np.empty(len(keys), np.int64)
    numbers[order] = first.cumsum() - 1

    points = (_basis(like.cell_type, like.degree, sites) @ nodes).reshape(-1, like.dim)
    cells = numbers[len(sites) * np.arange(len(nodes))[:, None, None] + patterns[choice]]
    return points[order[first]], cells.reshape(-1, nodes.shape[1])


def _basis(cell_type: str, degree: int, reference: Array) -> Array:
    """The values of the Lagrange basis at the children's nodes, without round-off."""
    return np.rint(_DENOMINATOR * tabulate(cell_type, degree, reference)[0]) / _DENOMINATOR


def _children(like: Geometry) -> Array:
    """The vertices of the children in the reference cell, for each way to split it."""
    vertices = like.vertices
    middles = (vertices[:, None] + vertices) / 2  # row i is the child at vertex i
    if not like.is_simplex:
        return middles[None]
    if like.dim == 2:
        return np.r_[middles, middles[None, [1, 2, 0], [2, 0, 1]]][None]
    diagonals = vertices[_OPPOSITE_EDGES].mean(axis=2)
    ways = []
    for way, diagonal in enumerate(diagonals):
        equator = itertools.product(*np.delete(diagonals, way, axis=0))
        inner = np.array([[*diagonal, *edge] for edge in equator])
        inverted = np.linalg.det(inner[:, 1:] - inner[:, :1]) < 0
        inner[inverted] = inner[inverted][:, [0, 1, 3, 2]]
        ways.append(np.r_[middles, inner])
    return np.array(ways)


def _shortest_diagonal(nodes: Array) -> np.ndarray:
    """The split of each tetrahedron that keeps its children from flattening."""
    ends = nodes[:, _OPPOSITE_EDGES].mean(axis=3)
    lengths = np.linalg.norm(ends[:, :, 0] - ends[:, :, 1], axis=2)
    return (lengths <= (1 + 1e-6) * lengths.min(axis=1, keepdims=True)).argmax(axis=1)
