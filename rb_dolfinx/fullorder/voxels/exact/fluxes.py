"""The spline fluxes of a training run."""

from __future__ import annotations

import math

import numpy as np

from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.sampling import Sampler
from rb_dolfinx.formulas.program import Program
from rb_dolfinx.fullorder.basis import Basis
from rb_dolfinx.fullorder.discretization import FluxEntries, FullModel, Record, Snapshot
from rb_dolfinx.fullorder.voxels.exact.equilibrium import Equilibrium
from rb_dolfinx.fullorder.voxels.exact.lower import CLOSED, spectral_bound
from rb_dolfinx.fullorder.voxels.exact.splines import Splines
from rb_dolfinx.fullorder.voxels.space import VoxelSpace
from rb_dolfinx.runtime.layout import Layout
from rb_dolfinx.runtime.parallel import largest

# The share of the tolerance that an imbalance, or a flux that is not the best, may take.
_SHARE = 0.03
# A flux whose remainder is less than this share of it is not new.
_DEPENDENT = 1e-7


class SplineFluxes:
    """The `FluxSpace` of the exact certificate on an image. Its fluxes are nearly orthonormal."""

    def __init__(self, full: FullModel, space: VoxelSpace) -> None:
        assert full.inverse is not None
        self._full, self._space, self._affine = full, space, full.inverse
        self._splines = splines = Splines(space, full.discretization.load_class)
        self._inverse = np.array([space.material(field) for field in full.inverse.fields])
        self._terms = splines.compliance(self._inverse)
        compliance = np.tensordot(full.inverse.weights(full.centre), self._terms, 1)
        self._reference = Equilibrium(splines, compliance)
        metric = compliance / self._reference.unit / splines.count
        self._basis = Basis(splines.comm, splines.fluxes.length, lambda s: splines.image(metric, s))
        self._measured: tuple[Array, Array, float] | None = None

        sampler = Sampler(full.coefficient.ranges)
        batch = sampler.batch(sampler.survey(64))
        weights = np.abs(Program(full.inverse.formulas)(batch.values, batch.shape))
        self._bounds = spectral_bound(self._terms)
        self._contrast = max(1.0, (self._bounds @ weights).max() / self._reference.unit)
        self._tol = float(np.clip(full.tol, 1e-9, 1e-2))
        # The slack is a share of the solid's energy, of which a porous cell keeps little.
        self.young_weight = 1e-4 * self._tol
        heated = space.loads[:, compliance.shape[1] :].any(axis=1)
        self.load_slack: Array = np.where(heated, self.young_weight, 0.0)
        self._softest = float(spectral_bound(compliance))
        uniform = splines.strains(np.zeros_like(self._inverse[0]))[:, 0]
        self.mean_slack: Array = self.young_weight / self._softest * (uniform**2).sum(axis=1)

    def prepare(self, snapshot: Snapshot) -> Record:
        space, splines, load = self._space, self._splines, snapshot.load
        field, state = self._full.coefficient.matrix.at(snapshot.mu), space.loads[load, None]
        upper = self._full.discretization.energies(field, snapshot.corrector[None], state)[0, 0]
        inverse = space.material(self._affine.at(snapshot.mu))
        strain = splines.strains(inverse)[load]
        material = space.material(field)
        if upper <= CLOSED * space.means(material)[load, load] or not strain.any():
            return {}
        stress = space.mean_stress(material, snapshot.corrector, state[0])
        equilibrium = Equilibrium(splines, splines.compliance(inverse))
        flux = equilibrium.best_flux(strain, stress, upper, _SHARE * self._tol * upper)[0]
        # What little is left drains through this point's stiff phases, not the reference's.
        equilibrium.balance(flux, 1e-3 * math.sqrt(self._tol * splines.work(flux, flux)))
        del equilibrium
        return self._record(flux)

    def verified(self, record: Record) -> Record:
        if len(record.get("fluxes", ())) != 1:
            return {}
        fluxes = self._splines.fluxes
        flux = np.zeros(fluxes.length)
        fluxes.owned(flux)[:] = record["fluxes"].reshape(fluxes.owned(flux).shape)
        held = self._reference.stiffness == 0
        held[fluxes.driven] = False
        flux[held] = 0
        fluxes.fill(flux)
        return self._record(flux)

    def absorb(self, record: Record) -> list[FluxEntries]:
        if "fluxes" not in record:
            return []
        assert self._measured is not None and self._measured[0] is record["fluxes"]
        (_, flux, distance), self._measured = self._measured, None
        splines, unit = self._splines, self._reference.unit
        self._basis.extend(flux[None])
        # The entries are those of the flux over √unit, whose energy is about 1.
        products, magnitudes, borders = [], [], []
        for term, (compliance, inverse) in enumerate(
            zip(self._terms / unit, self._inverse, strict=True)
        ):
            products.append(splines.work(self._basis.vectors, splines.image(compliance, flux)))
            magnitudes.append(splines.magnitude(compliance, flux))
            strains = splines.strains(inverse, uniform=not term)
            borders.append([splines.work(flux, splines.load(e)) if e.any() else 0 for e in strains])
        defects = self._bounds / unit * distance**2
        defects[0] += self._softest / unit * distance**2  # for the mean
        return [
            FluxEntries(
                np.array(products),
                np.array(borders) / math.sqrt(unit),
                np.array(magnitudes),
                defects,
            )
        ]

    def layouts(self) -> dict[str, Layout]:
        grid = self._splines.grid
        block = self._splines.fluxes.shape[0] * math.prod(grid.nodes[1:])
        return {"fluxes": Layout(grid.comm, np.array(grid.planes), block)}

    def _record(self, flux: Array) -> Record:
        """What is new in a flux, balanced, with its distance kept for `absorb`."""
        basis, splines = self._basis, self._splines
        size = largest(splines.comm, np.abs(flux))
        if not size > 0:
            return {}
        flux /= size
        flux /= basis.norm(flux)
        # The distance η of the i-th flux widens the bracket by about 5 i² λ η² / t.
        aim = math.sqrt(_SHARE * self._tol * self.young_weight / (5 * self._contrast))
        left, distance = 1.0, None
        for _ in range(12):
            image = basis.lower(flux[None])
            known = basis.pair(image)[0]
            norm = math.sqrt(abs(splines.work(flux, image[0]) * splines.count))
            if np.linalg.norm(known) > 0.01 * norm or norm < 0.5:
                flux -= known @ basis.vectors
                norm = basis.norm(flux)
                if (left := left * norm) <= _DEPENDENT:
                    break
                flux /= norm
                distance = None
                if np.linalg.norm(known) > 3 * norm:  # the basis is only nearly orthonormal
                    continue
            if distance is not None:
                stored = splines.fluxes.owned(flux).reshape(1, -1)
                self._measured = stored, flux, distance
                return {"fluxes": stored}
            distance = self._reference.balance(flux, aim / (len(basis) + 3))
        return {}
