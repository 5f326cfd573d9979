"""The reduced problem: formulas, kernel and certificate, applied chunk by chunk."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rb_dolfinx.online.certificates import FluxBound, ResidualBound, diagonal
from rb_dolfinx.online.derivatives import differentiate, differentiate_by_orders, inward
from rb_dolfinx.online.errors import InputError, SolverError
from rb_dolfinx.online.formula import ONE, ZERO, Formula
from rb_dolfinx.online.kernel import BorderedSum
from rb_dolfinx.online.ordering import crossing_error, first_crossing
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
            if self._messages:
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


class Slopes:
    """The one-sided derivatives of some formulas along each parameter.

    Attributes:
        active: For each name, the formulas that depend on it. Their slopes follow each other.
    """

    def __init__(self, formulas: Sequence[Formula], sides: Mapping[str, Formula]) -> None:
        self._formulas, self._sides = formulas, sides
        rows = [differentiate(formulas, name, side) for name, side in sides.items()]
        self.active = [[q for q, s in enumerate(row) if s is not ZERO] for row in rows]
        self._names = [name for name, used in zip(sides, self.active, strict=True) for _ in used]
        self._chain_rule = Program(s for row in rows for s in row if s is not ZERO)

    def at(self, batch: Batch, span: slice) -> Array:
        """The slopes on a span of the batch, of shape ``(active formulas, points)``."""
        values, shape = batch.take(span), (span.stop - span.start,)
        rows = self._chain_rule(values, shape)
        if np.isfinite(rows).all():
            return rows
        rows = np.where(np.isfinite(rows), rows, self._by_orders(values, shape))
        for row, column in np.argwhere(~np.isfinite(rows))[:1]:
            raise InputError(
                f"The derivative of a formula along {self._names[row]!r} is infinite or cannot be "
                f"determined at {describe_point(batch.point(span.start + int(column)))}."
            )
        return rows

    @cached_property
    def _by_orders(self) -> Program:
        return Program(
            slope
            for (name, side), used in zip(self._sides.items(), self.active, strict=True)
            for slope in differentiate_by_orders([self._formulas[q] for q in used], name, side)
        )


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
            batch, self._theta, shape, lambda w, _: self._scale * self.primal.schur(w)
        )

    def bracket(self, batch: Batch) -> tuple[Array, Array]:
        """The tensors and the gaps below them, points first.

        Raises:
            CertificateError: The lower end lies above the tensor.
        """

        def checked(rows: Array, span: slice) -> Array:
            both = self._bracket(rows)
            index = first_crossing(both[0], both[1])
            if index is not None and np.isfinite(both).all():
                point = describe_point(batch.point(span.start + index))
                raise crossing_error(point and f" at {point}")
            return both

        both = self._collect(batch, self._both, (2, *(self.primal.border,) * 2), checked)
        return both[..., 0, :, :], both[..., 1, :, :]

    def solutions(self, batch: Batch, *, adjoint: bool = False) -> Array:
        """The correctors' coordinates in the basis, of shape ``(..., size, loads)``."""
        primal = self.primal.transposed() if adjoint else self.primal
        shape = (primal.size, primal.border)
        return self._collect(
            batch, self._theta, shape, lambda w, _: primal.solve(w)[1][: primal.size]
        )

    def gradient(self, batch: Batch) -> Array:
        """The derivatives along the batch's names, of shape ``(..., names, loads, loads)``.

        They are taken from the right, but from the left at the upper end of a range.
        """
        names, border = tuple(batch.values), self.primal.border
        key = (names, *batch.upper_ends.items())
        if key not in self._slopes:
            ends = batch.upper_ends
            sides = {name: inward(name, ends[name]) if name in ends else ONE for name in names}
            self._slopes[key] = Slopes(self.theta, sides)
        slopes = self._slopes[key]

        def contract(theta: Array, span: slice) -> Array:
            rows, energies = slopes.at(batch, span), self.primal.energies(theta)
            result = np.empty((len(names), *energies.shape[1:]))
            start = 0
            for derivative, used in zip(result, slopes.active, strict=True):
                slope = rows[start : start + len(used)]
                np.einsum("qb,qijb->ijb", slope, energies[used], out=derivative)
                start += len(used)
            return self._scale * result

        return self._collect(batch, self._theta, (len(names), border, border), contract)

    def _collect(
        self,
        batch: Batch,
        weights: Weights,
        shape: tuple[int, ...],
        compute: Callable[[Array, slice], Array],
    ) -> Array:
        """Run ``compute`` on each chunk's weights and span, and move the points to the front."""
        result = np.empty((batch.count, *shape))
        points_first = (len(shape), *range(len(shape)))
        for span, rows in weights.chunks(batch, self.primal.chunk):
            try:
                with np.errstate(all="ignore"):
                    part = compute(rows, span)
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
        return np.array([self._scale * tensor if self.interpolation_error else tensor, gap])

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
    def _slopes(self) -> dict[tuple[object, ...], Slopes]:
        return {}
