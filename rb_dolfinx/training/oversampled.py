"""The reduction of an oversampled cell, whose tensor is a quotient of linear outputs.

The greedy sees 3 d loads: the gradients, the rows of `Quotient.duals`, and the loads whose work is
the inner mean gradient. The bound is the product of the errors of the first two kinds. The third
enters at the next order only, and so takes few snapshots.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rb_dolfinx.core.arrays import Array, Values
from rb_dolfinx.core.parameters import Batch
from rb_dolfinx.core.sampling import Sampler
from rb_dolfinx.fullorder.discretization import Record
from rb_dolfinx.fullorder.mesh.inner_loads import WithInnerLoads
from rb_dolfinx.fullorder.mesh.inner_part import inner_fields, inner_tensor
from rb_dolfinx.kernel.bordered import BorderedSum
from rb_dolfinx.kernel.bounds import FluxBound
from rb_dolfinx.kernel.calibration import validated_widening, validation_points
from rb_dolfinx.kernel.quotient import Quotient, gradient_energies, row_energies
from rb_dolfinx.kernel.reduced import ReducedProblem
from rb_dolfinx.online.fields import LazyFields
from rb_dolfinx.online.result import relative_widths
from rb_dolfinx.runtime.logs import stage
from rb_dolfinx.training.joint import JointReduction, merged
from rb_dolfinx.training.reduction import Reduction

# Up to this κ, the error of the inner mean gradient hardly widens the bound.
_HARMLESS_FEEDBACK = 0.3


class OversampledReduction(JointReduction):
    """The reductions of discretizations `WithInnerLoads`."""

    parts: Sequence[Reduction]

    def __init__(self, parts: Sequence[Reduction]) -> None:
        super().__init__(parts)
        self._dim, self._factor = self.coefficient.domain.dim, 1.0
        self._truth: tuple[Batch, Array] | None = None
        self._corner = self._complementary_corner()

    def prepare(self, mu: Values, load: int, width: float | None, room: int) -> Record:
        mix, records = np.eye(self.load_count)[load], []
        if self._dim <= load < 2 * self._dim:
            primal = self.reduced().primal
            energies = primal.solve(self.full.terms.affine.weights(mu)[:, None])[0][..., 0]
            mix = Quotient(energies).duals[load - self._dim]
        sides = [int(load >= self._dim and not self.coefficient.symmetric)]
        for index in self.classes_of(load):
            own = mix[[*self.loads[index]]]
            records.append((index, self.parts[index].prepare_mix(mu, own, sides, width, room)))
            room -= len(records[-1][1]["correctors"])
        return merged(records)

    def reduced(self) -> ReducedProblem:
        """The energy of the loads f, ⟨χ f · A⁻¹ χ f⟩, is taken off both ends of the bracket."""
        whole, last = super().reduced(), slice(-self._dim, None)
        primal, bound = whole.primal, whole.bound
        terms = primal.terms.copy()
        terms[:, last, last] = 0
        primal = BorderedSum(terms, primal.slack, primal.border, primal.symmetric)
        if isinstance(bound, FluxBound):
            terms, slack = bound.dual.terms.copy(), bound.dual.slack.copy()
            terms[:, last, last], slack[:, last] = self._corner
            bound = replace(bound, dual=BorderedSum(terms, slack, primal.border))
        whole = replace(whole, primal=primal, bound=bound, oversampled=True)
        return whole.widened(self._factor) if self._factor > 1 else whole

    def widths(self, reduced: ReducedProblem, batch: Batch) -> Array:
        """The load with the largest relative error gets the whole width, and others a share."""
        energies, gap = reduced.load_bracket(batch)
        quotient, dim = Quotient(energies), self._dim
        width = relative_widths(self.coefficient.kinematics, quotient.tensor, quotient.gap(gap))
        loads = np.tile(np.eye(self.load_count), (batch.count, 1, 1))
        loads[:, dim : 2 * dim] = quotient.duals
        errors, sizes = row_energies(loads, gap), row_energies(loads, gradient_energies(energies))
        causes = errors / (errors + sizes)
        causes[:, 2 * dim :] *= quotient.errors(gap)[2] > _HARMLESS_FEEDBACK
        shares, width = causes / causes.max(axis=1, keepdims=True), width.max(axis=1, keepdims=True)
        shares[np.isinf(width) & (shares < 1)] = 0
        return np.multiply(shares, width, out=shares, where=shares > 0)

    def validate(self, sampler: Sampler) -> bool:
        if self.certificate.proven:
            return False
        if self._truth is None:
            points = validation_points(sampler)
            with stage(self.coefficient.domain.comm, f"Validating with {len(points)} full solves"):
                tensors = [self._true_tensor(sampler.point(point)) for point in points]
            self._truth = sampler.batch(points), np.array(tensors)
        factor = validated_widening(self.reduced(), *self._truth)
        self._factor *= factor
        return factor > 1

    def true_energy(self, mu: Values, load: Array) -> float:
        return float(load @ self._true_tensor(mu) @ load)

    def fields(self) -> LazyFields:
        whole, coefficient = super().fields(), self.coefficient
        return LazyFields(lambda: inner_fields(coefficient, whole.get()))

    def _true_tensor(self, mu: Values) -> Array:
        self.coefficient.check(mu)
        solved = []
        for part in self.parts:
            discretization = part.full.discretization
            assert isinstance(discretization, WithInnerLoads)
            solved.append((discretization.forms, discretization.solve(mu)[0]))
        return inner_tensor(solved, mu)[0]

    def _complementary_corner(self) -> tuple[Array, Array]:
        """⟨χ² C_q⟩ for each term of the inverse, once for each class of loads, and its slack."""
        coefficient, dim = self.coefficient, self._dim
        density = coefficient.inner_height * coefficient.inner_density
        fields = self.full.inverse.fields if self.full.inverse else []
        sizes = ({region: np.abs(a) for region, a in field.items()} for field in fields)
        means, magnitudes = (
            np.reshape(
                [coefficient.quadrature.mean(f, dim, density) for f in terms], (-1, dim, dim)
            )
            for terms in (fields, sizes)
        )
        share = sum(
            part.full.discretization.round_off + np.max(part.certificate.load_slack)
            for part in self.parts
        )
        return len(self.parts) * means, share * magnitudes.diagonal(0, 1, 2)
