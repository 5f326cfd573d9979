"""Exact brackets of images with Dirichlet and Neumann faces, and the splines behind them."""

import functools

import numpy as np
import pytest
from helpers import assert_bracket, assert_ordered
from scipy.interpolate import BSpline

import rb_dolfinx as rb
from rb_dolfinx.fullorder.choice import discretize
from rb_dolfinx.fullorder.problem import coefficient_of
from rb_dolfinx.fullorder.voxels.exact.equilibrium import Equilibrium
from rb_dolfinx.fullorder.voxels.exact.splines import Splines
from rb_dolfinx.online.result import energies_of

pytestmark = [
    pytest.mark.usefixtures("matrix_free"),
    pytest.mark.filterwarnings("ignore::rb_dolfinx.Notice"),
]
POINTS, WEIGHTS = np.polynomial.legendre.leggauss(3)
CASES = [
    (rb.Conduction, "dirichlet", (5, 3, 4), True),
    (rb.Conduction, "neumann", (5, 3, 4), True),
    (rb.Conduction, "neumann", (1, 6, 3), False),
    (rb.Elasticity, "dirichlet", (7, 6), True),
    (rb.Elasticity, "dirichlet", (4, 1, 3), False),
    (rb.Elasticity, "neumann", (14, 3), False),
    (rb.Elasticity, "neumann", (5, 2, 4), False),
]


