"""The online half of the certificates. docs/method.md has the proofs.

A certificate turns the terms' weights ``theta`` and its own weights ``phi`` into the reduced
tensor and a matrix ``gap``, with tensor - gap ≤ A_h ≤ tensor. Points run along the last axis.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Protocol

import numpy as np

from rb_dolfinx.core.arrays import Array
from rb_dolfinx.kernel.bordered import BorderedSum, group_size

# Young's inequality splits (norm + error)² into (1 + t) norm² + (1 + 1/t) error².
YOUNG = 1e-3
# A wide gap is close to singular, and its own round-off must not close it in any direction.
GAP_ROUND_OFF = 1e-14
_RESIDUAL_STAGES = 4


class Bound(Protocol):
    """The online half of a certificate.

    Attributes:
        stored_as: The names of its arrays in a model file, which tell its kind.
        has_constant: Whether the gap is a square over the constant ``phi[0]``. If not, it is a
            difference of two energies.
    """

    stored_as: ClassVar[tuple[str, ...]]
    has_constant: ClassVar[bool]

    @property
    def counts(self) -> np.ndarray:
        """Its own size at each size of the corrector basis."""

    @classmethod
    def restored(
        cls, arrays: Sequence[Array], counts: np.ndarray, primal: BorderedSum, weights: int
    ) -> Bound:
        """The inverse of `arrays`. It raises ValueError unless they fit the problem."""

    @classmethod
    def joined(
        cls,
        parts: Sequence[Any],
        rows: Sequence[np.ndarray],
        columns: Sequence[np.ndarray],
        counts: np.ndarray,
    ) -> Bound:
        """The direct sum, given the places of each part's own basis and of its primal one."""

    def arrays(self) -> Sequence[Array]:
        """What a model file holds of it."""

    def leading(self, primal: BorderedSum, size: int) -> Bound:
        """The certificate of ``primal.leading(size)``."""

    def bracket(self, primal: BorderedSum, theta: Array, phi: Array) -> tuple[Array, Array]:
        """The tensor and the gap below it."""


@dataclass(frozen=True)
class FluxBound:
    """The complementary energy of a basis of equilibrated fluxes.

    Attributes:
        dual: The inverse coefficient on the fluxes, bordered by their means.
        counts: The number of fluxes that go with each size of the corrector basis.
    """

    stored_as: ClassVar[tuple[str, ...]] = ("dual_terms", "dual_slack")
    has_constant: ClassVar[bool] = False

    dual: BorderedSum
    counts: np.ndarray

    @classmethod
    def restored(
        cls, arrays: Sequence[Array], counts: np.ndarray, primal: BorderedSum, weights: int
    ) -> FluxBound:
        dual = BorderedSum(arrays[0], arrays[1], primal.border)
        if (weights, counts[-1]) != (len(dual.terms), dual.size):
            raise ValueError("the formulas and the fluxes do not match")
        return cls(dual, counts)

    @classmethod
    def joined(
        cls,
        parts: Sequence[Any],
        rows: Sequence[np.ndarray],
        columns: Sequence[np.ndarray],
        counts: np.ndarray,
    ) -> FluxBound:
        return cls(BorderedSum.joined([part.dual for part in parts], rows), counts)

    def arrays(self) -> Sequence[Array]:
        return self.dual.terms, self.dual.slack

    def leading(self, primal: BorderedSum, size: int) -> FluxBound:
        return FluxBound(self.dual.leading(int(self.counts[size])), self.counts[: size + 1])

    def bracket(self, primal: BorderedSum, theta: Array, phi: Array) -> tuple[Array, Array]:
        tensor = primal.schur(theta)
        gap = tensor + self.dual.schur(phi)
        diagonal(gap)[...] += primal.slack[:, primal.size :].T @ np.abs(theta)
        return tensor, gap


