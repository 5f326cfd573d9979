"""The permeability of an image: Stokes flow on a staggered grid of its fluid's voxels."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from rb_dolfinx.cell.domain import Domain
from rb_dolfinx.cell.findings import closed_directions
from rb_dolfinx.cell.lattice import describe_place
from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.errors import InputError
from rb_dolfinx.fullorder.voxel_stokes.pores import find_pores
from rb_dolfinx.fullorder.voxel_stokes.solver import solve_flows
from rb_dolfinx.fullorder.voxel_stokes.staggered import Staggered
from rb_dolfinx.runtime.memory import require_memory

# Far below the error of the voxels themselves. It leaves the velocities good to about 1e-3.
_DEFAULT_TOL = 1e-6
_FULL_ACCURACY = 1e-14
# A looser solve would stop before it has seen the slow flows through throats.
_LOOSEST = 1e-2
# The peak memory for each voxel of fluid, by dimension; and what each rank takes for every voxel.
_BYTES_PER_FLUID_VOXEL = {2: 750, 3: 1200}
_BYTES_PER_VOXEL = 8


@dataclass(frozen=True, eq=False)
class VoxelFlow:
    """The flows through an image under a unit force along each axis, at viscosity 1.

    Attributes:
        tensor: The permeability, in the cell's units: the mean velocities over the whole cell.
        notices: What the user should be told.
        velocity: Gives each voxel's mean velocity, as ``(loads, *voxels, dim)``. Collective.
    """

    tensor: Array
    notices: tuple[str, ...]
    velocity: Callable[[], Array]


def solve_permeability(domain: Domain, fluid: Sequence[int], tol: float | None) -> VoxelFlow:
    """Solve for the flows through some phases of an image. Collective.

    Args:
        fluid: Phase numbers. Void and all other phases are wall.
        tol: The relative accuracy of the tensor.

    Raises:
        InputError: The cell has no wall.
        SolverError: The job does not fit in memory, or does not converge.
    """
    assert domain.voxels is not None
    comm, dim, regions = domain.comm, domain.dim, domain.voxels.regions
    is_fluid = np.array([*(phase in fluid for phase in domain.fractions), False])
    if is_fluid[:-1].all() and not domain.has_holes:
        raise InputError(
            "The fluid fills the cell, and without a wall its permeability is infinite. Name the "
            "pores' phases in `fluid`, or make the solid void."
        )
    porosity = np.array([*domain.fractions.values()]) @ is_fluid[:-1]
    each = porosity * _BYTES_PER_FLUID_VOXEL[dim] + comm.size * _BYTES_PER_VOXEL
    require_memory(comm, each * regions.size, "A Stokes solve")

    periodic, sides = domain.boundary == "periodic", domain.voxels.sides
    pores = find_pores(is_fluid[regions], periodic)
    closed = np.reshape(
        closed_directions(domain.lattice, pores.periods, pores.periods)[0], (-1, dim)
    )
    notices = (_describe(closed),) if len(closed) else ()
    if len(closed) == dim:
        return VoxelFlow(
            np.zeros((dim, dim)), notices, lambda: np.zeros((dim, *regions.shape, dim))
        )

    spacing = sides / regions.shape
    unit = spacing.min()
    grid = Staggered(comm, pores.spans, spacing / unit, periodic)
    velocities, fluxes = solve_flows(grid, min(max(tol or _DEFAULT_TOL, _FULL_ACCURACY), _LOOSEST))
    velocities *= unit**2
    if periodic:
        projection = np.eye(dim) - closed.T @ closed
        fluxes = projection @ fluxes @ projection
        fluxes = (fluxes + fluxes.T) / 2
    else:  # the reflections cancel every flux across the load
        fluxes = np.diag(fluxes.diagonal())
    tensor = fluxes * unit**2 / regions.size
    return VoxelFlow(tensor, notices, lambda: grid.mean_velocities(velocities))


def _describe(closed: Array) -> str:
    names = [
        f"y{row.argmax()}" if row.max() > 1 - 1e-12 else describe_place(row.round(3) + 0.0)
        for row in closed
    ]
    return (
        f"The fluid does not percolate along {', '.join(names)}, so the permeability is zero "
        "there. Voxels that share only an edge or a corner let nothing through."
    )