def image(shape, void):
    """Phases 1 and 2, and maybe a void 0 that reaches one face of the last axis."""
    labels = np.random.default_rng(0).integers(1, 3, shape)
    labels[*(n // 2 for n in shape[:-1]), :2] *= not void
    return labels


def setting(physics, boundary, shape, void):
    """An image, its splines, and their equilibrium under two random compliances."""
    order = len(shape) if physics is rb.Conduction else 3 * len(shape) - 3
    roots = np.random.default_rng(0).standard_normal((2, order, order))
    compliance, labels = roots @ roots.swapaxes(1, 2) + np.eye(order), image(shape, void)
    cell = rb.Cell.from_voxels(labels, void=0, boundary=boundary)
    problem = physics(cell, dict.fromkeys((1, 2), np.eye(order)))
    (part,) = discretize(coefficient_of(problem), None, "voxels")
    splines = Splines(part.space, part.load_class)
    return labels, splines, compliance, Equilibrium(splines, compliance)


def evaluated(splines, flux, component, slope_along=None, faces_of=None):
    """A component or its slope, at three Gauss points of each voxel or else on two faces."""
    values = flux.reshape(splines.fluxes.shape)[component]
    for axis, count in enumerate(splines.grid.counts):
        degree = splines.fluxes.degrees[component, axis]
        spline = BSpline.basis_element(np.arange(degree + 2) - (degree > 0), extrapolate=False)
        places = np.add.outer(np.arange(count), (POINTS + 1) / 2).ravel()
        places = np.array([0, count]) if axis == faces_of else places
        offsets = np.subtract.outer(places, np.arange(-1, count + 2))
        matrix = np.nan_to_num(spline(offsets, int(axis == slope_along)))
        values = np.moveaxis(np.tensordot(matrix, values, (1, axis)), 0, axis)
    return values


@pytest.mark.parametrize(("physics", "boundary", "shape", "void"), CASES)
def test_a_balanced_flux_is_admissible_and_has_its_energy(physics, boundary, shape, void):
    labels, splines, compliance, equilibrium = setting(physics, boundary, shape, void)
    flux = np.random.default_rng(1).standard_normal(splines.fluxes.length)
    free = equilibrium.stiffness > 0
    free[splines.fluxes.driven] = True
    flux *= free
    assert equilibrium.balance(flux, 1e-10) <= 1e-10
    for slots in splines.slots:
        divergence = sum(evaluated(splines, flux, slot, axis) for axis, slot in enumerate(slots))
        assert np.abs(divergence).max() < 1e-9

    values = np.stack([evaluated(splines, flux, c) for c in range(compliance.shape[1])], axis=-1)
    phases = np.kron(labels, np.ones((3,) * len(shape), int))
    assert np.abs(values).max() > 0.1 and not values[phases == 0].any()
    weights = functools.reduce(np.multiply.outer, [np.tile(WEIGHTS / 2 / n, n) for n in shape])
    density = np.einsum("...i,...ij,...j", values, compliance[phases - 1], values)
    energy = splines.work(flux, splines.image(compliance, flux))
    np.testing.assert_allclose(energy, (weights * density).sum(), rtol=1e-13)

    means = np.tensordot(weights, values, len(shape))
    for (_, axis), slot in np.ndenumerate(splines.slots) if boundary == "neumann" else ():
        traction = evaluated(splines, flux, slot, faces_of=axis)
        np.testing.assert_allclose(traction, means[slot], rtol=0, atol=1e-9)


@pytest.mark.parametrize(("physics", "boundary", "shape", "void"), CASES)
def test_the_distance_bounds_the_least_correction(physics, boundary, shape, void):
    _, splines, compliance, equilibrium = setting(physics, boundary, shape, void)
    free = (equilibrium.stiffness > 0) & (splines.fluxes.shares > 0)
    fields = np.eye(splines.fluxes.length)[free]
    for field in fields:
        splines.fluxes.fill(field)
    identity = np.broadcast_to(np.eye(compliance.shape[1]), compliance.shape)
    mass = [splines.work(fields, splines.image(identity, field)) for field in fields]
    fields = np.linalg.solve(np.linalg.cholesky(mass), fields)
    _, sizes, rows = np.linalg.svd(np.transpose([*map(splines.imbalance, fields)]), False)
    # Each of these has the norm 1, and must be corrected by all of it.
    for row in rows[sizes > 1e-9]:
        assert equilibrium.balance(row @ fields, np.inf) >= 1


def parametric(physics, cell):
    materials = {1: 1e9, 2: "1e9 * k"}
    if physics is rb.Elasticity:
        materials = {p: rb.Isotropic(E=E, nu=0.1 * p, alpha=1e-5 * p) for p, E in materials.items()}
    return physics(cell, materials, parameters={"k": (0.5, 4)})


def assert_below(exact, finer):
    """The lower end is below the other's upper end, with the thermal load."""
    ours, upper = energies_of(exact), energies_of(finer).upper
    roots = np.sqrt(np.diagonal(ours.upper + ours.gap))
    assert_ordered((ours.upper - ours.gap) / np.outer(roots, roots), upper / np.outer(roots, roots))


@pytest.mark.parametrize(("physics", "boundary", "shape", "void"), CASES[:4] + CASES[5:6])
def test_the_lower_end_is_below_finer_voxels_and_closes_in(
    physics, boundary, shape, void, tmp_path
):
    sides = 1e-6 * np.multiply(shape, [1, 1.5, 0.8][: len(shape)])
    cell = rb.Cell.from_voxels(image(shape, void), size=sides, void=0, boundary=boundary)
    problem, mu = parametric(physics, cell), {"k": 3.0}
    coarse = problem.solve(mu, certificate="exact")
    fine = parametric(physics, cell.refined()).solve(mu, tol=1e-5, certificate="exact")
    assert_below(coarse, fine)
    assert np.trace(fine.tensor - fine.lower) < 0.7 * np.trace(coarse.tensor - coarse.lower)

    for _ in range(2):  # the second run reads its fluxes from the checkpoint
        with pytest.warns(rb.ToleranceWarning, match="mesh's own error"):
            model = rb.train(
                problem, tol=1e-3, certificate="exact", samples=10, checkpoint=tmp_path / "journal"
            )
        found = model.evaluate(mu)
        assert_below(found, fine)
        assert np.trace(found.tensor - found.lower) < 1.3 * np.trace(coarse.tensor - coarse.lower)


def test_a_laminate_has_its_means_where_the_boundary_allows_them():
    """A linear field suits loads along the layers, and a uniform flux those across them."""
    labels = np.broadcast_to([1, 2, 2, 1, 2], (3, 4, 5))
    for boundary, axis, mean in ("dirichlet", 0, 0.4 + 0.6e4), ("neumann", 2, 1 / (0.4 + 0.6e-4)):
        cell = rb.Cell.from_voxels(labels, size=[1, 2, 0.7], boundary=boundary)
        found = rb.Conduction(cell, {1: 1, 2: 1e4}).solve(certificate="exact")
        ends = [found.lower[axis, axis], found.tensor[axis, axis]]
        assert ends[0] <= mean <= ends[1]
        np.testing.assert_allclose(ends, mean, rtol=1e-6)


def test_faces_that_only_an_edge_joins_carry_no_flux():
    labels = np.ones((4, 4, 3), int)
    labels[1, :2] = labels[2, 2:] = 0
    labels[1:3, [0, -1]] = 0
    cell = rb.Cell.from_voxels(labels, void=0, boundary="neumann")
    found = rb.Conduction(cell, {1: 1}).solve(certificate="exact")
    assert found.tensor[0, 0] > 0.1
    assert_bracket(found, np.zeros((3, 3)))


def test_elastic_neumann_faces_around_holes_are_refused():
    cell = rb.Cell.from_voxels(image((6, 6), void=True), void=0, boundary="neumann")
    with pytest.raises(rb.CertificateError, match=r'boundary="neumann".*around holes.*mesh_error'):
        parametric(rb.Elasticity, cell).solve({"k": 1}, certificate="exact")
