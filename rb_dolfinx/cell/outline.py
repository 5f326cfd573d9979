"""What can be seen of a cell, as polygons."""

from __future__ import annotations

import basix
import numpy as np

from rb_dolfinx.cell.cell import Cell, domain_of
from rb_dolfinx.cell.surface import cell_facets
from rb_dolfinx.core.arrays import Array
from rb_dolfinx.runtime.parallel import joined, largest, smallest


def outline(cell: Cell) -> tuple[Array, np.ndarray, dict[int, str]]:
    """The elements in 2D, or the surface without one octant in 3D; their phases; and captions."""
    domain = domain_of(cell).meshed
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
    labels = {p: f"{domain.describe_phase(p)}: {f:.1%}" for p, f in domain.fractions.items()}
    return joined(comm, polygons), joined(comm, domain.phases[cells]), labels


def frame(cell: Cell) -> Array:
    """The edges of the lattice's parallelepiped; none for another tile, such as a hexagon."""
    lattice = domain_of(cell).lattice
    bits = [1 << axis for axis in range(cell.dim)]
    edges = [(k, k | bit) for k in range(2**cell.dim) for bit in bits if not k & bit]
    return lattice.corners()[edges][: 0 if lattice.overhangs else None]
