"""The reduced problem: formulas, kernel and certificate, applied chunk by chunk."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.errors import SolverError
from rb_dolfinx.core.parameters import Batch, describe_point
from rb_dolfinx.formulas.derivatives import inward_sides
from rb_dolfinx.formulas.formula import Formula
from rb_dolfinx.formulas.weights import Guard, Slopes, Weights
from rb_dolfinx.kernel.bordered import BorderedSum
from rb_dolfinx.kernel.bounds import Bound, ResidualBound, diagonal
from rb_dolfinx.kernel.ordering import crossing_error, first_crossing
from rb_dolfinx.kernel.quotient import Quotient, gradient_energies, unit_gradient_mixing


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
        oversampled: Whether the tensor is the `Quotient` of the loads' energies.
    """

    theta: Sequence[Formula]
    primal: BorderedSum
    phi: Sequence[Formula]
    bound: Bound
    guards: Sequence[Guard] = ()
    interpolation_error: float = 0.0
    oversampled: bool = False

    @property
    def symmetric(self) -> bool:
        """Whether the tensor is symmetric, and so has a lower end."""
        return self.primal.symmetric and not self.oversampled

    @property
    def rows(self) -> int:
        """The order of the tensor, thermal load included."""
        return self.primal.border // 3 if self.oversampled else self.primal.border

    @property
    def field_count(self) -> int:
        """The number of fields that the `solutions` combine."""
        return self.primal.size + self.oversampled * self.rows

    @property
    def scale(self) -> float:
        """Lifts the tensor above the interpolation error, so that it stays an upper bound."""
        return 1 + self.interpolation_error * self.symmetric

    def leading(self, size: int) -> ReducedProblem:
        """The problem on the first ``size`` basis functions."""
        bound = self.bound.leading(self.primal, size)
        return replace(self, primal=self.primal.leading(size), bound=bound)

    def widened(self, factor: float) -> ReducedProblem:
        """The problem whose bound has its constant divided by a factor."""
        return replace(self, phi=[self.phi[0] / factor])

    def tensor(self, batch: Batch) -> Array:
        """The tensors, points first, thermal load included."""

        def compute(theta: Array, _: slice) -> Array:
            energies = self.primal.schur(theta)
            if self.oversampled:
                return _points_last(Quotient(_points_first(energies)).tensor)
            return self.scale * energies

        return self._collect(batch, self._theta, (self.rows,) * 2, compute)

    def bracket(self, batch: Batch) -> tuple[Array, Array]:
        """The tensors and the gaps below them, points first.

        Raises:
            CertificateError: The lower end lies above the tensor.
        """
        return self._brackets(batch, self.rows, _quotient_bracket if self.oversampled else None)

    def load_bracket(self, batch: Batch) -> tuple[Array, Array]:
        """The `bracket` of the loads' energies, before any quotient is taken."""
        return self._brackets(batch, self.primal.border, None)

    def solutions(self, batch: Batch, *, adjoint: bool = False) -> Array:
        """The correctors' coordinates in the fields, of shape ``(..., field_count, rows)``."""
        primal = self.primal.transposed() if adjoint else self.primal

        def compute(theta: Array, _: slice) -> Array:
            energies, x = primal.solve(theta)
            x = x[: primal.size, : self.rows]
            if self.oversampled:
                inverse = Quotient(_points_first(energies)).inverse
                return _points_last(unit_gradient_mixing(inverse, _points_first(x)))
            return x

        return self._collect(batch, self._theta, (self.field_count, self.rows), compute)

    def gradient(self, batch: Batch) -> Array:
        """The derivatives along the batch's names, of shape ``(..., names, loads, loads)``.

        They are taken from the right, but from the left at the upper end of a range.
        """
        names = tuple(batch.values)
        key = (names, *batch.upper_ends.items())
        if key not in self._slopes:
            self._slopes[key] = Slopes(self.theta, inward_sides(names, batch.upper_ends))
        slopes = self._slopes[key]

        def contract(theta: Array, span: slice) -> Array:
            rows, energies = slopes.at(batch, span), self._term_slopes(theta)
            result = np.empty((len(names), *energies.shape[1:]))
            start = 0
            for derivative, used in zip(result, slopes.active, strict=True):
                slope = rows[start : start + len(used)]
                np.einsum("qb,qijb->ijb", slope, energies[used], out=derivative)
                start += len(used)
            return self.scale * result

        return self._collect(batch, self._theta, (len(names), self.rows, self.rows), contract)

    def __getstate__(self) -> dict[str, object]:
        # What is cached is made again where it is needed: it may hold addresses in this process.
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def _term_slopes(self, theta: Array) -> Array:
        """∂ tensor / ∂θ_q, of shape ``(terms, rows, rows, points)``."""
        energies, x = self.primal.solve(theta)
        z = x if self.primal.symmetric else self.primal.transposed().solve(theta)[1]
        if self.oversampled:
            quotient = Quotient(_points_first(energies))
            z = np.einsum("klb,bil->kib", z, quotient.duals, order="C")
            x = np.einsum("klb,blj->kjb", x[:, : self.rows], quotient.inverse, order="C")
        return self.primal.products(z, x)

    def _brackets(
        self, batch: Batch, rows: int, finish: Callable[[Array], Array] | None
    ) -> tuple[Array, Array]:
        def checked(weights: Array, span: slice) -> Array:
            both = self._bracket(weights)
            index = first_crossing(both[0], both[1])
            if index is not None and np.isfinite(both).all():
                point = describe_point(batch.point(span.start + index))
                raise crossing_error(point and f" at {point}")
            return both

        both = self._collect(batch, self._both, (2, rows, rows), checked, finish)
        return both[..., 0, :, :], both[..., 1, :, :]

    def _collect(
        self,
        batch: Batch,
        weights: Weights,
        shape: tuple[int, ...],
        compute: Callable[[Array, slice], Array],
        finish: Callable[[Array], Array] | None = None,
    ) -> Array:
        """Run ``compute`` on each chunk's weights and span, and move the points to the front.

        What it gives must be finite. ``finish`` comes after that check.
        """
        result = np.empty((batch.count, *shape))
        for span, rows in weights.chunks(batch, self.primal.chunk):
            try:
                with np.errstate(all="ignore"):
                    part = _points_first(compute(rows, span))
                    sound = bool(np.isfinite(part).all())
                    result[span] = finish(part) if finish else part
            except np.linalg.LinAlgError:
                sound = False
            if not sound:
                raise SolverError(
                    f"The reduced problem is singular or indefinite at one of the points "
                    f"{span.start} to {span.stop - 1}. Check that the material is positive there."
                )
        return result.reshape(*batch.shape, *shape)

    def _bracket(self, rows: Array) -> Array:
        terms = len(self.theta)
        if self.oversampled:
            return self._oversampled_bracket(rows[:terms], rows[terms:])
        tensor, gap = self.bound.bracket(self.primal, rows[:terms], rows[terms:])
        if self.interpolation_error and self.primal.symmetric:
            gap = gap + 2 * self.interpolation_error * tensor
        elif self.interpolation_error:
            diagonal(gap)[...] += self.interpolation_error * diagonal(tensor)
        return np.array([self.scale * tensor if self.interpolation_error else tensor, gap])

    def _oversampled_bracket(self, theta: Array, phi: Array) -> Array:
        """Without symmetry, the gradients load the problem and the other loads its adjoint."""
        if self.primal.symmetric:
            energies, gap = self.bound.bracket(self.primal, theta, phi)
        else:
            assert isinstance(self.bound, ResidualBound)
            energies, own, gap = self.bound.both_gaps(self.primal, theta, phi)
            gap[: self.rows] = gap[:, : self.rows] = 0
            gap[: self.rows, : self.rows] = own[: self.rows, : self.rows]
        sizes = _points_last(gradient_energies(_points_first(energies)))
        return np.array([energies, gap + 2 * self.interpolation_error * sizes])

    @cached_property
    def _theta(self) -> Weights:
        return Weights(self.theta, self.guards)

    @cached_property
    def _both(self) -> Weights:
        return Weights([*self.theta, *self.phi], self.guards)

    @cached_property
    def _slopes(self) -> dict[tuple[object, ...], Slopes]:
        return {}


def _quotient_bracket(both: Array) -> Array:
    quotient = Quotient(both[:, 0])
    return np.stack([quotient.tensor, quotient.gap(both[:, 1])], axis=1)


def _points_first(array: Array) -> Array:
    return array.transpose(-1, *range(array.ndim - 1))


def _points_last(array: Array) -> Array:
    return array.transpose(*range(1, array.ndim), 0)
