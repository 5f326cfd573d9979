"""The Jacobian of a shape map, as formulas on as few regions as possible."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rb_dolfinx.cell.domain import Domain
from rb_dolfinx.cell.mesh_domain import MeshDomain
from rb_dolfinx.cell.shape import Motion
from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.names import COORDINATES
from rb_dolfinx.formulas.formula import ZERO, Formula, number, variable
from rb_dolfinx.fullorder.coefficient import discretization_degree, slope_tolerance
from rb_dolfinx.fullorder.terms import Quadrature
from rb_dolfinx.physics import algebra
from rb_dolfinx.physics.algebra import Matrix
from rb_dolfinx.runtime.parallel import anywhere, joined

# With more pieces than this, interpolation gives fewer terms than the exact sum.
MAX_PIECES = 125


@dataclass(frozen=True)
class Pieces:
    """Regions that each have one phase and one formula for the Jacobian.

    Attributes:
        make_quadrature: Gives the mesh's points, sorted by region.
        phases: The phase of each region.
        jacobians: ∇Φ in each region.
        coordinates: The physical coordinates Φ(y), by name.
        site_values: The variables of those formulas that vary from point to point.
    """

    make_quadrature: Callable[[], Quadrature]
    phases: list[int]
    jacobians: list[Matrix]
    coordinates: dict[str, Formula]
    site_values: dict[str, Array]

    @cached_property
    def quadrature(self) -> Quadrature:
        """The mesh's points, sorted by region."""
        return self.make_quadrature()


def phases_as_pieces(domain: Domain, degree: int) -> Pieces:
    """The pieces of a cell whose materials are uniform and that does not move. It needs no mesh."""
    phases = list(domain.fractions)

    def quadrature() -> Quadrature:
        mesh, labels = domain.meshed, np.searchsorted(phases, domain.meshed.phases)
        return Quadrature(mesh, discretization_degree(mesh, degree, False), labels, len(phases))

    return Pieces(quadrature, phases, [algebra.lift(np.eye(domain.dim))] * len(phases), {}, {})


def find_pieces(
    domain: MeshDomain, motions: Sequence[Motion], degree: int, located: bool
) -> Pieces:
    """Split the cell for a shape map. ``located`` asks for the coordinates as site values too."""
    geometry, dim = domain.geometry, domain.dim
    reference = geometry.rule(degree)[0]
    slopes = np.zeros((len(geometry.cells), len(reference), len(motions), dim, dim))
    tolerances = np.zeros((len(geometry.cells), len(motions), dim, 1))
    for k, motion in enumerate(motions):
        slope = geometry.gradients(motion.displacement, reference)
        tolerances[:, k] = slope_tolerance(domain, motion, slope)
        slopes[:, :, k] = np.where(np.abs(slope) > tolerances[:, None, k], slope, 0)

    sites: dict[str, Array] = {}

    def site(name: str, values: Array) -> Formula:
        if not anywhere(domain.comm, values):
            return ZERO
        sites[name] = values
        return variable(name)

    piece, constants = _constant_pieces(domain, slopes, tolerances)
    if constants is None:
        gradient = np.empty(slopes.shape[2:], object)
        for index in np.ndindex(gradient.shape):
            gradient[index] = site(f"_slope{index}", slopes[(..., *index)])
        gradients = [gradient]
    else:
        gradients = [algebra.lift(constant) for constant in constants]

    coordinates = {}
    for axis, name in enumerate(COORDINATES[:dim] if located else ()):
        coordinates[name] = site(f"_{name}", geometry.values(geometry.points, reference)[..., axis])
        for k, motion in enumerate(motions):
            moved = geometry.values(motion.displacement, reference)[..., axis]
            coordinates[name] += motion.amplitude * site(f"_move{k, axis}", moved)

    phases = list(domain.fractions)
    keys = np.searchsorted(phases, domain.phases) * len(gradients) + piece
    present = np.unique(joined(domain.comm, np.unique(keys)))
    quadrature = Quadrature(domain, degree, np.searchsorted(present, keys), len(present))
    jacobians = [_jacobian(motions, gradient) for gradient in gradients]
    return Pieces(
        lambda: quadrature,
        [phases[key // len(gradients)] for key in present],
        [jacobians[key % len(gradients)] for key in present],
        coordinates,
        {name: values[quadrature.cells] for name, values in sites.items()},
    )


def _constant_pieces(
    domain: MeshDomain, slopes: Array, tolerances: Array
) -> tuple[np.ndarray, list[Array] | None]:
    """Each cell's piece, and each piece's slopes if they are constant and the pieces few."""
    comm = domain.comm
    piece = np.zeros(len(slopes), int)
    constants: list[Array] = []
    if not slopes.shape[2]:
        return piece, [np.zeros(slopes.shape[2:])]
    if anywhere(comm, np.abs(slopes - slopes[:, :1]) > tolerances[:, None]):
        return piece, None
    # Each cell's slopes, and their tolerances.
    cells = np.stack(np.broadcast_arrays(slopes[:, 0], tolerances), axis=1)
    left = np.arange(len(slopes))
    while len(candidates := joined(comm, cells[left[:1]])):
        if len(constants) == MAX_PIECES:
            return 0 * piece, None
        same = (np.abs(slopes[left, 0] - candidates[0, 0]) <= tolerances[left]).all(axis=(1, 2, 3))
        piece[left[same]], left = len(constants), left[~same]
        constants.append(candidates[0])

    # Slopes that differ by round-off become one number, so that pieces share their formulas.
    table, limits = np.stack(constants, axis=1)
    for k in range(table.shape[1]):
        values = table[:, k].ravel()
        first = (np.abs(values[:, None] - values) <= limits[:, k].reshape(-1, 1)).argmax(axis=1)
        table[:, k] = values[first].reshape(table[:, k].shape)
    return piece, list(table)


def _jacobian(motions: Sequence[Motion], gradient: Matrix) -> Matrix:
    result = np.empty(gradient.shape[1:], object)
    for i, j in np.ndindex(result.shape):
        stretches = (
            m.amplitude * slope for m, slope in zip(motions, gradient[:, i, j], strict=True)
        )
        result[i, j] = algebra.add([number(float(i == j)), *stretches])
    return result
