"""Stiffness and thermal expansion against closed forms."""

import numpy as np
import pytest
import ufl
from cell.meshes import assert_close
from helpers import assert_bracket, centred_box, full_tensors, random_points
from physics.reference import homogenize, hooke

import rb_dolfinx as rb

IN_PLANE = np.ix_([0, 1, 5], [0, 1, 5])
IMAGE = np.random.default_rng(0).integers(2, size=(4, 3))


def triclinic(seed):
    factor = np.random.default_rng(seed).normal(size=(6, 6))
    return factor @ factor.T + 3 * np.eye(6)


def test_a_laminate_has_backus_averages():
    lam, mu = np.array([1.0, 4, 4]), np.array([2.0, 0.5, 0.5])
    cell = rb.Cell.from_voxels(np.tile([0, 1, 1], (2, 2, 1)))
    solids = {k: rb.Isotropic(lam=lam[k], mu=mu[k]) for k in (0, 1)}
    modulus = lam + 2 * mu
    c33, ratio = 1 / np.mean(1 / modulus), np.mean(lam / modulus)
    c11 = 4 * np.mean(mu * (lam + mu) / modulus) + ratio**2 * c33
    expected = np.diag([c11, c11, c33, *[1 / np.mean(1 / mu)] * 2, mu.mean()])
    expected[0, 1] = expected[1, 0] = c11 - 2 * mu.mean()
    expected[:2, 2] = expected[2, :2] = ratio * c33
    assert_close(rb.Elasticity(cell, solids).solve().tensor, expected, 1e-13)


def test_expansion_follows_levin_in_si_units():
    bulk, alpha = np.array([4e9, 2e11]), np.array([6e-5, 5e-6])
    solids = {
        0: rb.Isotropic(K=bulk[0], G=1.5e9, alpha=alpha[0]),
        1: rb.Isotropic(K="K", G="0.6 * K", alpha=alpha[1]),
    }
    cell = rb.Cell.from_voxels(centred_box(4, 3), size=1e-5)
    problem = rb.Elasticity(cell, solids, parameters={"K": (1e10, 4e11)})
    full = problem.solve({"K": bulk[1]})
    effective = full.tensor[:3, :3].sum() / 9
    levin = alpha[0] + np.diff(alpha) * (1 / effective - 1 / bulk[0]) / np.diff(1 / bulk)
    assert_close(full.thermal_expansion, levin * [1, 1, 1, 0, 0, 0], 1e-12)
    result = rb.train(problem).evaluate({"K": bulk[1]})
    error = np.abs(result.thermal_expansion - full.thermal_expansion)
    assert result.certified and (error <= result.thermal_expansion_bound).all()
    assert result.thermal_expansion_bound.max() < 1e-3 * levin


@pytest.mark.parametrize("dim, plane", [(2, "strain"), (2, "stress"), (3, "strain")])
@pytest.mark.parametrize(
    "constants",
    [{"E": "E", "nu": 0.25}, {"lam": "0.4 * E", "mu": 2}, {"K": "E / 1.5", "G": 2}],
    ids=["E-nu", "lam-mu", "K-G"],
)
def test_each_pair_of_constants(constants, dim, plane):
    cell = rb.Cell.from_voxels(IMAGE if dim == 2 else np.dstack([IMAGE, IMAGE[::-1]]))
    solids = {0: rb.Isotropic(E=1, nu=-0.2), 1: rb.Isotropic(**constants)}
    problem = rb.Elasticity(cell, solids, parameters={"E": (1, 9)}, plane=plane)
    expected = homogenize(cell, {0: hooke(1, -0.2, dim, plane), 1: hooke(5, 0.25, dim, plane)})
    assert_close(problem.solve({"E": 5}).tensor, expected)


@pytest.mark.parametrize("plane, growth", [("strain", 1.3), ("stress", 1)])
def test_a_homogeneous_sheet_has_its_own_constants(plane, growth):
    solid = rb.Isotropic(E=7, nu=0.3, alpha=2e-5)
    result = rb.Elasticity(rb.Cell.from_voxels(IMAGE), {0: solid, 1: solid}, plane=plane).solve()
    assert_close(result.thermal_expansion, growth * 2e-5 * np.array([1, 1, 0]))
    young, nu = (7, 0.3) if plane == "stress" else (7 / (1 - 0.3**2), 0.3 / 0.7)
    expected = {"Ex": young, "Ey": young, "Gxy": 7 / 2.6, "nuxy": nu, "nuyx": nu}
    assert result.engineering_constants() == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("plane", ["strain", "stress"])
