"""The flux certificates: lower bounds from bases of fluxes in equilibrium."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from rb_dolfinx.offline.basis import Basis
from rb_dolfinx.offline.projection import grown, round_off
from rb_dolfinx.offline.sampling import Sampler
from rb_dolfinx.offline.system import System
from rb_dolfinx.offline.terms import AffineSum, Field, product
from rb_dolfinx.offline.workspace import Record, Snapshot, Workspace
from rb_dolfinx.online.certificates import FluxBound
from rb_dolfinx.online.formula import Formula
from rb_dolfinx.online.kernel import BorderedSum
from rb_dolfinx.online.program import Array, Program
from rb_dolfinx.online.reduced import Guard
from rb_dolfinx.runtime.parallel import largest, total

SNAPSHOT_ACCURACY = 1e-7
QUARTER_TURN = np.array([[0.0, -1.0], [1.0, 0.0]])

# The distance from equilibrium that we aim at, by whether the solver is direct.
_IMBALANCE = {True: 1e-14, False: 1e-11}
# A loose solve measures that distance from below.
_MEASURING_MARGIN = 2
_NEW = 1e-9


class FluxBuilder:
    """Fluxes in discrete equilibrium, which bound the finite-element tensor from below."""

    guards: Sequence[Guard] = ()

    def __init__(self, workspace: Workspace, inverse: AffineSum) -> None:
        self._workspace, coefficient = workspace, workspace.coefficient
        self._quadrature, self._forms = coefficient.quadrature, workspace.forms
        self._comm, self._strains = self._quadrature.comm, coefficient.kinematics.strains
        self._shape = (*self._quadrature.weights.shape, coefficient.width)
        self._inverse = inverse.with_constant_first()  # the means have the weight 1
        self.formulas: Sequence[Formula] = self._inverse.formulas

        assert coefficient.inverse is not None
        self._compliance = _block(coefficient.inverse.at(workspace.centre), self._strains)
        self._basis = Basis(self._comm, int(np.prod(self._shape)), self._metric)
        roots = {
            region: np.linalg.cholesky(a[..., : self._strains, : self._strains])
            for region, a in workspace.field.items()
        }
        self._contrasts = np.array([self._contrast(f, roots) for f in self._inverse.fields])
        shape = (len(self.formulas), coefficient.kinematics.loads)
        self._dual = BorderedSum(np.zeros((*shape, shape[1])), np.zeros(shape), shape[1])

    def __len__(self) -> int:
        return len(self._basis)

    def start(self) -> Record:
        """Nothing: the reference correctors, which the means need, are in the first record."""
        return {}

    def prepare(self, snapshot: Snapshot) -> Record:
        """The part of the snapshot's flux that is new, put back in equilibrium."""
        return self._new_part(self._flux(snapshot).reshape(1, -1))

    def verified(self, record: Record) -> Record:
        """The stored flux, with its distance from equilibrium measured again."""
        if not len(record.get("fluxes", ())):
            return {}
        flux = record["fluxes"][:1].copy()
        flux.reshape(self._shape)[..., self._strains :] = 0
        return self._record(flux, 1e-16) if self._basis.continues(flux) else self._new_part(flux)

    def _new_part(self, flux: Array) -> Record:
        scale = self._basis.norm(flux[0])
        new, lengths = self._basis.complement(flux, [_NEW * scale])
        return self._record(new, SNAPSHOT_ACCURACY * scale / lengths[0]) if len(new) else {}

    def _record(self, flux: Array, expected: float) -> Record:
        """A flux of norm 1 as a record, unless it was only noise."""
        balanced, imbalance = self._equilibrated(flux.reshape(self._shape), expected)
        if (norm := self._basis.norm(balanced.ravel())) <= 0.1:
            return {}
        if abs(norm - 1) > 1e-9:
            balanced, imbalance = balanced / norm, imbalance / norm
        return {"fluxes": balanced.reshape(1, -1), "imbalance": np.array(imbalance)}

    def absorb(self, record: Record) -> None:
        """Add the record's flux to the reduced matrices."""
        if "reference" in record:
            self._reference = record["reference"][: self._strains]
        if "fluxes" in record:
            self._basis.extend(record["fluxes"])
            self._project(record["fluxes"].reshape(self._shape), float(record["imbalance"]))

    def bound(self, counts: np.ndarray) -> FluxBound:
        """The online half."""
        return FluxBound(self._dual, counts)

    @cached_property
    def young(self) -> float:
        """The t of Young's inequality in docs/method.md; any value in (0, 1] is valid.

        An imbalance η widens the bracket by about t + λ η² / t, so t follows the largest λ.
        """
        sampler = Sampler(self._workspace.coefficient.ranges)
        batch = sampler.batch(sampler.survey(64))
        weights = Program(self.formulas)(batch.values, batch.shape)
        contrast = np.clip((self._contrasts @ np.abs(weights)).max(), 10, 1e10)
        return 30 * _IMBALANCE[self._workspace.reference.direct] * float(np.sqrt(contrast))

    def _flux(self, snapshot: Snapshot) -> Array:
        coefficient = self._workspace.coefficient
        state = self._forms.state(snapshot.corrector, coefficient.loads[snapshot.load])
        return self._stress(self._workspace.matrices.terms.at(snapshot.mu), state)

    def _equilibrated(self, flux: Array, expected: float) -> tuple[Array, float]:
        """The nearest flux in equilibrium, and the distance that remains.

        Orthonormalizing magnifies the snapshots' solver error, which would break the bound.
        """
        system = self._workspace.reference
        target, previous = _IMBALANCE[system.direct], np.inf
        while True:
            rtol = float(np.clip(target / expected, 1e-12, 0.03))
            correction = system.solve(self._forms.divergence(flux), rtol, firm=True)
            distance = np.sqrt(system.energy(correction))
            if distance <= 10 * target or distance > previous / 4:
                return flux, _MEASURING_MARGIN * distance
            flux = flux - self._stress(self._workspace.field, self._forms.state(correction))
            previous, expected = distance, distance * rtol

    def _project(self, flux: Array, imbalance: float) -> None:
        quadrature, size, strains = self._quadrature, len(self._basis), self._strains
        stored = self._basis.vectors.reshape(size, *self._shape)
        weighted = quadrature.weighted(flux).reshape(self._shape)
        column = np.zeros((len(self.formulas), self._dual.order + 1))
        magnitude = np.zeros(len(self.formulas))
        for term, field in enumerate(self._inverse.fields):
            for region, matrices in field.items():
                span = quadrature.regions[region]
                image = product(matrices, weighted[span])
                column[term, :size] += stored[:, span].reshape(size, image.size) @ image.ravel()
                column[term, size + strains :] += image[..., strains:].sum(axis=(0, 1))
                diagonal = np.abs(matrices) * np.eye(self._shape[2])
                magnitude[term] += np.vdot(product(diagonal, weighted[span]), flux[span])
        column[0, size : size + strains] += self._means(weighted, flux)
        column, magnitude = total(self._comm, column), total(self._comm, magnitude)
        column[:, :size] *= 1 + self.young
        slack = round_off(quadrature.count) * magnitude
        slack += self._contrasts * 5 * size**2 * imbalance**2 / self.young
        self._dual = grown(self._dual, column, column, slack)

    def _means(self, weighted: Array, flux: Array) -> Array:
        """This rank's share of the mean of the nearest flux in exact equilibrium.

        The thermal load is left out: its reference corrector would bring in the expansion at
        the reference point, which no slack covers where the expansion itself vanishes.
        """
        rows = weighted.reshape(-1, self._shape[2])
        plain = self._workspace.coefficient.loads[: self._strains] @ (np.ones(len(rows)) @ rows)
        return plain + self._reference @ self._forms.divergence(flux)

    def _stress(self, field: Field, state: Array) -> Array:
        stress = self._quadrature.apply(field, state)
        stress[..., self._strains :] = 0
        return stress

    def _metric(self, flux: Array) -> Array:
        strain = self._quadrature.apply(self._compliance, flux.reshape(self._shape))
        return self._quadrature.weighted(strain, overwrite=True)

    def _contrast(self, field: Field, roots: Field) -> float:
        """A bound on a term of the inverse, relative to the inverse at the reference point."""
        size = self._strains
        whitened = (
            roots[region].swapaxes(2, 3) @ a[..., :size, :size] @ roots[region]
            for region, a in field.items()
        )
        ratios = [np.abs(a).sum(axis=3).ravel() for a in whitened]
        return float(largest(self._comm, np.concatenate([[0.0], *ratios])))


