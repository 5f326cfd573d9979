"""The lower bound of one full solve."""

from __future__ import annotations

import math

import numpy as np

from rb_dolfinx.core.arrays import Array
from rb_dolfinx.fullorder.voxels.exact.equilibrium import Equilibrium
from rb_dolfinx.fullorder.voxels.exact.splines import Splines

# The least t of Young's inequality in docs/method.md.
_LEAST_WEIGHT = 1e-12
# A load that keeps less than this share of its uniform energy gets no flux.
CLOSED = 1e-12
# The share of the gap that each allowance may take.
_SHARE = 0.005
# A relative gap below this is as good as closed.
_RESOLUTION = 1e-9


def spectral_bound(compliance: Array) -> Array:
    """A bound on the eigenvalues of all phases, in size."""
    return np.abs(compliance).sum(axis=-1).max(axis=(-2, -1))


def lower_bound(
    splines: Splines, inverse: Array, upper: Array, stresses: Array, means: Array, round_off: float
) -> Array:
    """The complementary energy of one flux for each load, as a matrix.

    Args:
        inverse: Each phase's compliance, bordered by minus its expansion.
        upper: An upper bound of each load's energy, which tells how far to solve.
        stresses: About each load's mean stress.
        means: Each load's energy with no corrector.
    """
    compliance, strains, count = splines.compliance(inverse), splines.strains(inverse), len(means)
    loads = [k for k in range(count) if upper[k] > CLOSED * means[k] and strains[k].any()]
    if not loads:
        return np.zeros((count, count))
    equilibrium = Equilibrium(splines, compliance)
    gaps, fluxes = np.zeros(count), []
    for k in loads:
        flux, gaps[k] = equilibrium.best_flux(
            strains[k], stresses[k], upper[k], _RESOLUTION * upper[k]
        )
        fluxes.append(flux)
    weight = max(_SHARE / count * (gaps[means > 0] / means[means > 0]).min(), _LEAST_WEIGHT)

    compliance = compliance / equilibrium.unit
    # A distance η adds this times η² to its flux's energy.
    price = (1 + 2 / weight) * len(loads) * float(spectral_bound(compliance))
    slack = np.zeros(len(loads))
    for index, (k, flux) in enumerate(zip(loads, fluxes, strict=True)):
        gap = gaps[k] * equilibrium.unit / np.abs(strains[k]).max() ** 2
        slack[index] = price * equilibrium.balance(flux, math.sqrt(_SHARE * gap / price)) ** 2

    def works(load: Array) -> list[Array]:
        return [splines.work(flux, load) for flux in fluxes]

    gram = np.array([works(splines.image(compliance, flux)) for flux in fluxes])
    slack += 100 * round_off * equilibrium.coupling * gram.diagonal()
    gram = (1 + weight) * (gram + gram.T) / 2 + np.diag(slack)
    borders = np.array([works(splines.load(strain)) for strain in strains]).T
    kept = gram.diagonal() > 0
    sizes = np.sqrt(gram.diagonal()[kept])
    factor = np.linalg.cholesky(gram[np.ix_(kept, kept)] / np.outer(sizes, sizes))
    roots = np.linalg.solve(factor, borders[kept] / sizes[:, None]) / math.sqrt(equilibrium.unit)
    return roots.T @ roots - np.diag(count * weight * means)