def test_a_6_by_6_matrix_is_reduced_to_the_plane(plane):
    matrix, alpha = triclinic(0), np.arange(1.0, 7)
    sheet = (
        matrix[IN_PLANE] if plane == "strain" else np.linalg.inv(np.linalg.inv(matrix)[IN_PLANE])
    )
    stress = (matrix @ alpha)[[0, 1, 5]] if plane == "strain" else sheet @ alpha[[0, 1, 5]]
    cell, solid = rb.Cell.from_voxels(IMAGE), rb.Anisotropic(matrix, alpha=alpha)
    result = rb.Elasticity(cell, {0: solid, 1: solid}, plane=plane).solve()
    assert_close(result.tensor, sheet)
    assert_close(result.thermal_stress, stress)


def test_anisotropic_expansion_follows_rosen_and_hashin():
    cell = rb.Cell.from_voxels(np.dstack([IMAGE, IMAGE[::-1]]))
    matrices, alphas = {k: triclinic(k) for k in (0, 1)}, [np.zeros(6), np.arange(1.0, 7)]
    solids = {0: matrices[0], 1: rb.Anisotropic(matrices[1], alpha=alphas[1])}
    result, expected = rb.Elasticity(cell, solids).solve(), homogenize(cell, matrices)
    assert_close(result.tensor, expected)
    first, second, mixed = np.linalg.inv([matrices[0], matrices[1], expected])
    expansion = (mixed - first) @ np.linalg.solve(second - first, alphas[1])
    assert_close(result.thermal_expansion, expansion)


@pytest.mark.parametrize(
    "solid",
    [rb.Isotropic(E="E", nu="nu"), [["E", "nu", 0], ["nu", 2, "nu / 2"], [0, "nu / 2", "E / 3"]]],
    ids=["isotropic", "voigt"],
)
def test_formulas_in_the_constants_are_certified(solid):
    ranges = {"E": (0.5, 20), "nu": (0.1, 0.45)}
    solids = {0: rb.Isotropic(E=1, nu=0.3), 1: solid}
    problem = rb.Elasticity(rb.Cell.from_voxels(centred_box(8, 2)), solids, parameters=ranges)
    mu = random_points(ranges, 20)
    result = rb.train(problem).evaluate(mu)
    assert result.certified and result.relative_bound.max() <= 1e-4
    assert_bracket(result, full_tensors(problem, mu))


def test_terms_may_be_voigt_matrices_or_tensors_of_rank_4():
    cell, delta = rb.Cell.from_voxels(np.tile([[0], [1]], 2)), ufl.Identity(2)
    i, j, k, l = ufl.indices(4)
    shear = ufl.as_tensor(delta[i, k] * delta[j, l] + delta[i, l] * delta[j, k], (i, j, k, l))
    right = ufl.conditional(ufl.SpatialCoordinate(cell.mesh)[0] > 0.5, 1, 0)
    terms = [(1, hooke(1, 0.3, 2)), ("g", right * shear), (0.5, shear)]
    tensor = rb.Elasticity.from_terms(cell, terms, parameters={"g": (0, 3)}).solve({"g": 2}).tensor
    matrices = {p: hooke(1, 0.3, 2) + (0.5 + 2 * p) * np.diag([2, 2, 1]) for p in (0, 1)}
    assert_close(tensor, homogenize(cell, matrices))


@pytest.mark.parametrize(
    "solid, message",
    [
        (rb.Isotropic(E=0, nu=0.3), "not positive"),
        (rb.Isotropic(E=1, nu=0.5), "incompressible"),
        (rb.Isotropic(E=1, nu=-1), "nu must lie between"),
        (rb.Isotropic(E=1, nu="k / 4"), "not positive at k=2"),
        (rb.Isotropic(E=-1, nu="-1 - k"), "not positive"),
        (rb.Isotropic(lam=-1, mu=1), "not positive"),
        (rb.Isotropic(lam="-0.4 * k", mu=1), "not positive"),
        (np.diag([1, 1, -1, 1, 1, 1]), "not positive"),
        (np.triu(np.ones((3, 3))), "must be symmetric"),
        (np.eye(4), "6 x 6 entries or 3 x 3"),
        (rb.Anisotropic(np.eye(3), alpha=[1, 2]), "one value or 3 entries"),
        (2.0, "Expected Isotropic"),
    ],
)
def test_bad_solids_are_refused(solid, message):
    with pytest.raises(rb.InputError, match=f"phase 1.*{message}"):
        rb.Elasticity(
            rb.Cell.from_voxels(IMAGE), {0: np.eye(3), 1: solid}, parameters={"k": (1, 2)}
        )


def test_mixed_constants_and_plane_stress_in_3d_are_refused():
    with pytest.raises(rb.InputError, match="E and nu, lam and mu, or K and G"):
        rb.Isotropic(E=1, G=1)
    with pytest.raises(rb.InputError, match="'stress' for a 2D cell"):
        rb.Elasticity(rb.Cell.from_voxels([[[0]]]), {0: np.eye(6)}, plane="stress")
