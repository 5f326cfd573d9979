"""The bracket of the continuous cell problem."""

import runpy
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from helpers import assert_bracket, centred_box

import rb_dolfinx as rb

CONTRASTS = np.array([1e-3, 0.01, 0.3, 1, 7, 1e3])


def obnosov(sigma):
    """A square inclusion of half the cell's side."""
    return np.multiply.outer(np.sqrt((1 + 3 * sigma) / (3 + sigma)), np.eye(2))


def dykhne(sigma):
    """The checkerboard."""
    return np.multiply.outer(np.sqrt(sigma), np.eye(2))


def checkerboard(n):
    half = np.arange(n) < n // 2
    return half[:, None] ^ half


def two_phases(labels, **options):
    cell = rb.Cell.from_voxels(labels)
    return rb.Conduction(cell, {0: 1, 1: "k"}, parameters={"k": (1e-3, 1e3)}, **options)


@pytest.mark.parametrize(("n", "degree"), [(4, 1), (12, 1), (32, 1), (8, 2)])
@pytest.mark.parametrize(
    ("labels", "formula"), [(lambda n: centred_box(n, 2), obnosov), (checkerboard, dykhne)]
)
def test_closed_forms_lie_in_the_bracket(labels, formula, n, degree):
    problem = two_phases(labels(n), degree=degree)
    model = rb.train(problem, tol=0, max_size=10, samples=30, certificate="exact")
    assert model.certified and model.certificate == "exact"
    for size in range(model.size + 1):
        assert_bracket(model.evaluate({"k": CONTRASTS}, size=size), formula(CONTRASTS))
    for sigma in CONTRASTS:
        solution = problem.solve({"k": sigma}, certificate="exact")
        assert solution.certified
        assert_bracket(solution, formula(sigma))


def test_a_fine_mesh_narrows_the_bracket_to_the_published_width():
    problem = rb.library.rectangular_inclusion(n=128, delta=0)
    mu = {"b1": 0.25, "b2": 0.25, "c1": 0.75, "c2": 0.75, "theta": -0.99}
    solution = problem.solve(mu, certificate="exact")
    # From an independent SciPy solver.
    assert (solution.lower[0, 0], solution.tensor[0, 0]) == pytest.approx(
        (0.584482, 0.585463), abs=1e-6
    )
    result = rb.train(problem, tol=2e-3, samples=mu, certificate="exact").evaluate(mu)
    assert result.relative_bound <= 2e-3
    assert_bracket(result, obnosov(0.01))


def test_under_a_shape_map_a_laminate_is_bracketed_to_round_off():
    problem = rb.library.laminate()
    f, sigma = np.array([0.1, 0.37, 0.9]), np.array([10, 0.1, 3])
    model = rb.train(problem, tol=1e-9, certificate="exact")
    result = model.evaluate({"fraction": f, "sigma": sigma})
    means = np.c_[1 - f + f * sigma, 1 / (1 - f + f / sigma)]
    assert_bracket(result, means[:, :, None] * np.eye(2))
    assert result.relative_bound.max() <= 1e-9


def test_training_stops_at_the_error_of_the_mesh_and_says_to_refine():
    problem = two_phases(centred_box(16, 2))
    with pytest.warns(rb.ToleranceWarning, match="refine the mesh"):
        model = rb.train(problem, tol=1e-6, certificate="exact")
    own = max(problem.solve({"k": k}, certificate="exact").relative_bound for k in (1e-3, 1e3))
    assert not model.converged and model.size < 15
    assert own * 0.999 <= model.reached <= own * 1.1


def bent_cell():
    mesh = rb.Cell.from_voxels(np.zeros((2, 2), int)).mesh
    points = mesh.geometry.x
    points[np.isclose(points[:, :2], 0.5).all(axis=1), 0] = 0.6
    return rb.Cell(mesh)


def quadratic_cell(bulge=0.0):
    """One element of nine nodes. Moving its centre changes no Jacobian at a vertex."""
    element = basix.ufl.element("Lagrange", "quadrilateral", 2, shape=(2,))
    points = element.basix_element.points.copy()
    points[8, 0] += bulge
    nodes = np.arange(9)[None]
    return rb.Cell(dolfinx.mesh.create_mesh(MPI.COMM_WORLD, nodes, x=points, e=ufl.Mesh(element)))


def moved(cell, field):
    return rb.Conduction(cell, {0: 1}, shape=rb.Displacements([(1, field)]))


def flat_at_gauss_points(y):
    return [np.prod((y[:2] - 0.5) ** 2 - 1 / 12, axis=0), 0]


def nearly_periodic(y):
    return [0.2 * np.abs(y[0] - 0.5) + 5e-10 * y[0], 0]


def plain_cell():
    return rb.Cell.from_voxels(np.zeros((2, 2), int))


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda: rb.Elasticity(quadratic_cell(), {0: np.eye(3)}, degree=2), "in elasticity"),
        (lambda: rb.library.sphere(n=1), "only straight"),
        (lambda: rb.Stokes(rb.Cell.from_voxels([[0, 1], [0, 1]]), fluid=0), "Stokes flow"),
        (lambda: rb.Conduction(plain_cell(), {0: "2 + y0"}), "constant in each element"),
        (lambda: rb.Conduction(bent_cell(), {0: 1}), "parallelograms"),
        (lambda: rb.Conduction(quadratic_cell(0.1), {0: 1}), "parallelograms"),
        (lambda: moved(quadratic_cell(), flat_at_gauss_points), "affine in each element"),
        (lambda: moved(plain_cell(), nearly_periodic), "exactly alike"),
        (lambda: rb.Conduction(plain_cell(), {0: [[1, 1], [-1, 1]]}), "not symmetric"),
    ],
)
def test_it_says_why_it_does_not_apply(make, reason):
    problem, reason = make(), f"{reason}.*mesh_error"
    mu = {name: low for name, (low, _) in problem.parameters.items()}
    with pytest.raises(rb.CertificateError, match=reason):
        rb.train(problem, certificate="exact")
    with pytest.raises(rb.CertificateError, match=reason):
        problem.solve(mu, certificate="exact")


def test_straight_elements_of_degree_two_are_accepted():
    solution = rb.Conduction(quadratic_cell(), {0: 3}, degree=2).solve(certificate="exact")
    assert_bracket(solution, 3 * np.eye(2))


def test_a_full_solve_brackets_a_strongly_anisotropic_material():
    for angle in np.linspace(0.1, 1.5, 8):
        axis = np.array([np.cos(angle), np.sin(angle)])
        material = np.eye(2) + 1e6 * np.outer(axis, axis)
        problem = rb.Conduction(plain_cell(), {0: material})
        assert_bracket(rb.train(problem, certificate="exact").evaluate(), material)
        assert_bracket(problem.solve(certificate="exact"), material)


def test_the_demo_closes_both_ends_on_the_true_values(tmp_path):
    demo = runpy.run_path(str(Path(__file__).parents[2] / "demos" / "demo_certificates.py"))
    for (lower, upper), value in demo["main_3d"](6, 2, tmp_path).values():
        assert lower[0] < lower[1] < value < upper[1] < upper[0]
    assert (tmp_path / "certificates-3d.png").exists()
