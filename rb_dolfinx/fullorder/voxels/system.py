"""Conjugate gradients on an image, stopped by the error in energy."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.errors import SolverError
from rb_dolfinx.fullorder.voxels.homogeneous import Homogeneous
from rb_dolfinx.fullorder.voxels.native import aligned_zeros
from rb_dolfinx.fullorder.voxels.stencil import Stencil
from rb_dolfinx.runtime.logs import log
from rb_dolfinx.runtime.parallel import largest

_MAX_ITERATIONS = 50_000
# An energy below this share of a unit state's is the round-off of the load.
_NOISE = 1e-27
_ADVICE = "Ask for a looser tol; or {}solve on the mesh, with petsc_options={{'pc_type': 'lu'}}."
# The mesh has no exact bracket in elasticity.
_NOT_EXACT = 'do without certificate="exact" and '


class Descent(NamedTuple):
    """A solution, its energy, and an estimate from above of the energy of its error."""

    solution: Array
    energy: float
    remaining: float
    iterations: int


class VoxelSystem:
    """The `System` of one material.

    Void has no stiffness. Islands and hinges need no care, since the equations stay consistent.

    Args:
        unit_energy: The least energy of a unit state.
        caution: None if the phases' own eigenvalues bound the least one of K. They do not around
            holes, or in a free box that can bend. Then the error is estimated, and this margin
            keeps a plateau from being taken for the end.
    """

    direct = False

    def __init__(
        self,
        stencil: Stencil,
        inverse: Homogeneous,
        material: Array,
        unit_energy: float,
        caution: float | None,
    ) -> None:
        self.table, self.inverse = stencil.table(material), inverse
        self._stencil, self._comm, self._bounded = stencil, stencil.grid.comm, not caution
        self._noise, self._caution = _NOISE * unit_energy, caution or 1.0
        self._advice = _ADVICE.format(_NOT_EXACT if stencil.grid.components > 1 else "")

    def apply(self, vector: Array, adjoint: bool = False) -> Array:
        image = np.empty(len(vector))
        self._stencil.product(self.table, vector, image)
        return image

    def energy(self, vector: Array) -> float:
        return abs(self._stencil.product(self.table, vector, np.empty(len(vector))))

    def solve(
        self, load: Array, rtol: float, *, adjoint: bool = False, binding: bool = False
    ) -> Array:
        return self.minimize(load.copy(), lambda energy: rtol**2 * energy).solution

    def dual_norm(self, load: Array) -> float:
        """√(load · K⁻¹ load), from above. Where that rests on an estimate, it is doubled."""
        share = 1.0 if self._bounded else 0.1
        found = self.minimize(load.copy(), lambda energy: share * energy)
        return (1.01 if self._bounded else 2) * math.sqrt(found.energy + found.remaining)

    def minimize(
        self,
        residual: Array,
        allowed: Callable[[float], float],
        watch: Callable[[float, float], None] | None = None,
    ) -> Descent:
        """Solve for a load, which is overwritten.

        Args:
            allowed: The energy that the error may have, given that of the solution so far.
            watch: Is told the error's energy and the allowed one, after each iteration.
        """
        inverse, solution = self.inverse, aligned_zeros(len(residual))
        self._stencil.make_consistent(residual)
        size = float(largest(self._comm, [residual.max(initial=0), -residual.min(initial=0)]))
        if not np.isfinite(size):
            raise SolverError("A load on the voxels is not finite. Check the materials' units.")
        if size == 0:
            return Descent(solution, 0.0, 0.0, 0)
        # In these units the load is of order one, and the eigenvalues are about 1 and more.
        stiffness = inverse.least * inverse.scale
        table, unit = self.table / stiffness, size**2 / stiffness
        residual /= size
        image, direction = aligned_zeros(len(residual)), aligned_zeros(len(residual))
        spectrum, error = inverse.new_spectrum(), _Error(self._bounded)
        step, keep, gain, extent = 0.0, 0.0, 1.0, 0.0
        product = inverse.descend(step, image, residual, gain, spectrum)
        remaining = product * (1.1 if self._bounded else 1e3)

        while unit * remaining > (
            target := max(allowed(unit * error.gained) / self._caution, self._noise)
        ):
            if watch:
                watch(unit * remaining, target)
            if len(error.gains) == _MAX_ITERATIONS or not np.isfinite(remaining):
                steps = f"{len(error.gains):,} steps"
                raise SolverError(f"The voxel solver did not converge in {steps}. {self._advice}")
            inverse.turn(step, keep, gain, spectrum, direction, solution)
            curvature, extent = (
                self._stencil.product(table, direction, image),
                product + keep**2 * extent,
            )
            if curvature <= 1e-13 * extent:  # a mode with no energy, which only round-off excites
                if unit * error.least_product > 1e6 * self._noise:
                    raise SolverError(f"The voxel solver broke down. {self._advice}")
                step = 0.0
                break
            step, previous, gain = product / curvature, product, product**-0.5
            product = inverse.descend(step, image, residual, gain, spectrum)
            keep = product / previous
            remaining = error.after(step, previous, keep)
        direction *= step
        solution += direction
        solution *= size / stiffness
        log(self._comm, "cg with the FFT: %d iteration(s)", len(error.gains), detail=True)
        return Descent(solution, unit * error.gained, unit * remaining, len(error.gains))


class _Error:
    """The energy of the error, from the coefficients of conjugate gradients.

    If the eigenvalues are ``bounded`` below by 1, Gauss–Radau quadrature bounds the error (Meurant
    and Tichý, 2013). Otherwise the energy that recent iterations gained is extrapolated too.
    """

    def __init__(self, bounded: bool) -> None:
        self.gains: list[float] = []
        self.least_product = 0.0
        self.gained, self._radau, self._bounded = 0.0, 1 / 0.9, bounded

    def after(self, step: float, product: float, keep: float) -> float:
        """The estimate after a step, from r · z before it and that product's ratio."""
        self.least_product = min(self.least_product or np.inf, keep * product)
        self.gains.append(step * product)
        self.gained += self.gains[-1]
        excess = self._radau - step
        usable = excess > 0 and self._bounded
        self._radau = excess / (0.9 * excess + keep) if usable else 1 / 0.9
        bound = self._radau * keep * product
        if self._bounded or bound < 1e-12 * self.gains[-1]:
            return bound
        # These margins kept the error within tol on crops of a scan and on random porous fields.
        window = max(2, len(self.gains) // 4)
        recent, before = sum(self.gains[-window:]), sum(self.gains[-2 * window : -window])
        factor = 10 * recent / max(before - recent, 0.3 * recent)
        return max(bound, max(factor, 2) * recent)
