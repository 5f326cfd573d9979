"""The staggered splines, against SciPy's B-splines and dense least squares."""

import functools

import numpy as np
import pytest
from scipy.interpolate import BSpline

import rb_dolfinx as rb
from rb_dolfinx.fullorder.choice import Job
from rb_dolfinx.fullorder.problem import discretizations_of
from rb_dolfinx.fullorder.voxels.exact.equilibrium import Equilibrium
from rb_dolfinx.fullorder.voxels.exact.splines import Splines

pytestmark = pytest.mark.filterwarnings("ignore::rb_dolfinx.Notice")
POINTS, WEIGHTS = np.polynomial.legendre.leggauss(3)


def setting(physics, shape, void, boundary="periodic"):
    """An image, its splines, and two random compliances."""
    random = np.random.default_rng(0)
    labels = random.choice(3, shape, p=[0.45, 0.45, 0.1])
    labels = labels if void else labels % 2
    order = len(shape) if physics is rb.Conduction else 3 * len(shape) - 3
    roots = random.standard_normal((2, order, order))
    cell = rb.Cell.from_voxels(labels, void=2 if void else None, boundary=boundary)
    problem = physics(cell, dict.fromkeys((0, 1), np.eye(order)))
    part = discretizations_of(problem, None, Job("exact"))[-1]
    return (
        labels,
        Splines(part.space, part.load_class),
        roots @ roots.swapaxes(1, 2) + np.eye(order),
    )


def field(staggering, coefficients):
    values = np.zeros(staggering.length)
    values[staggering.shares > 0] = coefficients
    staggering.fill(values)
    return values


def random_flux(splines, equilibrium):
    draws = np.random.default_rng(1).standard_normal(np.count_nonzero(splines.fluxes.shares))
    return field(splines.fluxes, draws) * (equilibrium.stiffness > 0)


def evaluated(coefficients, degrees, slope_along=None):
    """A periodic spline, or one of its slopes, at three Gauss points of each voxel."""
    for axis, (degree, count) in enumerate(zip(degrees, coefficients.shape, strict=True)):
        spline = BSpline.basis_element(np.arange(degree + 2) - (degree > 0), extrapolate=False)
        places = np.add.outer(np.arange(count), (POINTS + 1) / 2).ravel()
        offsets = (np.subtract.outer(places, np.arange(count)) + 1) % count - 1
        matrix = np.nan_to_num(spline(offsets, int(axis == slope_along)))
        coefficients = np.moveaxis(np.tensordot(matrix, coefficients, (1, axis)), 0, axis)
    return coefficients


@pytest.mark.parametrize("shape", [(7, 8), (5, 4, 6)])
@pytest.mark.parametrize("physics", [rb.Conduction, rb.Elasticity])
def test_a_balanced_flux_has_no_divergence_avoids_holes_and_has_its_energy(physics, shape):
    labels, splines, compliance = setting(physics, shape, void=True)
    equilibrium = Equilibrium(splines, compliance)
    flux = random_flux(splines, equilibrium)
    equilibrium.balance(flux, 1e-11)
    parts = [*zip(splines.fluxes.owned(flux).swapaxes(0, 1), splines.fluxes.degrees, strict=True)]
    for slots in splines.slots:
        divergence = sum(evaluated(*parts[slot], axis) for axis, slot in enumerate(slots))
        assert np.abs(divergence).max() < 1e-9

    values = np.stack([evaluated(*part) for part in parts], axis=-1)
    phases = np.kron(labels, np.ones((3,) * len(shape), int))
    assert np.abs(values).max() > 0.1 and not values[phases == 2].any()
    weights = functools.reduce(np.multiply.outer, [np.tile(WEIGHTS / 2 / n, n) for n in shape])
    density = np.einsum("...i,...ij,...j", values, compliance[phases % 2], values)
    energy = splines.work(flux, splines.image(compliance, flux))
    np.testing.assert_allclose(energy, (weights * density).sum(), rtol=1e-13)


@pytest.mark.parametrize("boundary", ["periodic", "mirror"])
@pytest.mark.parametrize(
    ("physics", "shape", "void"),
    [
        (rb.Conduction, (9, 2, 3), False),
        (rb.Conduction, (9, 8), True),
        (rb.Conduction, (5, 3, 4), True),
        (rb.Elasticity, (9, 4), False),
        (rb.Elasticity, (9, 8), True),
    ],
)
def test_the_distance_bounds_the_least_correction(physics, shape, void, boundary):
    _, splines, compliance = setting(physics, shape, void, boundary)
    equilibrium, free = Equilibrium(splines, compliance), splines.fluxes.shares > 0
    units = np.eye(free.sum())[equilibrium.stiffness[free] > 0]
    fields = [field(splines.fluxes, unit / np.sqrt(splines.fluxes.shares[free])) for unit in units]
    matrix = np.transpose([splines.imbalance(flux) for flux in fields])
    _, sizes, rows = np.linalg.svd(matrix, full_matrices=False)
    # A flux along a singular vector must be corrected by all of it. The last is hardest to see.
    for row in rows[sizes > 1e-9][[0, -1]]:
        least = 1 / np.sqrt(splines.count)
        assert least <= equilibrium.balance(row @ fields, np.inf) < 100 * least
