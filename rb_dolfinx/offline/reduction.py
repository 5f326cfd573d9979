"""The growing reduced problem: snapshots in, reduced arrays out."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from rb_dolfinx.offline.basis import Basis
from rb_dolfinx.offline.flux import SNAPSHOT_ACCURACY, FluxBuilder
from rb_dolfinx.offline.projection import EPSILON, grown, round_off
from rb_dolfinx.offline.system import System
from rb_dolfinx.offline.workspace import CertificateBuilder, Record, Snapshot, Workspace
from rb_dolfinx.online.kernel import BorderedSum
from rb_dolfinx.online.program import Array, Values
from rb_dolfinx.online.reduced import ReducedProblem
from rb_dolfinx.runtime.parallel import largest, total

# A remainder below this share of the whole state is round-off.
_NEW = 1e-10
# Stored correctors that are this far from the reference point's solve another problem.
_FOREIGN = 1e-3


class Reduction:
    """One corrector basis for all loads, with its projected terms and its certificate."""

    def __init__(
        self, workspace: Workspace, certificate: CertificateBuilder, interpolation_error: float
    ) -> None:
        self.workspace, self.certificate = workspace, certificate
        self.interpolation_error = interpolation_error
        self._matrices, coefficient = workspace.matrices, workspace.coefficient
        space, means = workspace.forms.space, workspace.matrices.means
        self.basis = Basis(space.comm, space.local_size, workspace.reference.apply)
        self._round_off = round_off(coefficient.quadrature.count)
        magnitudes = np.abs(means.diagonal(axis1=1, axis2=2))
        self._weights = np.abs(self._matrices.terms.weights(workspace.centre))
        self._skews = _skews(workspace)
        slack = self._with_skew(self._round_off * magnitudes)
        if isinstance(certificate, FluxBuilder):  # an imbalance also works against the expansion
            strains = coefficient.kinematics.strains
            slack[:, strains:] += certificate.young * magnitudes[:, strains:]
        self._primal = BorderedSum(means, slack, means.shape[1], coefficient.symmetric)
        self._scales = np.sqrt(self._weights @ magnitudes)
        self._counts = [0]
        self._system: tuple[Values | None, System] | None = None

    def start(self) -> Record:
        """The solves that come before the first step."""
        system = self.workspace.reference
        reference = [system.solve(-f, SNAPSHOT_ACCURACY, firm=True) for f in self._loads()]
        return {"reference": np.array(reference), **self.certificate.start()}

    def verified_start(self, record: Record) -> Record | None:
        """A stored `start`, checked by solves; None if it is that of another problem."""
        system, reference = self.workspace.reference, record["reference"].copy()
        for corrector, load, scale in zip(reference, self._loads(), self._scales, strict=True):
            residual = load + system.apply(corrector)
            error = np.sqrt(system.energy(system.solve(residual, 0.03, firm=True)))
            if error > _FOREIGN * scale:
                return None
            if error > 10 * SNAPSHOT_ACCURACY * scale:
                corrector -= system.solve(residual, SNAPSHOT_ACCURACY / _FOREIGN, firm=True)
        own = {name: array for name, array in record.items() if name != "correctors"}
        return {"reference": reference, **self.certificate.verified(own)}

    def verified(self, record: Record) -> Record:
        """A stored step. Any correctors give a bound, but the certificate trusts nothing."""
        new = record["correctors"]
        if not self.basis.continues(new):
            new = self.basis.complement(new, [_NEW * self.basis.norm(row) for row in new])[0]
        return {"correctors": new, **self.certificate.verified(record | {"correctors": new})}

    def _loads(self) -> Iterator[Array]:
        workspace = self.workspace
        return (workspace.forms.load(workspace.field, s) for s in workspace.coefficient.loads)

    def prepare(self, mu: Values, load: int, width: float | None, room: int) -> Record:
        """The solves of one step, which adds at most ``room`` correctors.

        ``width`` is the relative bound at ``mu``, and tells how far the reduced solution is off.
        It is None for the first steps, at the reference point, whose solutions we have.
        """
        if width is None and self._primal.symmetric:
            correctors = self._reference[load : load + 1]
        else:
            rtol = float(np.clip(SNAPSHOT_ACCURACY / np.sqrt(width or 1), SNAPSHOT_ACCURACY, 1e-3))
            correctors = np.array([self._solve(mu, load, s, rtol) for s in self._matrices.sides])
        # The thermal load has no scale of its own if nothing expands at the reference point.
        floors = [_NEW * max(self._scales[load], self.basis.norm(row)) for row in correctors]
        new = self.basis.complement(correctors, floors)[0][:room]
        return {
            "correctors": new,
            **self.certificate.prepare(Snapshot(mu, load, correctors[0], new)),
        }

    def absorb(self, record: Record) -> bool:
        """Take in a record from `start` or `prepare`, and tell whether any basis grew."""
        before = len(self.basis), len(self.certificate)
        if "reference" in record:
            self._reference = record["reference"]
        self.certificate.absorb(record)
        for vector in record.get("correctors", ()):
            self._project(vector)
        if len(self.basis) == before[0]:
            self._counts.pop()
        self._counts += [len(self.certificate)] * (len(self.basis) + 1 - len(self._counts))
        return (len(self.basis), len(self.certificate)) != before

    def reduced(self) -> ReducedProblem:
        """The online problem as it stands."""
        certificate = self.certificate
        return ReducedProblem(
            theta=self._matrices.terms.formulas,
            primal=self._primal,
            phi=certificate.formulas,
            bound=certificate.bound(np.array(self._counts)),
            guards=[*certificate.guards, *self.workspace.coefficient.guards],
            interpolation_error=self.interpolation_error,
        )

    def energy(self, mu: Values, load: Array) -> float:
        """load · A_h load, from a full solve and the true coefficient on the quadrature points."""
        workspace, theta = self.workspace, self._matrices.terms.weights(mu)
        forms, quadrature = workspace.forms, workspace.coefficient.quadrature
        field, uniform = workspace.coefficient.matrix.at(mu), load @ workspace.coefficient.loads
        system = self._system_at(mu)
        if self.interpolation_error:
            system.assemble(field)
            self._system = None, system
        coordinates = self._primal.solve(theta[:, None])[1][: len(self.basis), :, 0] @ load
        guess = coordinates @ self.basis.vectors
        residual = forms.load(field, uniform) + system.apply(guess)
        rtol = 1e-4 if self._primal.symmetric else 1e-10
        state = forms.state(guess - system.solve(residual, rtol, firm=True), uniform)
        flux = quadrature.weighted(quadrature.apply(field, state), overwrite=True)
        return float(total(self.basis.comm, flux @ state.ravel()))

    def _system_at(self, mu: Values) -> System:
        workspace = self.workspace
        if self._system is None:
            system = System(
                workspace.coefficient,
                workspace.forms,
                workspace.reference.blank_matrix(),
                workspace.options,
            )
            self._system = None, system
        previous, system = self._system
        if previous != mu:  # else the preconditioner serves the next load too
            system.combine(self._matrices, self._matrices.terms.weights(mu))
            self._system = mu, system
        return system

    def _solve(self, mu: Values, load: int, side: int, rtol: float) -> Array:
        """A snapshot, as the reduced solution plus a correction."""
        system, theta = self._system_at(mu), self._matrices.terms.weights(mu)
        primal = self._primal.transposed() if side else self._primal
        guess = primal.solve(theta[:, None])[1][: len(self.basis), load, 0] @ self.basis.vectors
        residual = theta @ self._matrices.loads(load, side) + system.apply(guess, bool(side))
        return guess - system.solve(residual, rtol, adjoint=bool(side))

    def _project(self, vector: Array) -> None:
        matrices, comm = self._matrices, self.basis.comm
        self.basis.extend(vector[None])

        def entries(side: int) -> Array:
            """Each term's new column, or for the adjoint its new row."""
            other = matrices.sides[-1 - side]
            border = [matrices.loads(k, other) @ vector for k in range(self._primal.border)]
            inner = self.basis.pair(matrices.images(vector, side))
            return np.c_[inner, total(comm, border).T]

        lines = [entries(side) for side in matrices.sides]
        # K v cancels, so its round-off goes with the diagonal of K rather than with the energy.
        slack = 16 * EPSILON * total(comm, matrices.diagonals @ vector**2)
        slack += self._round_off * np.abs(lines[0][:, len(self.basis) - 1])
        self._primal = grown(self._primal, lines[0], lines[-1], self._with_skew(slack))

    def _with_skew(self, slack: Array) -> Array:
        """Each term's slack, plus that of its skew part, which no diagonal shows."""
        return slack + np.multiply.outer(self._skews, self._weights @ slack)


def _skews(workspace: Workspace) -> Array:
    """The size of each term's skew part, relative to the diagonal of the reference coefficient."""
    fields = workspace.matrices.terms.fields
    sizes = np.zeros(len(fields))
    if workspace.coefficient.symmetric:
        return sizes
    for term, field in enumerate(fields):
        for region, matrices in field.items():
            roots = np.sqrt(workspace.field[region].diagonal(axis1=2, axis2=3))
            skew = (matrices - matrices.swapaxes(2, 3)) / (roots[..., None] * roots[..., None, :])
            sizes[term] = np.abs(skew / 2).max(initial=sizes[term])
    return largest(workspace.coefficient.domain.comm, sizes[None], axis=0)
