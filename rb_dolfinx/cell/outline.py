"""What can be seen of a cell, as polygons."""

from __future__ import annotations

import basix
import numpy as np

from rb_dolfinx.cell.domain import Domain, Voxels
from rb_dolfinx.cell.mesh_domain import MeshDomain
from rb_dolfinx.cell.surface import cell_facets
from rb_dolfinx.core.arrays import Array
from rb_dolfinx.runtime.parallel import joined, largest, smallest

# A larger 3D image is sampled, since Matplotlib draws polygons slowly.
_SHOWN_VOXELS = 64**3


def outline(domain: Domain) -> tuple[Array, np.ndarray]:
    """The elements in 2D, or the surface without one octant in 3D; and their phases' positions."""
    if domain.voxels is None:
        return _mesh_outline(domain.meshed)
    return _image_outline(domain.voxels, len(domain.fractions))


def _image_outline(voxels: Voxels, void: int) -> tuple[Array, np.ndarray]:
    regions, dim = voxels.regions, voxels.regions.ndim
    square = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
    if dim == 2:
        solid = regions != void
        corners = np.argwhere(solid)[:, None] + square
        return corners / regions.shape * voxels.sides, regions[solid]
    stride = max(1, (regions.size / _SHOWN_VOXELS) ** (1 / 3))
    counts = np.ceil(np.divide(regions.shape, stride)).astype(int)
    picks = [
        (2 * np.arange(m) + 1) * n // (2 * m) for m, n in zip(counts, regions.shape, strict=True)
    ]
    regions = regions[np.ix_(*picks)]
    regions[tuple(slice((count + 1) // 2, None) for count in counts)] = void
    polygons, shown = [], []
    for axis in range(dim):
        changes = np.diff(regions != void, axis=axis, prepend=False, append=False)
        faces = np.argwhere(changes)
        padded = np.pad(regions, [(int(a == axis),) * 2 for a in range(dim)], constant_values=void)
        sides = [padded[tuple((faces + step * np.eye(dim, dtype=int)[axis]).T)] for step in (0, 1)]
        polygons.append(faces[:, None] + np.insert(square, axis, 0, axis=1))
        shown.append(np.minimum(*sides))
    return np.concatenate(polygons) / counts * voxels.sides, np.concatenate(shown)


def _mesh_outline(domain: MeshDomain) -> tuple[Array, np.ndarray]:
    comm, geometry = domain.comm, domain.geometry
    faces = np.array(basix.topology(basix.CellType[geometry.cell_type])[2])
    faces = faces if geometry.is_simplex else faces[:, [0, 1, 3, 2]]
    shown = np.ones((len(geometry.cells), len(faces)), bool)
    if domain.dim == 3:
        middle = (smallest(comm, geometry.points, 0) + largest(comm, geometry.points, 0)) / 2
        shown[(geometry.centres > middle).all(axis=1)] = False
        facets = cell_facets(domain.mesh)
        shown &= np.bincount(facets[shown], minlength=facets.max(initial=0) + 1)[facets] == 1
    cells, local = np.nonzero(shown)
    polygons = geometry.points[geometry.cells[cells[:, None], faces[local]]]
    regions = np.searchsorted([*domain.fractions], domain.phases[cells])
    return joined(comm, polygons), joined(comm, regions)


def frame(domain: Domain) -> Array:
    """The edges of the lattice's parallelepiped; none for another tile, such as a hexagon."""
    lattice = domain.lattice
    bits = [1 << axis for axis in range(domain.dim)]
    edges = [(k, k | bit) for k in range(2**domain.dim) for bit in bits if not k & bit]
    return lattice.corners()[edges][: 0 if lattice.overhangs or domain.outlined else None]
