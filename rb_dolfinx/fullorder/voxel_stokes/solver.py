"""The flows of all loads: MINRES in single precision, refined in double."""

from __future__ import annotations

import numpy as np

from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.errors import SolverError
from rb_dolfinx.fullorder.voxel_stokes.lanes import Lanes
from rb_dolfinx.fullorder.voxel_stokes.minres import Spectrum, minres
from rb_dolfinx.fullorder.voxel_stokes.preconditioner import Preconditioner
from rb_dolfinx.fullorder.voxel_stokes.staggered import Staggered, StokesOperator
from rb_dolfinx.runtime.logs import log, solve_progress
from rb_dolfinx.runtime.parallel import total

_MAX_ITERATIONS = 5000
# A flux's error r · M⁻¹ r is at most r · P⁻¹ r over the least eigenvalue, which is an estimate.
_SAFETY = 2.0
# Iterations aim this much lower, so that the true residual seldom asks for another round.
_MARGIN = 0.8
# The iterations between two estimates of the fluxes and of that eigenvalue.
_REVIEW = 4


def solve_flows(grid: Staggered, tol: float) -> tuple[Array, Array]:
    """The velocities on the faces, and the sum of each load's flux along each axis. Collective.

    With loads f, solutions x and residuals r, the fluxes f_i · x_j + x_i · r_j are stationary, so
    their error is of second order in that of x.
    """
    comm, faces = grid.comm, grid.faces.count
    single, double = (Lanes(comm, grid.dim, real) for real in (np.float32, np.float64))
    rough, exact = StokesOperator(grid, single), StokesOperator(grid, double)
    preconditioner, forces = Preconditioner(grid, single), grid.forces()
    forces *= grid.driven[:, None]
    # The pages of these zeros take no memory until the first round is over.
    solution, residual = double.zeros(grid.length), single.zeros(grid.length)
    residual[:faces] = forces
    spectrum = Spectrum(single.width)
    fluxes, iterations = np.zeros((single.width, single.width)), 0

    def target(fluxes: Array) -> Array:
        return tol / _SAFETY * spectrum.least() * np.abs(fluxes)

    with solve_progress(comm, 1) as watcher:
        watch = watcher(0)
        while True:
            correction = single.zeros(grid.length)
            for step, errors in enumerate(
                minres(rough, preconditioner, spectrum, residual, correction)
            ):
                if step % _REVIEW == 0:
                    allowed = _MARGIN * target(fluxes.diagonal() + single.dot(forces, correction))
                if step and (errors <= allowed).all():
                    break
                iterations += 1
                if iterations > _MAX_ITERATIONS:
                    raise SolverError(
                        f"The flow in the voxels did not converge in {iterations:,} iterations. "
                        "Ask for a looser tol."
                    )
                if errors.any() and allowed.any():
                    watch(max(errors.sum(), allowed.sum()), allowed.sum())
            solution += correction
            fluxes = _fluxes_and_residual(exact, forces, solution, residual)
            preconditioner.apply(residual, correction)
            if (single.dot(residual, correction) <= target(fluxes.diagonal())).all():
                break
    log(comm, "The flows of %d loads took %d iterations", grid.dim, iterations)
    return solution[: grid.first_pressure].copy(), fluxes[: grid.dim, : grid.dim]


def _fluxes_and_residual(
    operator: StokesOperator, forces: np.ndarray, solution: Array, residual: np.ndarray
) -> Array:
    """The stationary fluxes of a solution, whose residual overwrites ``residual``."""
    precise = operator.lanes.zeros(len(solution))
    precise[: len(forces)] = forces
    fluxes = precise.T @ solution
    operator.apply(-1, solution, 1, precise)
    fluxes = total(operator.grid.comm, fluxes + solution.T @ precise)
    residual[:] = precise
    return (fluxes + fluxes.T) / 2
