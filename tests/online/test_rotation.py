"""Rotations of results, against the rotation of full tensors."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import rb_dolfinx as rb
from rb_dolfinx.online.energies import Energies
from rb_dolfinx.online.kinematics import Kinematics
from rb_dolfinx.online.rotation import rotation_matrices, strain_rotation

VOIGT = np.array([[0, 5, 4], [5, 1, 3], [4, 3, 2]])
ROWS, COLUMNS = [0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1]
SOLID = Kinematics("elasticity", 3, 1.0 * (VOIGT.ravel() == np.arange(6)[:, None]), thermal=True)
TURNS = Rotation.random(1500, 0).as_matrix()
LABELS = np.random.default_rng(0).integers(0, 2, (5, 5))


def test_stiffness_and_thermal_stress_turn_as_tensors():
    root = np.random.default_rng(1).normal(size=(7, 7))
    result = rb.Result(Energies(SOLID, root @ root.T))
    turned = result.rotated(TURNS)
    full = result.tensor[VOIGT][..., VOIGT]
    full = np.einsum("pia,pjb,pkc,pld,abcd->pijkl", *[TURNS] * 4, full)
    expected = full[:, ROWS, COLUMNS][..., ROWS, COLUMNS]
    assert_allclose(turned.tensor, expected, rtol=0, atol=1e-13)
    stress = TURNS @ result.thermal_stress[VOIGT] @ TURNS.swapaxes(1, 2)
    assert_allclose(turned.thermal_stress, stress[:, ROWS, COLUMNS], rtol=0, atol=1e-13)
    transform = strain_rotation(SOLID, TURNS[3])
    assert_allclose((transform.T @ root @ root.T @ transform)[:6, :6], expected[3], rtol=1e-11)


def test_a_positive_angle_turns_x_towards_y():
    result = rb.Result(Energies(Kinematics("conduction", 2, np.eye(2)), np.diag([3.0, 1.0])))
    assert_allclose(result.rotated(np.pi / 4).tensor, [[2, 1], [1, 2]], rtol=1e-14)
    expected = Rotation.from_euler("z", 0.3).as_matrix()
    for given in (0.3, expected, expected[:2, :2]):
        for dim in (2, 3):
            assert_allclose(rotation_matrices(given, dim), expected[:dim, :dim], rtol=1e-14)


def test_a_rounded_matrix_becomes_the_nearest_rotation():
    left, _, right = np.linalg.svd(TURNS.round(6))
    assert_allclose(rotation_matrices(TURNS.round(6), 3), left @ right, rtol=0, atol=1e-14)


@pytest.mark.parametrize(
    ("given", "dim", "message"),
    [
        (np.diag([1, 1, -1]), 3, "reflection"),
        ([np.eye(2), [[1, 1e-4], [0, 1]]], 2, r"at \[1\].*not orthonormal"),
        (1e200 * np.eye(3), 3, "unit vectors"),
        (TURNS[0], 2, "axis y2"),
        (np.nan, 2, "finite"),
        ("30", 2, "real number"),
    ],
)
def test_what_is_no_rotation_is_refused(given, dim, message):
    with pytest.raises(rb.InputError, match=message):
        rotation_matrices(given, dim)


def test_rotations_broadcast_against_the_points():
    tensors = np.arange(1, 5)[:, None, None] * np.diag([3.0, 1.0])
    result = rb.Result(Energies(Kinematics("conduction", 2, np.eye(2)), tensors, 0.1 * tensors))
    turned = result.rotated([[0], [np.pi / 2]])
    assert_allclose(turned.lower[1], 0.9 * tensors[:, ::-1, ::-1], rtol=1e-13, atol=1e-14)
    assert result.rotated(np.zeros((0, 1))).bound.shape == (0, 4, 2, 2)
    with pytest.raises(rb.InputError, match="do not broadcast"):
        result.rotated([0, 1, 2])


def test_the_entrywise_bound_covers_the_worst_error_without_symmetry():
    kinematics, roots = Kinematics("conduction", 3, np.eye(3)), np.array([0.1, 0.2, 0.03])
    result = rb.Result(Energies(kinematics, np.eye(3), np.diag(roots**2), symmetric=False))
    # Each error may take the sign that adds to the rotated entry.
    worst = np.einsum("pia,pjb,a,b->pij", abs(TURNS), abs(TURNS), roots, roots)
    assert_allclose(result.rotated(TURNS).bound, worst, rtol=1e-9)


@pytest.mark.filterwarnings("ignore::rb_dolfinx.ToleranceWarning")
def test_a_turned_bracket_holds_the_turned_solve():
    solids = {0: rb.Isotropic(E=1, nu=0.3, alpha=2), 1: rb.Isotropic(E="E", nu=0.2, alpha=1)}
    problem = rb.Elasticity(rb.Cell.from_voxels(LABELS), solids, parameters={"E": (1, 20)})
    angles = np.linspace(0, 3, 7)
    result = rb.train(problem, tol=0.05).evaluate({"E": 13}).rotated(angles)
    truth = problem.solve({"E": 13}).rotated(angles)
    assert result.certified
    assert np.linalg.eigvalsh([result.tensor - truth.tensor, truth.tensor - result.lower]).min() > 0
    for name in ("thermal_stress", "thermal_expansion"):
        error = abs(getattr(result, name) - getattr(truth, name))
        assert (error <= getattr(result, f"{name}_bound")).all()
