"""A cell and a shape map that follow a family of solids, with the density as the parameter."""

from __future__ import annotations

from mpi4py import MPI

import numpy as np
from numpy.polynomial import chebyshev, polynomial
from scipy.optimize import brentq

from rb_dolfinx.cell.cell import Cell, cell_from_arrays
from rb_dolfinx.cell.geometry import Geometry
from rb_dolfinx.cell.shape import Displacements
from rb_dolfinx.core.arrays import Array
from rb_dolfinx.files.mesh_data import MeshData
from rb_dolfinx.library.common import coincident, nodal_field
from rb_dolfinx.library.nets import Rays
from rb_dolfinx.library.solids import Solids

# How many meshes the shape map interpolates. The middle one is the cell's own.
_SAMPLES = 9
# How far a node may miss its place, in units of the least thickness.
_MISS = 1e-3
# A range of one density is widened by this much in the root of the density.
_NARROWEST = 1e-3


def thickening(
    comm: MPI.Comm, lattice: Array, rays: Rays, solids: Solids, low: float, high: float
) -> tuple[Cell, Displacements]:
    """The mesh of the rays, and the motion that gives it each density from low to high."""
    part = rays.first()
    sizes, share = solids.sizes(part), abs(np.linalg.det(lattice)) / len(rays.feet)

    def density(size: float) -> float:
        return _volume(_nodes(part, solids, size)) / share

    def size_of(wanted: float) -> float:
        return brentq(lambda size: density(size) - wanted, *sizes, xtol=1e-9)

    # A strut's radius is smooth in the root of the density above that at which it pinches off.
    pinched = round(float(density(sizes[0])), 4)
    ends = np.sqrt(np.array([low, high]) - pinched)
    centre, radius = float(ends.mean()), max(float(np.ptp(ends) / 2), _NARROWEST)
    knots = chebyshev.chebpts2(_SAMPLES)
    densities = pinched + (centre + radius * knots) ** 2
    # One rank decides, since all must have the same formulas to the last digit.
    motion = None
    if comm.rank == 0:
        reaches = [solids.reach(rays, size_of(wanted)) for wanted in densities]
        motion = _modes(knots, rays.depths * np.array(reaches), _MISS * reaches[0].min())
    distances, coefficients, modes = comm.bcast(motion)

    points = rays.along(distances).reshape(-1, 3)
    labels, first = coincident(points)
    cells = labels.reshape(-1, 27)
    mesh = MeshData(points[first], cells, "hexahedron", 2, np.zeros(len(cells), int), {"solid": 0})
    position = f"((sqrt(density - {pinched!r}) - {centre!r}) / {radius!r})"
    terms = [
        (_horner(row, position), nodal_field(points, mode[..., None] * rays.directions))
        for row, mode in zip(coefficients, modes, strict=True)
    ]
    return cell_from_arrays(comm, mesh, lattice), Displacements(terms)


def _nodes(rays: Rays, solids: Solids, size: float) -> Array:
    return rays.along(rays.depths * solids.reach(rays, size)).reshape(-1, 3)


def _volume(nodes: Array) -> float:
    geometry = Geometry("hexahedron", 2, nodes, np.arange(len(nodes)).reshape(-1, 27))
    return float(geometry.weights(*geometry.rule(5)).sum())


def _modes(knots: Array, samples: Array, tolerance: float) -> tuple[Array, Array, Array]:
    """The middle sample, and the fewest polynomials times modes that take it to the others."""
    middle = samples[len(samples) // 2]
    changes = (samples - middle).reshape(len(samples), -1)
    amplitudes = np.linalg.svd(changes, full_matrices=False)[0].T
    amplitudes *= np.copysign(1, amplitudes[:, -1:])  # LAPACK may give either sign
    modes, count = amplitudes @ changes, 1
    while np.abs(changes - amplitudes[:count].T @ modes[:count]).max() > tolerance:
        count += 1
    coefficients = polynomial.polyfit(knots, amplitudes.T, len(knots) - 1).T
    return middle, coefficients[:count], modes[:count].reshape(count, *middle.shape)


def _horner(coefficients: Array, position: str) -> str:
    """The formula of a polynomial without its constant term, which is round-off."""
    formula = "0"
    for coefficient in coefficients[:0:-1].tolist():
        formula = f"({formula} + {coefficient!r}) * {position}"
    return formula