class ExactBuilder(FluxBuilder):
    """Turned gradients in 2D, which are divergence-free, and so bound the continuous problem."""

    _streams: System | None = None

    def _flux(self, snapshot: Snapshot) -> Array:
        """The best such flux with the snapshot's mean flux."""
        workspace, forms = self._workspace, self._forms
        mean = total(self._comm, np.tensordot(self._quadrature.weights, super()._flux(snapshot), 2))
        field = stream_field(self._inverse.at(snapshot.mu))
        if self._streams is None:
            self._streams = System(
                workspace.coefficient, forms, forms.matrix(field), workspace.options
            )
        else:
            self._streams.assemble(field)
        uniform = mean @ QUARTER_TURN
        stream = self._streams.solve(-forms.load(field, uniform), 1e-9)
        return forms.state(stream, uniform) @ QUARTER_TURN.T

    def _equilibrated(self, flux: Array, expected: float) -> tuple[Array, float]:
        """A turned gradient close to the flux. It is in equilibrium however well we solve."""
        gradient = flux @ QUARTER_TURN
        uniform = total(self._comm, np.tensordot(self._quadrature.weights, gradient, 2))
        load = self._forms.divergence(self._stress(self._workspace.field, gradient - uniform))
        stream = self._workspace.reference.solve(load, 1e-9)
        turned = self._forms.state(stream, uniform) @ QUARTER_TURN.T
        distance = self._basis.norm((turned - flux).ravel())
        return flux if distance <= round_off(self._quadrature.count) / 4 else turned, 0.0


def stream_field(inverse: Field) -> Field:
    """The coefficient of the stream function's cell problem."""
    return {region: QUARTER_TURN.T @ a @ QUARTER_TURN for region, a in inverse.items()}


def _block(field: Field, size: int) -> Field:
    """A field with its thermal border set to zero."""
    keep = np.arange(next(iter(field.values())).shape[2]) < size
    return {region: matrices * np.outer(keep, keep) for region, matrices in field.items()}
