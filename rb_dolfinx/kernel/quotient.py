"""The tensor of an oversampled cell: its inner mean flux over its inner mean gradient.

Both means are blocks of the energies of 3 d loads: the d gradients, then d loads whose work is the
inner mean flux, and d whose work is the inner mean gradient. docs/method.md has the proof of the
bound. Here the points run along the first axes.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from rb_dolfinx.core.arrays import Array
from rb_dolfinx.kernel.ordering import TINY


class Quotient:
    """The tensor that the energies of the 3 d loads give.

    Attributes:
        inverse: The inverse of the inner mean gradient.
    """

    def __init__(self, energies: Array) -> None:
        self._dim = dim = energies.shape[-1] // 3
        self.inverse = np.linalg.inv(energies[..., 2 * dim :, :dim])
        self.tensor = energies[..., dim : 2 * dim, :dim] @ self.inverse

    @cached_property
    def duals(self) -> Array:
        """The `dual_loads` of the tensor."""
        return dual_loads(self.tensor)

    def error_factors(self, gap: Array) -> list[tuple[Array, Array]]:
        """Three pairs of rows R and a gap M, whose energies R M Rᵀ bound the tensor's error.

        With F and G the two means, that error is (δF - T δG) G⁻¹ (I + δG G⁻¹)⁻¹. By Cauchy and
        Schwarz the first two energies bound (δF - T δG) G⁻¹, and the last two δG G⁻¹.
        """
        dim = self._dim
        return [
            (self.duals, gap),
            (self.inverse.swapaxes(-1, -2), gap[..., :dim, :dim]),
            (np.eye(dim), gap[..., 2 * dim :, 2 * dim :]),
        ]

    def errors(self, gap: Array) -> tuple[Array, Array, Array]:
        """a, b and κ of the bound a_i b_j / (1 - κ) on the error of entry (i, j)."""
        *sides, (_, means) = self.error_factors(gap)
        rows, columns = (np.sqrt(row_energies(*pair)) for pair in sides)
        gradients = np.sqrt(np.abs(means.diagonal(0, -2, -1)))
        return rows, columns, (columns * gradients).sum(axis=-1, keepdims=True)

    def gap(self, gap: Array) -> Array:
        """A diagonal D with |error_ij| ≤ √(D_ii D_jj); infinite where no bound is known."""
        rows, columns, feedback = self.errors(gap)
        scales = np.sqrt(np.abs(self.tensor.diagonal(0, -2, -1)) + TINY)
        a, b = ((part / scales).max(axis=-1, keepdims=True) + TINY for part in (rows, columns))
        widths = np.maximum(rows / a * rows * b, columns / b * columns * a)
        widths = np.divide(widths, 1 - feedback, np.full(widths.shape, np.inf), where=feedback < 1)
        return np.where(np.eye(self._dim, dtype=bool), widths[..., None], 0.0)


def dual_loads(tensor: Array) -> Array:
    """As rows, the combinations of the loads whose work is: flux - tensor × gradient."""
    dim = tensor.shape[-1]
    rows = np.zeros((*tensor.shape[:-1], 3 * dim))
    rows[..., dim : 2 * dim] = np.eye(dim)
    rows[..., 2 * dim :] = -tensor
    return rows


def row_energies(rows: Array, matrix: Array) -> Array:
    """v · M v for each row v, which is negative by round-off only."""
    return np.abs(np.einsum("...ij,...ij->...i", rows @ matrix, rows))


def gradient_energies(energies: Array) -> Array:
    """⟨∇u · A ∇u⟩ for the responses to the loads, to which the interpolation's error is relative.

    The last d loads are fluxes. Their responses are orthogonal to the others, and their energies
    have no mean part, which leaves minus that of the response.
    """
    fluxes = 3 * np.arange(energies.shape[-1]) >= 2 * energies.shape[-1]
    signs = np.outer(~fluxes, ~fluxes) - 1.0 * np.outer(fluxes, fluxes)
    return signs * (energies + energies.swapaxes(-1, -2)) / 2


def unit_gradient_mixing(inverse: Array, correctors: Array) -> Array:
    """The correctors of a unit inner mean gradient, in a basis that begins with the y_k.

    Args:
        inverse: The inverse of the inner mean gradient.
        correctors: The coordinates of the whole cell's correctors, a column for each load.
    """
    return np.concatenate([inverse - np.eye(inverse.shape[-1]), correctors @ inverse], axis=-2)
