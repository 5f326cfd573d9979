"""The batched kernel: Schur complements of an affine sum of small matrices.

Every array here has the batch of points on its last axis.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from rb_dolfinx.core.arrays import Array

# Elimination across the points beats one LAPACK call per point for many small matrices.
_MIN_POINTS_ACROSS = 200
_MAX_SIZE_ACROSS = 54
# OpenBLAS starts threads above this many multiplications, and they stall on a busy machine.
_SERIAL_PRODUCT = 500_000


class BorderedSum:
    """The matrix Σ θ_q [[K_q, F_q], [G_q, M_q]] + Σ |θ_q| diag(slack_q).

    The diagonal slack outweighs the round-off in the terms and in the elimination, which
    keeps the computed Schur complement M - G K⁻¹ F on the safe side of the true one.

    Args:
        terms: Shape ``(terms, size + border, size + border)``, basis functions first.
        slack: Shape ``(terms, size + border)``.
        border: The number of loads.
        symmetric: Whether every term is symmetric. K must then be positive definite.
    """

    def __init__(self, terms: Array, slack: Array, border: int, symmetric: bool = True) -> None:
        self.terms, self.slack = np.ascontiguousarray(terms), slack
        self.border, self.symmetric = border, symmetric
        self.order = terms.shape[1]
        self.size = self.order - border
        if terms.shape != (*slack.shape, self.order) or self.size < 0:
            raise ValueError("the reduced matrices have inconsistent shapes")

    @cached_property
    def chunk(self) -> int:
        """How many points to take at once: enough to hide Python's overhead, few for the cache."""
        return int(np.clip(1_000_000 // self.order**2, 1000, 8000))

    def leading(self, size: int) -> BorderedSum:
        """The same sum on the first ``size`` basis functions."""
        keep = self.leading_indices(size)
        terms = self.terms[:, keep[:, None], keep]
        return BorderedSum(terms, self.slack[:, keep], self.border, self.symmetric)

    @staticmethod
    def joined(parts: Sequence[BorderedSum], places: Sequence[np.ndarray]) -> BorderedSum:
        """The sum in which each part takes the given rows and columns. They may share loads."""
        count, order = len(parts[0].terms), 1 + max(map(max, places))
        terms, slack = np.zeros((count, order, order)), np.zeros((count, order))
        for part, rows in zip(parts, places, strict=True):
            terms[:, rows[:, None], rows] += part.terms
            slack[:, rows] += part.slack
        border = int(order) - sum(part.size for part in parts)
        return BorderedSum(terms, slack, border, parts[0].symmetric)

    def grown(self, column: Array, row: Array, slack: Array) -> BorderedSum:
        """The sum with one more basis function, from each term's new entries and slack."""
        terms = np.insert(np.insert(self.terms, self.size, 0.0, axis=1), self.size, 0.0, axis=2)
        terms[:, :, self.size], terms[:, self.size] = column, row
        slacks = np.insert(self.slack, self.size, slack, axis=1)
        return BorderedSum(terms, slacks, self.border, self.symmetric)

    def leading_indices(self, size: int) -> np.ndarray:
        """The rows of the first ``size`` basis functions and of the border."""
        return np.r_[:size, self.size : self.order]

    def transposed(self) -> BorderedSum:
        """The adjoint problem."""
        return BorderedSum(self.terms.transpose(0, 2, 1), self.slack, self.border, self.symmetric)

    def allowance(self, theta: Array) -> Array:
        """The diagonal slack, of shape ``(order, points)``."""
        return self.slack.T @ np.abs(theta)

    def schur(self, theta: Array) -> Array:
        """The Schur complement, of shape ``(border, border, points)``."""
        if self._across(theta):
            return self._corner(self._eliminate(theta))
        if not self.symmetric:
            return self.solve(theta)[0]
        n, parts = self.size, []
        for matrix in self._matrices(theta):
            corner = matrix[:, n:, n:].copy()
            # A huge corner lets Cholesky finish whatever the sign of the Schur complement.
            matrix[:, n:, n:] = self._huge_corner
            below = np.linalg.cholesky(matrix)[:, n:, :n]
            parts.append(corner - below @ below.transpose(0, 2, 1))
        return _batch_last(parts)

    def solve(self, theta: Array) -> tuple[Array, Array]:
        """The Schur complement, and the solutions [-K⁻¹F; I] of shape (order, border, points)."""
        n = self.size
        x = np.empty((self.order, self.border, theta.shape[1]))
        x[n:] = np.eye(self.border)[:, :, None]
        if self._across(theta):
            factor = self._eliminate(theta)
            for j in range(n - 1, -1, -1):
                np.einsum("kb,kmb->mb", factor[j, j + 1 :], x[j + 1 :], out=x[j])
                x[j] *= -1 / factor[j, j]
            return self._corner(factor), x
        corners, solutions = [], []
        for matrix in self._matrices(theta):
            solution = -np.linalg.solve(matrix[:, :n, :n], matrix[:, :n, n:])
            corner = matrix[:, n:, n:] + matrix[:, n:, :n] @ solution
            corners.append((corner + corner.transpose(0, 2, 1)) / 2 if self.symmetric else corner)
            solutions.append(solution)
        x[:n] = _batch_last(solutions)
        return _batch_last(corners), x

    def products(self, z: Array, x: Array) -> Array:
        """zᵀ term x for each term: with the solutions of both sides, ∂ schur / ∂θ_q."""
        result = np.empty((len(self.terms), x.shape[1], *x.shape[1:]))
        flat, image = x.reshape(self.order, -1), np.empty_like(x)
        for term, energy in zip(self.terms, result, strict=True):
            np.matmul(term, flat, out=image.reshape(flat.shape))
            for i in range(len(energy)):
                first = i if z is x else 0
                np.einsum("kb,kjb->jb", z[:, i], image[:, first:], out=energy[i, first:])
                energy[i, :first] = energy[:first, i]
        return result

    def _across(self, theta: Array) -> bool:
        return (
            self.symmetric
            and self.size <= _MAX_SIZE_ACROSS
            and theta.shape[1] >= _MIN_POINTS_ACROSS
        )

    def _matrices(self, theta: Array) -> Iterator[Array]:
        """The assembled matrices, points first, in groups that fit the cache."""
        flat = self.terms.reshape(len(self.terms), -1)
        group = group_size(self.terms)
        for start in range(0, theta.shape[1], group):
            part = np.ascontiguousarray(theta[:, start : start + group].T)
            matrix = part @ flat
            matrix[:, :: self.order + 1] += np.abs(part) @ self.slack
            yield matrix.reshape(-1, self.order, self.order)

    def _eliminate(self, theta: Array) -> Array:
        """Left-looking Cholesky across the points; ``factor[j, i]`` is L_ij, for i ≥ j.

        A column is assembled just before it is used, so it is still in cache. The columns of
        the border are left unscaled: they hold the Schur complement.
        """
        factor = np.empty((self.order, self.order, theta.shape[1]))
        update = np.empty_like(factor[0])
        allowance = self.allowance(theta)
        for j, terms in enumerate(self._columns):
            column, done = factor[j, j:], factor[: min(j, self.size)]
            np.matmul(terms, theta, out=column)
            column[0] += allowance[j]
            if len(done):
                column -= np.einsum(
                    "kib,kb->ib", done[:, j:], done[:, j], out=update[: len(column)]
                )
            if j < self.size:
                column *= 1 / np.sqrt(column[0])
        return factor

    def _corner(self, factor: Array) -> Array:
        corner = factor[self.size :, self.size :]
        for j in range(1, self.border):
            corner[j, :j] = corner[:j, j]
        return corner.copy()

    @cached_property
    def _columns(self) -> list[Array]:
        return [np.ascontiguousarray(self.terms[:, j:, j].T) for j in range(self.order)]

    @cached_property
    def _huge_corner(self) -> Array:
        return 1e300 * np.eye(self.border)


def group_size(terms: Array) -> int:
    """For how many points to sum the terms at once: within the cache, and on one thread."""
    serial = _SERIAL_PRODUCT // max(terms.size, 1)
    return serial if serial >= 4 else 16  # terms this large must be read as seldom as we can


def _batch_last(parts: list[Array]) -> Array:
    return (parts[0] if len(parts) == 1 else np.concatenate(parts)).transpose(1, 2, 0)
