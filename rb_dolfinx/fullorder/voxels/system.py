"""Conjugate gradients on an image, stopped by the error in energy."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.errors import SolverError
from rb_dolfinx.fullorder.voxels.green import Green
from rb_dolfinx.fullorder.voxels.native import native
from rb_dolfinx.fullorder.voxels.stencil import Stencil
from rb_dolfinx.runtime.logs import log
from rb_dolfinx.runtime.parallel import largest, total

_MAX_ITERATIONS = 50_000
# An energy below this share of a unit state's is the round-off of the load.
_NOISE = 1e-27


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
        has_holes: Whether the phases' own eigenvalues say nothing of the least one of K.
        unit_energy: The least energy of a unit state.
    """

    direct = False

    def __init__(
        self, stencil: Stencil, green: Green, material: Array, has_holes: bool, unit_energy: float
    ) -> None:
        self.table, self.green = stencil.table(material), green
        self._stencil, self._comm, self._has_holes = stencil, stencil.grid.comm, has_holes
        self._noise = _NOISE * unit_energy
        self._descend, self._dot, self._turn = (
            native(self._comm, "green.c", name, green.definitions)
            for name in ("descend", "dot", "turn")
        )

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
        """√(load · K⁻¹ load), from above. With holes that rests on an estimate, and is doubled."""
        share = 0.01 if self._has_holes else 1.0
        found = self.minimize(load.copy(), lambda energy: share * energy)
        return (2 if self._has_holes else 1.01) * math.sqrt(found.energy + found.remaining)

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
        green, length, solution = self.green, len(residual), np.zeros(len(residual))
        size = float(largest(self._comm, [residual.max(initial=0), -residual.min(initial=0)]))
        if not np.isfinite(size):
            raise SolverError("A load on the voxels is not finite. Check the materials' units.")
        if size == 0:
            return Descent(solution, 0.0, 0.0, 0)
        # In these units the load is of order one, and the eigenvalues are about 1 and more.
        stiffness = green.least * green.scale
        table, unit = self.table / stiffness, size**2 / stiffness
        residual /= size
        image, narrow = np.empty(length), residual.astype(green.real)
        direction = green.apply(narrow)
        product = float(total(self._comm, self._dot(length, narrow, direction)))
        direction, extent, error = (
            direction.astype(float, copy=False),
            product,
            _Error(self._has_holes),
        )
        remaining = max(product, 0.0) * (1e3 if self._has_holes else 1.1)

        while unit * remaining > (target := max(allowed(unit * error.gained), self._noise)):
            if watch:
                watch(unit * remaining, target)
            if len(error.gains) == _MAX_ITERATIONS or not np.isfinite(remaining):
                raise SolverError(
                    f"The voxel solver did not converge in {len(error.gains):,} iterations. Ask "
                    "for a looser tol; or pass petsc_options, which solves on the mesh."
                )
            curvature = self._stencil.product(table, direction, image)
            if curvature <= 1e-13 * extent:  # only round-off is left, along modes with no energy
                break
            step = product / curvature
            self._descend(length, step, image, residual, narrow)
            fresh = green.apply(narrow)
            previous, product = product, float(total(self._comm, self._dot(length, narrow, fresh)))
            keep = max(product, 0.0) / previous
            self._turn(length, step, keep, fresh, direction, solution)
            del fresh  # the next transform reuses its memory
            extent = product + keep**2 * extent
            remaining = error.after(step, previous, keep)
        solution *= size / stiffness
        log(self._comm, "cg with the FFT: %d iteration(s)", len(error.gains), detail=True)
        return Descent(solution, unit * error.gained, unit * remaining, len(error.gains))


class _Error:
    """The energy of the error, from the coefficients of conjugate gradients.

    Without holes no eigenvalue is below 1, and Gauss–Radau quadrature bounds the error (Meurant
    and Tichý, 2013). Holes bring small eigenvalues that no formula bounds, so the energy that
    recent iterations gained is extrapolated too.
    """

    def __init__(self, has_holes: bool) -> None:
        self.gains: list[float] = []
        self.gained, self._radau, self._has_holes = 0.0, 1 / 0.9, has_holes

    def after(self, step: float, product: float, keep: float) -> float:
        """The estimate after a step, from r · z before it and that product's ratio."""
        self.gains.append(step * product)
        self.gained += self.gains[-1]
        excess = self._radau - step
        usable = excess > 0 and not self._has_holes
        self._radau = excess / (0.9 * excess + keep) if usable else 1 / 0.9
        bound = self._radau * keep * product
        if not self._has_holes or bound < 1e-12 * self.gains[-1]:
            return bound
        window = max(4, len(self.gains) // 6)
        recent, before = sum(self.gains[-window:]), sum(self.gains[-2 * window : -window])
        factor = 3 * recent / (before - recent) if before > 1.3 * recent else 10
        return max(bound, max(factor, 0.5) * recent)
