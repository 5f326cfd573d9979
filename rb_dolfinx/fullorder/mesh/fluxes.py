"""Fluxes on the quadrature points, put in discrete equilibrium by solves."""

from __future__ import annotations

import math

import numpy as np

from rb_dolfinx.cell.builder import original_cells
from rb_dolfinx.core.arrays import Array
from rb_dolfinx.fullorder.basis import Basis
from rb_dolfinx.fullorder.discretization import (
    SNAPSHOT_ACCURACY,
    FluxEntries,
    FullModel,
    Record,
    Snapshot,
    largest_contrast,
)
from rb_dolfinx.fullorder.mesh.forms import Forms
from rb_dolfinx.fullorder.terms import Field, product
from rb_dolfinx.runtime.layout import Layout
from rb_dolfinx.runtime.parallel import largest, total

# The distance from equilibrium that we aim at, by whether the solver is direct.
_IMBALANCE = {True: 1e-14, False: 1e-11}
# A loose solve measures that distance from below.
_MEASURING_MARGIN = 2
_NEW = 1e-9


class QuadratureFluxes:
    """A `FluxSpace` that is orthonormal in the complementary energy at the reference point."""

    def __init__(self, full: FullModel, forms: Forms) -> None:
        coefficient = full.coefficient
        assert full.inverse is not None and coefficient.inverse is not None
        self.full, self.forms, self.inverse = full, forms, full.inverse
        self.quadrature, self._loads = coefficient.quadrature, full.discretization.loads
        self._comm, self._strains = self.quadrature.comm, coefficient.kinematics.strains
        self._shape = (*self.quadrature.weights.shape, coefficient.width)
        self._heated = self._loads[:, self._strains :].any(axis=1)
        self._compliance = _block(coefficient.inverse.at(full.centre), self._strains)
        self.basis = Basis(self._comm, math.prod(self._shape), self._metric)
        roots = {
            region: np.linalg.cholesky(a[..., : self._strains, : self._strains])
            for region, a in full.field.items()
        }
        self._contrasts = np.array([self._contrast(field, roots) for field in self.inverse.fields])

        # An imbalance η widens the bracket by about t + λ η² / t, so t follows the largest λ.
        contrast = largest_contrast(full, self._contrasts)
        self.young_weight = 30 * _IMBALANCE[full.reference.direct] * math.sqrt(contrast)
        self.load_slack: Array = np.where(self._heated, self.young_weight, 0.0)
        self.mean_slack: Array = np.zeros(1)

    def prepare(self, snapshot: Snapshot) -> Record:
        return self._new_part(self.flux(snapshot).reshape(1, -1))

    def verified(self, record: Record) -> Record:
        if not len(record.get("fluxes", ())):
            return {}
        flux = record["fluxes"][:1].copy()
        flux.reshape(self._shape)[..., self._strains :] = 0
        return self._record(flux, 1e-16) if self.basis.continues(flux) else self._new_part(flux)

    def absorb(self, record: Record) -> list[FluxEntries]:
        if "reference" in record:
            self._reference = record["reference"][~self._heated]
        if "fluxes" not in record:
            return []
        self.basis.extend(record["fluxes"])
        return [self._entries(record["fluxes"].reshape(self._shape), float(record["imbalance"]))]

    def layouts(self) -> dict[str, Layout]:
        cells = original_cells(self.full.coefficient.domain.meshed.mesh)[self.quadrature.cells]
        return {"fluxes": Layout(self._comm, cells, math.prod(self._shape[1:]))}

    def flux(self, snapshot: Snapshot) -> Array:
        """The flux that a snapshot contributes."""
        state = self.forms.state(snapshot.corrector, self._loads[snapshot.load])
        return self.stress(self.full.terms.affine.at(snapshot.mu), state)

    def equilibrated(self, flux: Array, expected: float) -> tuple[Array, float]:
        """The nearest flux in equilibrium, and the distance that remains.

        Orthonormalizing magnifies the snapshots' solver error, which would break the bound.
        """
        system = self.full.reference
        target, previous = _IMBALANCE[system.direct], np.inf
        while True:
            rtol = float(np.clip(target / expected, 1e-12, 0.03))
            correction = system.solve(self.forms.divergence(flux), rtol, binding=True)
            distance = np.sqrt(system.energy(correction))
            if distance <= 10 * target or distance > previous / 4:
                return flux, _MEASURING_MARGIN * distance
            flux = flux - self.stress(self.full.field, self.forms.state(correction))
            previous, expected = distance, distance * rtol

    def stress(self, field: Field, state: Array) -> Array:
        """A field times a state, without the row of the temperature."""
        stress = self.quadrature.apply(field, state)
        stress[..., self._strains :] = 0
        return stress

    def _new_part(self, flux: Array) -> Record:
        scale = self.basis.norm(flux[0])
        new, lengths = self.basis.complement(flux, [_NEW * scale])
        return self._record(new, SNAPSHOT_ACCURACY * scale / lengths[0]) if len(new) else {}

    def _record(self, flux: Array, expected: float) -> Record:
        """A flux of norm 1 as a record, unless it was only noise."""
        balanced, imbalance = self.equilibrated(flux.reshape(self._shape), expected)
        if (norm := self.basis.norm(balanced.ravel())) <= 0.1:
            return {}
        if abs(norm - 1) > 1e-9:
            balanced, imbalance = balanced / norm, imbalance / norm
        return {"fluxes": balanced.reshape(1, -1), "imbalance": np.array(imbalance)}

    def _entries(self, flux: Array, imbalance: float) -> FluxEntries:
        quadrature, size, terms = self.quadrature, len(self.basis), len(self.inverse.fields)
        stored = self.basis.vectors.reshape(size, *self._shape)
        weighted = quadrature.weighted(flux).reshape(self._shape)
        products, borders = np.zeros((terms, size)), np.zeros((terms, len(self._loads)))
        magnitudes = np.zeros(terms)
        for term, field in enumerate(self.inverse.fields):
            for region, matrices in field.items():
                span = quadrature.regions[region]
                image = product(matrices, weighted[span])
                products[term] += stored[:, span].reshape(size, image.size) @ image.ravel()
                borders[term, self._heated] += image[..., self._strains :].sum()
                diagonal = np.abs(matrices) * np.eye(self._shape[2])
                magnitudes[term] += np.vdot(product(diagonal, weighted[span]), flux[span])
        borders[0, ~self._heated] += self._means(weighted, flux)
        products, borders, magnitudes = (
            total(self._comm, a) for a in (products, borders, magnitudes)
        )
        return FluxEntries(products, borders, magnitudes, self._contrasts * imbalance**2)

    def _means(self, weighted: Array, flux: Array) -> Array:
        """This rank's share of the mean of the nearest flux in exact equilibrium.

        The thermal load is left out: its reference corrector would bring in the expansion at
        the reference point, which no slack covers where the expansion itself vanishes.
        """
        rows = weighted.reshape(-1, self._shape[2])
        plain = self._loads[~self._heated] @ (np.ones(len(rows)) @ rows)
        return plain + self._reference @ self.forms.divergence(flux)

    def _metric(self, flux: Array) -> Array:
        strain = self.quadrature.apply(self._compliance, flux.reshape(self._shape))
        return self.quadrature.weighted(strain, overwrite=True)

    def _contrast(self, field: Field, roots: Field) -> float:
        """A bound on a term of the inverse, relative to the inverse at the reference point."""
        size = self._strains
        whitened = (
            roots[region].swapaxes(2, 3) @ a[..., :size, :size] @ roots[region]
            for region, a in field.items()
        )
        ratios = [np.abs(a).sum(axis=3).ravel() for a in whitened]
        return float(largest(self._comm, np.concatenate([[0.0], *ratios])))


def _block(field: Field, size: int) -> Field:
    """A field with its thermal border set to zero."""
    keep = np.arange(next(iter(field.values())).shape[2]) < size
    return {region: matrices * np.outer(keep, keep) for region, matrices in field.items()}
