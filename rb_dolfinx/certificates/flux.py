"""The flux certificate: the complementary energy of fluxes in equilibrium."""

from __future__ import annotations

from typing import ClassVar

import numpy as np

from rb_dolfinx.certificates.certificate import Certificate
from rb_dolfinx.fullorder.discretization import (
    Discretization,
    FluxSpace,
    FullModel,
    Record,
    Snapshot,
)
from rb_dolfinx.kernel.bordered import BorderedSum
from rb_dolfinx.kernel.bounds import FluxBound
from rb_dolfinx.runtime.layout import Layout


class FluxCertificate(Certificate):
    """Fluxes in discrete equilibrium bound the finite-element tensor from below."""

    name: ClassVar[str] = "flux"
    needs_inverse = True

    def __init__(self, full: FullModel, seed: int) -> None:
        assert full.inverse is not None
        self._fluxes, self._round_off = self.flux_space(full), full.discretization.round_off
        self.formulas, self.load_slack = full.inverse.formulas, self._fluxes.load_slack
        terms, loads = len(self.formulas), len(full.discretization.loads)
        slack = np.zeros((terms, loads))
        slack[0] = self._fluxes.mean_slack
        self._dual = BorderedSum(np.zeros((terms, loads, loads)), slack, loads)

    @staticmethod
    def flux_space(full: FullModel) -> FluxSpace:
        """Where the fluxes come from."""
        return full.discretization.fluxes(full)

    @staticmethod
    def obstacle(discretization: Discretization) -> str | None:
        return discretization.coefficient.inverse_obstacle

    def prepare(self, snapshot: Snapshot) -> Record:
        return self._fluxes.prepare(snapshot)

    def verified(self, record: Record) -> Record:
        return self._fluxes.verified(record)

    def absorb(self, record: Record) -> None:
        """Grow the dual matrices, with the allowances that docs/method.md derives."""
        weight = self._fluxes.young_weight
        for flux in self._fluxes.absorb(record):
            line = np.c_[(1 + weight) * flux.products, flux.borders]
            slack = self._round_off * flux.magnitudes
            slack += 5 * (len(self) + 1) ** 2 * flux.defects / weight
            self._dual = self._dual.grown(line, line, slack)

    def layouts(self) -> dict[str, Layout]:
        return self._fluxes.layouts()

    def bound(self, counts: np.ndarray) -> FluxBound:
        return FluxBound(self._dual, counts)

    def __len__(self) -> int:
        return self._dual.size
