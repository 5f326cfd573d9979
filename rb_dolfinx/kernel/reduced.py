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
from rb_dolfinx.kernel.bounds import Bound, diagonal
from rb_dolfinx.kernel.ordering import crossing_error, first_crossing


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
    bound: Bound
    guards: Sequence[Guard] = ()
    interpolation_error: float = 0.0

    @property
    def scale(self) -> float:
        """Lifts the tensor above the interpolation error, so that it stays an upper bound."""
        return 1 + self.interpolation_error * self.primal.symmetric

    def leading(self, size: int) -> ReducedProblem:
        """The problem on the first ``size`` basis functions."""
        bound = self.bound.leading(self.primal, size)
        return replace(self, primal=self.primal.leading(size), bound=bound)

    def widened(self, factor: float) -> ReducedProblem:
        """The problem whose bound has its constant divided by a factor."""
        return replace(self, phi=[self.phi[0] / factor])

    def tensor(self, batch: Batch) -> Array:
        """The tensors, points first, thermal load included."""
        shape = (self.primal.border,) * 2
        return self._collect(
            batch, self._theta, shape, lambda w, _: self.scale * self.primal.schur(w)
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
            self._slopes[key] = Slopes(self.theta, inward_sides(names, batch.upper_ends))
        slopes = self._slopes[key]

        def contract(theta: Array, span: slice) -> Array:
            rows, energies = slopes.at(batch, span), self.primal.energies(theta)
            result = np.empty((len(names), *energies.shape[1:]))
            start = 0
            for derivative, used in zip(result, slopes.active, strict=True):
                slope = rows[start : start + len(used)]
                np.einsum("qb,qijb->ijb", slope, energies[used], out=derivative)
                start += len(used)
            return self.scale * result

        return self._collect(batch, self._theta, (len(names), border, border), contract)

    def __getstate__(self) -> dict[str, object]:
        # What is cached is made again where it is needed: it may hold addresses in this process.
        return {field.name: getattr(self, field.name) for field in fields(self)}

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
        return np.array([self.scale * tensor if self.interpolation_error else tensor, gap])

    @cached_property
    def _theta(self) -> Weights:
        return Weights(self.theta, self.guards)

    @cached_property
    def _both(self) -> Weights:
        return Weights([*self.theta, *self.phi], self.guards)

    @cached_property
    def _slopes(self) -> dict[tuple[object, ...], Slopes]:
        return {}
