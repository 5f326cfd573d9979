"""The reduced problem: formulas, kernel and certificate, applied chunk by chunk."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rb_dolfinx.online.certificates import FluxBound, ResidualBound, diagonal
from rb_dolfinx.online.errors import InputError, SolverError
from rb_dolfinx.online.formula import ZERO, Formula, differentiate
from rb_dolfinx.online.kernel import BorderedSum
from rb_dolfinx.online.parameters import Batch, describe_point
from rb_dolfinx.online.program import Array, Program


@dataclass(frozen=True)
class Guard:
    """A formula that must be positive, and what it means if it is not.

    A hypothesis that could not be proven over the whole range is checked at every point.
    """

    formula: Formula
    message: str


class Weights:
    """The values of some formulas at a batch of points, checked against guards."""

    def __init__(self, formulas: Sequence[Formula], guards: Sequence[Guard]) -> None:
        self._program = Program([*formulas, *(guard.formula for guard in guards)])
        self._count = len(formulas)
        self._messages = [guard.message for guard in guards]

    def chunks(self, batch: Batch, size: int = 1000) -> Iterator[tuple[slice, Array]]:
        """Spans of the batch, each with its weights of shape ``(formulas, points)``."""
        for span, values in batch.chunks(size):
            rows = self._program(values, (span.stop - span.start,))
            bad = ~np.isfinite(rows)
            bad[self._count :] |= rows[self._count :] <= 0
            if bad.any():
                row, column = np.argwhere(bad)[-1]
                guarded = row >= self._count
                fault = self._messages[row - self._count] if guarded else "A formula is not finite"
                index = span.start + int(column)
                raise InputError(f"{fault} at {describe_point(batch.point(index))}.")
            yield span, rows[: self._count]

    def at(self, point: dict[str, np.float64]) -> Array:
        """The weights at one point."""
        return next(self.chunks(Batch(point, ())))[1][:, 0]


@dataclass(frozen=True)
class ReducedProblem:
    """All that the online stage computes with.

    Attributes:
        theta: The weight of each affine term.
        primal: The terms on the corrector basis.
        phi: The certificate's own formulas.
        bound: The certificate.
        guards: Hypotheses to check at each point.
        interpolation_error: The relative error of the affine sum; the bracket is widened by it.
    """

    theta: Sequence[Formula]
    primal: BorderedSum
    phi: Sequence[Formula]
    bound: FluxBound | ResidualBound
    guards: Sequence[Guard] = ()
    interpolation_error: float = 0.0

    def leading(self, size: int) -> ReducedProblem:
        """The problem on the first ``size`` basis functions."""
        bound = self.bound.leading(self.primal, size)
        return replace(self, primal=self.primal.leading(size), bound=bound)

    def tensor(self, batch: Batch) -> Array:
        """The tensors, points first, thermal load included."""
        shape = (self.primal.border,) * 2
        return self._collect(
            batch, self._theta, shape, lambda w: self._scale * self.primal.schur(w)
        )

    def bracket(self, batch: Batch) -> tuple[Array, Array]:
        """The tensors and the gaps below them, points first."""
        both = self._collect(batch, self._both, (2, *(self.primal.border,) * 2), self._bracket)
        return both[..., 0, :, :], both[..., 1, :, :]

    def solutions(self, batch: Batch, *, adjoint: bool = False) -> Array:
        """The correctors' coordinates in the basis, of shape ``(..., size, loads)``."""
        primal = self.primal.transposed() if adjoint else self.primal
        shape = (primal.size, primal.border)
        return self._collect(batch, self._theta, shape, lambda w: primal.solve(w)[1][: primal.size])

    def gradient(self, batch: Batch) -> Array:
        """The derivatives along the batch's names, of shape ``(..., names, loads, loads)``."""
        names, terms, border = tuple(batch.values), len(self.theta), self.primal.border
        if names not in self._slopes:
            slopes = [differentiate(self.theta, name) for name in names]
            active = [[q for q, s in enumerate(row) if s is not ZERO] for row in slopes]
            formulas = [s for row in slopes for s in row if s is not ZERO]
            self._slopes[names] = Weights([*self.theta, *formulas], self.guards), active
        weights, active = self._slopes[names]

        def contract(rows: Array) -> Array:
            energies = self.primal.energies(rows[:terms])
            result = np.empty((len(names), *energies.shape[1:]))
            start = terms
            for derivative, used in zip(result, active, strict=True):
                slope = rows[start : start + len(used)]
                np.einsum("qb,qijb->ijb", slope, energies[used], out=derivative)
                start += len(used)
            return self._scale * result

        return self._collect(batch, weights, (len(names), border, border), contract)

    def _collect(
        self,
        batch: Batch,
        weights: Weights,
        shape: tuple[int, ...],
        compute: Callable[[Array], Array],
    ) -> Array:
        """Run ``compute`` on each chunk, and move the points to the front."""
        result = np.empty((batch.count, *shape))
        points_first = (len(shape), *range(len(shape)))
        for span, rows in weights.chunks(batch, self.primal.chunk):
            try:
                with np.errstate(all="ignore"):
                    part = compute(rows)
            except np.linalg.LinAlgError:
                part = np.full(1, np.nan)
            if not np.isfinite(part).all():
                raise SolverError(
                    f"The reduced problem is singular or indefinite at one of the points "
                    f"{span.start} to {span.stop - 1}. Check that the material is positive there."
                )
            result[span] = part.transpose(points_first)
        return result.reshape(*batch.shape, *shape)

    def _bracket(self, rows: Array) -> Array:
        terms = len(self.theta)
        tensor, gap = self.bound.bracket(self.primal, rows[:terms], rows[terms:])
        if self.interpolation_error and self.primal.symmetric:
            gap = gap + 2 * self.interpolation_error * tensor
        elif self.interpolation_error:
            diagonal(gap)[...] += self.interpolation_error * diagonal(tensor)
        return np.array([self._scale * tensor, gap])

    @property
    def _scale(self) -> float:
        """Lifts the tensor above the interpolation error, so that it stays an upper bound."""
        return 1 + self.interpolation_error * self.primal.symmetric

    @cached_property
    def _theta(self) -> Weights:
        return Weights(self.theta, self.guards)

    @cached_property
    def _both(self) -> Weights:
        return Weights([*self.theta, *self.phi], self.guards)

    @cached_property
    def _slopes(self) -> dict[tuple[str, ...], tuple[Weights, list[list[int]]]]:
        return {}
