"""The growing reduced problem: snapshots in, reduced arrays out."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from rb_dolfinx.certificates.certificate import Certificate
from rb_dolfinx.core.arrays import EPSILON, Array, Values
from rb_dolfinx.core.errors import SolverError
from rb_dolfinx.fullorder.basis import Basis
from rb_dolfinx.fullorder.coefficient import Coefficient
from rb_dolfinx.fullorder.discretization import SNAPSHOT_ACCURACY, FullModel, Record, Snapshot
from rb_dolfinx.kernel.bordered import BorderedSum
from rb_dolfinx.kernel.reduced import ReducedProblem
from rb_dolfinx.runtime.layout import Layout
from rb_dolfinx.runtime.parallel import largest

# A remainder below this share of the whole state is round-off.
_NEW = 1e-10
# Stored correctors that are this far from the reference point's solve another problem.
_FOREIGN = 1e-3
# The least share of the clamped thermal energy that the interpolation error is taken of.
_LEAST_SHARE = 1e-3


class Reduction:
    """One corrector basis for a class of loads, with its projected terms and its certificate."""

    def __init__(self, full: FullModel, certificate: Certificate) -> None:
        self.full, self.certificate = full, certificate
        self._discretization, self._terms = full.discretization, full.terms
        self.basis = Basis(
            full.discretization.comm, full.discretization.length, full.reference.apply
        )
        means = self._terms.means
        magnitudes = np.abs(means.diagonal(axis1=1, axis2=2))
        self._weights = np.abs(self._terms.affine.weights(full.centre))
        self._skews = _skews(full)
        slack = self._with_skew(full.discretization.round_off * magnitudes)
        self._rotation_error = full.interpolation_error * turns_freely(full.coefficient)
        slack += (certificate.load_slack + self._rotation_error) * magnitudes
        self._primal = BorderedSum(means, slack, means.shape[1], full.coefficient.symmetric)
        self._scales = np.sqrt(self._weights @ magnitudes)
        self._counts = [0]

    @property
    def certified(self) -> bool:
        """Whether the bracket is proven."""
        return self.certificate.proven and not self.full.interpolation_error

    def start(self) -> Record:
        """The solves that come before the first step."""
        system, shape = self.full.reference, (self._primal.border, self._discretization.length)
        reference = np.empty(shape)
        for corrector, load in zip(reference, self._reference_loads(), strict=True):
            corrector[:] = system.solve(-load, SNAPSHOT_ACCURACY, binding=True)
        return {"reference": reference, **self.certificate.start()}

    def prepare(self, mu: Values, load: int, width: float | None, room: int) -> Record:
        """The solves of one step, which adds at most ``room`` correctors.

        ``width`` is the relative bound at ``mu``, and tells how far the reduced solution is off.
        It is None for the first steps, at the reference point, whose solutions we have.
        """
        return self.prepare_mix(
            mu, np.eye(self._primal.border)[load], self._terms.sides, width, room
        )

    def prepare_mix(
        self, mu: Values, mix: Array, sides: Sequence[int], width: float | None, room: int
    ) -> Record:
        """The same for a combination of the loads, on the given sides."""
        if width is None and self._primal.symmetric:
            correctors = mix[None] @ self._reference
        else:
            rtol = float(np.clip(SNAPSHOT_ACCURACY / np.sqrt(width or 1), SNAPSHOT_ACCURACY, 1e-3))
            correctors = np.array([self._solve(mu, mix, side, rtol) for side in sides])
        # The thermal load has no scale of its own if nothing expands at the reference point.
        scale = float(np.abs(mix) @ self._scales)
        floors = [_NEW * max(scale, self.basis.norm(row)) for row in correctors]
        new = self.basis.complement(correctors, floors)[0][:room]
        snapshot = Snapshot(mu, int(np.flatnonzero(mix)[0]), correctors[0], new, mix)
        return {"correctors": new, **self.certificate.prepare(snapshot)}

    def verified_start(self, record: Record) -> Record | None:
        """A stored `start`, checked by solves; None if it is that of another problem."""
        system, reference = self.full.reference, record["reference"].copy()
        loads = self._reference_loads()
        for corrector, load, scale in zip(reference, loads, self._scales, strict=True):
            residual = load + system.apply(corrector)
            error = np.sqrt(system.energy(system.solve(residual, 0.03, binding=True)))
            if error > _FOREIGN * scale:
                return None
            if error > 10 * SNAPSHOT_ACCURACY * scale:
                corrector -= system.solve(residual, SNAPSHOT_ACCURACY / _FOREIGN, binding=True)
        own = {name: array for name, array in record.items() if name != "correctors"}
        return {"reference": reference, **self.certificate.verified(own)}

    def verified(self, record: Record) -> Record:
        """A stored step. Any correctors give a bound, but the certificate trusts nothing."""
        new = record["correctors"]
        if not self.basis.continues(new):
            new = self.basis.complement(new, [_NEW * self.basis.norm(row) for row in new])[0]
        return {"correctors": new, **self.certificate.verified(record | {"correctors": new})}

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

    def layouts(self) -> dict[str, Layout]:
        """The order in a checkpoint of each distributed array of a record."""
        nodes = self._discretization.layout()
        return {"reference": nodes, "correctors": nodes, **self.certificate.layouts()}

    def reduced(self) -> ReducedProblem:
        """The online problem as it stands."""
        certificate = self.certificate
        error = max(self.full.interpolation_error, certificate.allowance)
        return ReducedProblem(
            theta=self._terms.affine.formulas,
            primal=self._with_thermal_slack(error),
            phi=certificate.formulas,
            bound=certificate.bound(np.array(self._counts)),
            guards=[*certificate.guards, *self.full.coefficient.guards],
            interpolation_error=error,
        )

    def true_energy(self, mu: Values, load: Array) -> float:
        """load · A_h load, from a full solve and the energy density of the true coefficient."""
        discretization, theta = self._discretization, self._terms.affine.weights(mu)
        if not load.any():
            return 0.0
        size = float(np.abs(load[load != 0]).min())  # solvers expect loads of a unit state or more
        load = load / size
        field, state = self.full.coefficient.matrix.at(mu), load @ discretization.loads
        system = self._terms.system(mu, self.full.reference)
        coordinates = self._primal.solve(theta[:, None])[1][: len(self.basis), :, 0] @ load
        corrector = coordinates @ self.basis.vectors
        residual = discretization.load(field, state) + system.apply(corrector)
        rtol = 1e-4 if self._primal.symmetric else 1e-10
        # Beyond the solver's reach, the reduced corrector's own energy must lie in the bracket.
        with suppress(SolverError):
            corrector -= system.solve(residual, rtol, binding=True)
        return size**2 * float(discretization.energies(field, corrector[None], state[None])[0, 0])

    def _reference_loads(self) -> Iterator[Array]:
        return (self._discretization.load(self.full.field, s) for s in self._discretization.loads)

    def _solve(self, mu: Values, mix: Array, side: int, rtol: float) -> Array:
        """A snapshot, as the reduced solution plus a correction."""
        system, theta = self._terms.system(mu, self.full.reference), self._terms.affine.weights(mu)
        primal = self._primal.transposed() if side else self._primal
        guess = primal.solve(theta[:, None])[1][: len(self.basis), :, 0] @ mix @ self.basis.vectors
        residual = system.apply(guess, bool(side))
        for load in np.flatnonzero(mix).tolist():
            residual += mix[load] * self._terms.combined_load(theta, load, side)
        return guess - system.solve(residual, rtol, adjoint=bool(side))

    def _with_thermal_slack(self, error: float) -> BorderedSum:
        """The primal sum, with the thermal load's energy widened by the interpolation error.

        Free expansion has no energy, so no relative error of the whole matrix covers it.
        """
        primal = self._primal
        if not (error and self.full.heated[-1]):
            return primal
        theta, clamped = self._terms.affine.weights(self.full.centre), primal.terms[:, -1, -1]
        energy, size = primal.solve(theta[:, None])[0][-1, -1, 0], np.abs(theta) @ np.abs(clamped)
        slack = primal.slack.copy()
        slack[:, -1] += error * max(energy / (size or 1.0), _LEAST_SHARE) * np.abs(clamped)
        return BorderedSum(primal.terms, slack, primal.border, primal.symmetric)

    def _project(self, vector: Array) -> None:
        terms = self._terms
        self.basis.extend(vector[None])
        # Each term's new column, and for the adjoint its new row.
        lines = [
            np.c_[self.basis.pair(terms.images(vector, side)), terms.works(vector, other)]
            for side, other in zip(terms.sides, reversed(terms.sides), strict=True)
        ]
        # K v cancels, so its round-off goes with the diagonal of K rather than with the energy.
        magnitudes = terms.magnitudes(vector)
        slack = (16 * EPSILON + self._rotation_share(vector, magnitudes)) * magnitudes
        slack += self._discretization.round_off * np.abs(lines[0][:, len(self.basis) - 1])
        self._primal = self._primal.grown(lines[0], lines[-1], self._with_skew(slack))

    def _rotation_share(self, vector: Array, magnitudes: Array) -> float:
        """What the interpolation may add to a vector's energy, over its ``magnitudes``.

        Its error follows the whole gradient, which a part that turns freely has without energy.
        """
        if not self._rotation_error:
            return 0.0
        coefficient = self.full.coefficient
        size, identity = len(coefficient.measure), np.eye(coefficient.width)
        isotropic = {
            region: a[..., :size, :size].diagonal(0, 2, 3).mean(axis=2)[..., None, None] * identity
            for region, a in self.full.field.items()
        }
        gradient = self._discretization.energies(isotropic, vector[None], 0 * identity[:1])[0, 0]
        return float(self._rotation_error * gradient / (self._weights @ magnitudes))

    def _with_skew(self, slack: Array) -> Array:
        """Each term's slack, plus that of its skew part, which no diagonal shows."""
        return slack + np.multiply.outer(self._skews, self._weights @ slack)


def turns_freely(coefficient: Coefficient) -> bool:
    """Whether some load or corrector may have a gradient, and yet no energy."""
    if coefficient.definite:
        return False
    domain = coefficient.domain.meshed
    found = domain.connectivity.findings
    loose = found.islands or found.hinges or found.blocked or found.pinched
    return bool(loose or domain.connectivity.count > 1 or len(domain.cut_normals))


def _skews(full: FullModel) -> Array:
    """The size of each term's skew part, relative to the diagonal of the reference coefficient."""
    fields = full.terms.affine.fields
    sizes = np.zeros(len(fields))
    if full.coefficient.symmetric:
        return sizes
    for term, field in enumerate(fields):
        for region, matrices in field.items():
            roots = np.sqrt(full.field[region].diagonal(axis1=2, axis2=3))
            skew = (matrices - matrices.swapaxes(2, 3)) / (roots[..., None] * roots[..., None, :])
            sizes[term] = np.abs(skew / 2).max(initial=sizes[term])
    return largest(full.discretization.comm, sizes[None], axis=0)
