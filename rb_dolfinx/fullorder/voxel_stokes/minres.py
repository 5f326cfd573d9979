"""Preconditioned MINRES (Paige and Saunders, 1975), for all loads at once."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.linalg

from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.errors import SolverError
from rb_dolfinx.fullorder.voxel_stokes.preconditioner import Preconditioner
from rb_dolfinx.fullorder.voxel_stokes.staggered import StokesOperator

# Single precision reduces a residual's norm by about this much.
_REACH = 1e-5
# Smaller eigenvalues are those of constant pressures, which round-off lets in.
_NULL = 1e-4


class Spectrum:
    """What the Lanczos steps have shown of the eigenvalues of P⁻¹ M, in each lane."""

    def __init__(self, width: int) -> None:
        self._least, self._columns = np.ones(width), list[Array]()

    def restart(self) -> None:
        """Begin another tridiagonal matrix, and remember what the last one showed."""
        self.least()
        self._columns.clear()

    def extend(self, diagonal: Array, below: Array) -> None:
        """Take in a column, which is zero in the lanes that have finished."""
        self._columns.append(np.array([diagonal, below]))

    def least(self) -> Array:
        """The least modulus, from above: the least singular value of the tridiagonal matrix."""
        for lane, columns in enumerate(np.transpose(self._columns) if self._columns else ()):
            diagonal, below = columns[:, columns.any(axis=0)]
            if len(diagonal):
                above = np.r_[0, below[:-1]]
                gram = [  # the lower bands of its normal matrix
                    above**2 + diagonal**2 + below**2,
                    below * (diagonal + np.roll(diagonal, -1)),
                    below * np.roll(below, -1),
                ][: len(diagonal)]
                square = scipy.linalg.eigvals_banded(gram, True, select="i", select_range=(0, 0))
                self._least[lane] = np.sqrt(square[0].clip(_NULL**2, self._least[lane] ** 2))
        return self._least


def minres(
    operator: StokesOperator,
    preconditioner: Preconditioner,
    spectrum: Spectrum,
    load: np.ndarray,
    x: np.ndarray,
) -> Iterator[Array]:
    """Add to ``x`` the solution for a load, which is overwritten. Collective.

    Yields:
        Each lane's r · P⁻¹ r before each iteration, or zero once its precision is used up.
    """
    lanes = operator.lanes
    advance = lanes.function("lanes.c", "advance")
    spectrum.restart()
    basis = load
    old_basis, fresh, next_fresh, direction, old_direction = (lanes.zeros(len(x)) for _ in range(5))

    def precondition(vector: np.ndarray, image: np.ndarray) -> Array:
        preconditioner.apply(vector, image)
        return np.sqrt(np.abs(lanes.dot(vector, image)))

    norm = residual = precondition(basis, fresh)
    floor, old_scale = _REACH * norm, np.zeros(lanes.width)
    sine, old_sine, cosine, old_cosine = np.outer([0, 0, 1, 1], np.ones(lanes.width))
    while True:
        residual = np.where(np.abs(residual) <= floor, 0, residual)
        yield residual**2

        # The Lanczos step. A lane that has finished is zero from here on.
        scale = _reciprocal(norm) * (residual != 0)
        diagonal = scale * operator.apply(scale, fresh, -norm * old_scale, old_basis)
        lanes.combine(1, old_basis, -diagonal * scale, basis)
        basis, old_basis = old_basis, basis
        next_norm = precondition(basis, next_fresh)
        if not np.isfinite(next_norm).all():
            raise SolverError("The flow in the voxels is not finite. Check the cell's `size`.")
        spectrum.extend(diagonal, next_norm * (residual != 0))

        # The new column of the tridiagonal matrix, after the last two rotations and its own.
        pivot = cosine * diagonal - old_cosine * sine * norm
        above, far_above = sine * diagonal + old_cosine * cosine * norm, old_sine * norm
        inverse = _reciprocal(np.hypot(pivot, next_norm)) * (residual != 0)
        old_cosine, old_sine, cosine, sine = cosine, sine, pivot * inverse, next_norm * inverse
        factors = lanes.factors(*inverse * np.array([scale, -above, -far_above]), cosine * residual)
        advance(len(x), factors, fresh, direction, old_direction, x)
        direction, old_direction, fresh, next_fresh = old_direction, direction, next_fresh, fresh
        residual, norm, old_scale = -sine * residual, next_norm, scale


def _reciprocal(values: Array) -> Array:
    return np.divide(1, values, out=np.zeros_like(values), where=values != 0)