@dataclass(frozen=True)
class ResidualBound:
    """The dual norm of the residual, over a lower bound ``phi[0]`` of the coercivity constant.

    Attributes:
        residuals: Each term's action on each basis function and load, in coordinates where the
            dual norm is a sum of squares. Shape ``(sides, terms, rank, order)``; a second side
            holds the adjoint of a non-symmetric problem.
        errors: The dual norm of what those coordinates miss, of shape ``(sides, terms, order)``.
        counts: The rank that goes with each size of the corrector basis.
    """

    stored_as: ClassVar[tuple[str, ...]] = ("residuals", "residual_errors")
    has_constant: ClassVar[bool] = True

    residuals: Array
    errors: Array
    counts: np.ndarray

    @classmethod
    def restored(
        cls, arrays: Sequence[Array], counts: np.ndarray, primal: BorderedSum, weights: int
    ) -> ResidualBound:
        (residuals, errors), rows = arrays, (2 - primal.symmetric, len(primal.terms))
        expected = 1, (*rows, counts[-1], primal.order), (*rows, primal.order)
        if (weights, residuals.shape, errors.shape) != expected:
            raise ValueError("the formulas and the residuals do not match")
        return cls(residuals, errors, counts)

    @classmethod
    def joined(
        cls,
        parts: Sequence[Any],
        rows: Sequence[np.ndarray],
        columns: Sequence[np.ndarray],
        counts: np.ndarray,
    ) -> ResidualBound:
        shape, order = parts[0].residuals.shape[:2], 1 + max(map(max, columns))
        residuals, errors = np.zeros((*shape, counts[-1], order)), np.zeros((*shape, order))
        for part, own, primal in zip(parts, rows, columns, strict=True):
            residuals[:, :, own[: part.counts[-1], None], primal] = part.residuals
            errors[:, :, primal] += part.errors
        return cls(residuals, errors, counts)

    def arrays(self) -> Sequence[Array]:
        return self.residuals, self.errors

    def leading(self, primal: BorderedSum, size: int) -> ResidualBound:
        keep = primal.leading_indices(size)
        residuals = self.residuals[:, :, : self.counts[size]][..., keep]
        return ResidualBound(residuals, self.errors[..., keep], self.counts[: size + 1])

    def bracket(self, primal: BorderedSum, theta: Array, phi: Array) -> tuple[Array, Array]:
        """The tensor and the gap below it.

        Without symmetry the gap is diagonal, and |tensor - A_h|_ij ≤ √(gap_ii gap_jj).
        """
        tensor, gap, adjoint = self.both_gaps(primal, theta, phi)
        if not primal.symmetric:
            gap = np.maximum(gap, adjoint) * np.eye(primal.border)[:, :, None]
        return tensor, gap

    def both_gaps(
        self, primal: BorderedSum, theta: Array, phi: Array
    ) -> tuple[Array, Array, Array]:
        """The tensor, and the Gram matrices of the residuals and of the adjoint ones, over α."""
        tensor, x = primal.solve(theta)
        gap = adjoint = self._gap(0, primal, theta, phi[0], x)
        if not primal.symmetric:
            adjoint = self._gap(1, primal, theta, phi[0], primal.transposed().solve(theta)[1])
        return tensor, gap, adjoint

    def _gap(self, side: int, primal: BorderedSum, theta: Array, alpha: Array, x: Array) -> Array:
        order, border, points = x.shape
        weights = np.ascontiguousarray(theta.T)
        by_point = np.ascontiguousarray(x.transpose(2, 1, 0))
        gram = np.zeros((points, border, border))
        for first, block in self._stages[side]:
            group = group_size(block)
            flat = block.reshape(len(block), -1)
            for start in range(0, points, group):
                span = slice(start, start + group)
                operator = (weights[span] @ flat).reshape(-1, *block.shape[1:])
                residual = by_point[span, :, first:] @ operator
                gram[span] += residual @ residual.transpose(0, 2, 1)
        missed = order * (self.errors[side].T @ np.abs(theta)) ** 2
        weights = 2 * primal.allowance(theta) + (1 + 1 / YOUNG) * missed / alpha
        allowance = np.einsum("kib,kjb->ijb", x * weights[:, None], x)
        gap = (1 + YOUNG) * gram.transpose(1, 2, 0) / alpha + allowance
        diagonal(gap)[...] *= 1 + GAP_ROUND_OFF
        return gap

    @cached_property
    def _stages(self) -> list[list[tuple[int, Array]]]:
        """Row blocks without their leading zero columns: the arrays are block triangular."""
        sides = []
        for residuals in self.residuals:
            blocks = [b for b in np.array_split(residuals, _RESIDUAL_STAGES, axis=1) if b.size]
            firsts = [int(block.any(axis=(0, 1)).argmax()) for block in blocks]
            sides.append(
                [
                    (first, np.ascontiguousarray(block[:, :, first:].transpose(0, 2, 1)))
                    for first, block in zip(firsts, blocks, strict=True)
                ]
            )
        return sides


BOUNDS: tuple[type[Bound], ...] = (FluxBound, ResidualBound)


def diagonal(matrices: Array) -> Array:
    """A writable view of the diagonals, of shape ``(rows, points)``."""
    return np.einsum("iib->ib", matrices)
