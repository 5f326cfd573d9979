"""Preconditioned MINRES (Paige and Saunders, 1975), for all loads at once."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from rb_dolfinx.core.arrays import Array
from rb_dolfinx.fullorder.voxel_stokes.preconditioner import Preconditioner
from rb_dolfinx.fullorder.voxel_stokes.staggered import StokesOperator

# Single precision reduces a residual's norm by about this much.
_REACH = 1e-5


def minres(
    operator: StokesOperator, preconditioner: Preconditioner, load: np.ndarray, x: np.ndarray
) -> Iterator[Array]:
    """Add to ``x`` the solution for a load, which is overwritten. Collective.

    Yields:
        Each lane's r · P⁻¹ r before each iteration, or zero once its precision is used up.
    """
    lanes = operator.lanes
    advance = lanes.function("lanes.c", "advance")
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
