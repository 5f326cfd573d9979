"""The shape map that changes the lattice."""

import pickle
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from helpers import assert_bracket, diagonals, full_tensors, random_points
from launcher import run
from online.test_compiled_models import Exported
from physics.moved import moved_cell, plane_move
from physics.reference import homogenize, hooke

import rb_dolfinx as rb
from rb_dolfinx.fullorder import choice
from rb_dolfinx.fullorder.problem import discretizations_of

RANGES = {"s": (0.6, 1.8), "g": (-0.5, 0.7)}
MU = {"s": 1.5, "g": 0.4}
FORMULAS = [["s", "g", 0.1], ["g / 3 - 0.2", 0.9, 0], ["s * g / 2", -0.2, 1.2]]
VALUES = np.array([[1.5, 0.4, 0.1], [0.4 / 3 - 0.2, 0.9, 0], [0.3, -0.2, 1.2]])
PLANES = rb.Breakpoints({0: {0.25: "0.3 + g / 10"}})
KINDS = ["conduction", "hall", "located", "strain", "stress", "generalized"]


def labels(dim=2):
    image = np.zeros((4, 4, 3)[:dim], int)
    image[1:3, 1, ...] = image[2, 2, ...] = 1
    image[(1, 2, 1)[:dim]] = 2
    return image


def voxels(dim=2, void=2, **options):
    return rb.Cell.from_voxels(labels(dim) if void else labels(dim) % 2, void=void, **options)


def stretch(dim=2):
    return rb.Stretch([row[:dim] for row in FORMULAS[:dim]])


def problem_of(kind, cell, **options):
    if kind in ("conduction", "hall", "located"):
        matrix = np.array([[5.0, 1, 0], [1, 3, -1], [0, -1, 2]])[: cell.dim, : cell.dim]
        matrix[0, 1] += kind == "hall"
        first = "2 + y0 + y1 / 2" if kind == "located" else 1.0
        return rb.Conduction(cell, {0: first, 1: matrix.tolist()}, **options)
    fibre = rb.TransverselyIsotropic(EL=9, ET=4, GLT=2, nuLT=0.2, nuTT=0.3, axis=0, alpha=(1, 3))
    solids = {0: rb.Isotropic(E=1, nu=0.3, alpha=5), 1: fibre.rotated(0.4)}
    return rb.Elasticity(cell, solids, plane=kind, **options)


def assert_close(found, expected, accuracy=1e-10):
    np.testing.assert_allclose(found, expected, rtol=0, atol=accuracy * abs(expected).max())


def assert_same(found, expected, accuracy=1e-10):
    assert_close(found.tensor, expected.tensor, accuracy)
    if "elasticity" in repr(expected):
        assert_close(found.thermal_stress, expected.thermal_stress, accuracy)
    else:
        assert_close(found.tortuosity(), expected.tortuosity(), accuracy)


@cache
def trained(kind, certificate="auto"):
    problem = problem_of(kind, voxels(), shape=stretch(), parameters=RANGES)
    return problem, rb.train(problem, tol=1e-6, certificate=certificate, samples=100)


@pytest.mark.parametrize(
    ("kind", "dim", "shaped"),
    [
        *((kind, 2, False) for kind in KINDS),
        *((kind, 2, True) for kind in ("conduction", "strain", "generalized")),
        ("conduction", 3, True),
        ("strain", 3, False),
    ],
)
def test_a_stretch_equals_the_deformed_mesh_with_its_own_lattice(kind, dim, shaped):
    shape = [PLANES, stretch(dim)] if shaped else stretch(dim)
    problem = problem_of(kind, voxels(dim), shape=shape, parameters=RANGES)
    cell = moved_cell(
        voxels(dim), plane_move(0, 0.25, 0.34) if shaped else None, VALUES[:dim, :dim]
    )
    found, expected = problem.solve(MU), problem_of(kind, cell).solve()
    assert_same(found, expected)
    for ours, theirs in zip(found.correctors, expected.correctors, strict=True):
        width = ours.function_space.dofmap.bs  # the two means weigh the nodes differently
        fields = [w.x.array.reshape(-1, width) - w.x.array[:width] for w in (ours, theirs)]
        assert_close(*fields, 1e-8)


def test_a_stretch_agrees_with_a_separate_solver():
    cell, laws = voxels(), {0: hooke(1, 0.3, 2), 1: hooke(9, 0.2, 2)}
    found = rb.Elasticity(cell, laws, shape=stretch(), parameters=RANGES).solve(MU)
    matrix = VALUES[:2, :2]
    expected = homogenize(cell, laws, lambda y: y @ matrix.T) / np.linalg.det(matrix)
    assert_close(found.tensor, expected)


@pytest.mark.parametrize("size", [1e-6, 1e6])
def test_the_size_of_the_cell_does_not_matter(size):
    shape = rb.Stretch([[f"{size} * ({entry})" for entry in row[:2]] for row in FORMULAS[:2]])
    problem = problem_of("strain", voxels(), shape=shape, parameters=RANGES)
    model = rb.train(problem, tol=1e-6, samples=100)
    assert model.certified and model.converged
    assert_same(model.evaluate(MU), trained("strain")[0].solve(MU), 1e-5)


@pytest.mark.parametrize(
    ("kind", "certificate"),
    [*((kind, "auto") for kind in KINDS if kind != "stress"), ("strain", "residual")],
)
def test_the_bracket_is_certified_even_with_holes(kind, certificate):
    problem, model = trained(kind, certificate)
    assert model.certified and model.converged
    proven_by_fluxes = certificate == "auto" and kind not in ("hall", "located")
    assert model.certificate == ("flux" if proven_by_fluxes else "residual")
    assert model.evaluate(random_points(RANGES, 300)).relative_bound.max() <= 1.2e-6
    mu = random_points(RANGES, 3)
    exact = full_tensors(problem, mu)
    for size in (0, model.size // 2, model.size):
        result = model.evaluate(mu, size=size)
        if kind == "hall":
            assert (abs(result.tensor - exact) <= result.bound).all()
        else:
            assert_bracket(result, exact)
        if kind == "strain":
            result = model.evaluate(MU, size=size)
            error = abs(result.thermal_stress - problem.solve(MU).thermal_stress)
            assert (error <= result.thermal_stress_bound).all()
    assert_same(model.evaluate(MU), problem.solve(MU), 1e-5)


@pytest.mark.parametrize("kind", ["conduction", "strain"])
def test_a_stretch_after_moving_planes_is_certified(kind):
    shape = [PLANES, rb.Stretch([["s", 0], [0, 1]])]
    problem = problem_of(kind, voxels(void=None), shape=shape, parameters=RANGES)
    model, mu = rb.train(problem, tol=1e-3, samples=100), random_points(RANGES, 3)
    assert model.certified and model.converged
    assert_bracket(model.evaluate(mu), full_tensors(problem, mu))


def test_a_stretch_after_a_curved_map_is_estimated():
    wave = rb.Displacements(
        [("g / 20", lambda y: [np.sin(2 * np.pi * y[1]) * y[0] * (1 - y[0]), 0])]
    )
    problem = problem_of("conduction", voxels(), shape=[wave, stretch()], parameters=RANGES)
    model, mu = rb.train(problem, tol=1e-3, samples=100), random_points(RANGES, 3)
    assert model.converged and not model.certified
    assert_bracket(model.evaluate(mu), full_tensors(problem, mu))


def test_the_exact_bracket_holds_the_sheared_checkerboard():
    """The determinant of its tensor is the product of the two conductivities, whatever F is."""
    cell = rb.Cell.from_voxels(np.kron(np.eye(2, dtype=int), np.ones((4, 4), int)))
    problem = rb.Conduction(cell, {0: 1, 1: 2}, shape=stretch(), parameters=RANGES)
    with warnings.catch_warnings(action="ignore", category=rb.ToleranceWarning):
        model = rb.train(problem, tol=2e-2, certificate="exact", samples=50)
    for result in (problem.solve(MU, certificate="exact"), model.evaluate(MU)):
        assert result.certified
        assert 1.9 < np.linalg.det(result.lower) < 2 < np.linalg.det(result.tensor) < 2.1


@pytest.mark.parametrize("boundary", ["periodic", "mirror"])
def test_a_stretched_image_needs_no_matrix(boundary, monkeypatch):
    if boundary == "mirror":
        shape, cell = (
            rb.Stretch([["s", 0], [0, "1 + g"]]),
            voxels(boundary=boundary, size=(1.5, 1.4)),
        )
    else:
        shape, cell = stretch(), moved_cell(voxels(), None, VALUES[:2, :2])
    expected = problem_of("strain", cell).solve()
    monkeypatch.setattr(choice, "_mesh_advantage", lambda *_: None)
    problem = problem_of("strain", voxels(boundary=boundary), shape=shape, parameters=RANGES)
    assert discretizations_of(problem, None, choice.Job())[0].name == "voxels"
    assert_same(problem.solve(MU), expected)
    model = rb.train(problem, tol=1e-4, samples=100)
    assert model.certified and model.converged
    assert_bracket(model.evaluate(MU), expected.tensor)


@pytest.mark.parametrize("kind", ["hall", "strain"])
def test_the_gradient_the_kernel_in_c_and_the_file_follow(kind, tmp_path):
    model = trained(kind)[1]
    model.save(tmp_path / "model.npz")
    mu, expected = random_points(RANGES, 5), model.evaluate(random_points(RANGES, 5))
    for other in (
        model.compiled(),
        rb.load(tmp_path / "model.npz"),
        pickle.loads(pickle.dumps(model)),
    ):
        assert_same(other.evaluate(mu), expected)
        assert_close(diagonals(other.evaluate(mu).bound), diagonals(expected.bound), 1e-4)
        for name, slope in other.gradient(MU).items():
            ahead, behind = (
                model.evaluate(MU | {name: MU[name] + h}).tensor for h in (1e-5, -1e-5)
            )
            assert_close(slope, (ahead - behind) / 2e-5, 1e-7)
        shares = other.volume_fractions(MU)
        assert shares == pytest.approx({0: 12 / 16, 1: 3 / 16}, rel=1e-14)


def test_the_exported_code_follows(tmp_path):
    model = trained("strain")[1]
    call, point, result = Exported(model, tmp_path), [[*MU.values()]], model.evaluate(MU)
    status, tensor, lower = call("evaluate", point, (3, 3), (3, 3))
    assert status == 0
    assert_close(np.r_[tensor, lower], np.array([result.tensor, result.lower]))
    assert_close(call("thermal_stress", point, (3,), None)[1][0], result.thermal_stress)
    assert_close(call("gradient", point, (2, 3, 3))[1][0], np.array([*model.gradient(MU).values()]))


def test_a_shear_that_round_off_spoils_gets_a_notice():
    thin, turn = np.diag([1, 1e-3]), np.array([[0.6, -0.8], [0.8, 0.6]])
    with warnings.catch_warnings(action="error"):
        problem_of("strain", voxels(), shape=rb.Stretch(turn @ thin))
    with pytest.warns(rb.Notice, match="round-off may cost"):
        problem_of("strain", voxels(), shape=rb.Stretch(thin @ turn))


def test_a_checkpoint_resumes_its_own_stretch_alone(tmp_path):
    (problem, whole), path = trained("conduction"), tmp_path / "run.checkpoint"
    with pytest.warns(rb.ToleranceWarning):
        rb.train(problem, tol=1e-6, samples=100, max_size=4, checkpoint=path)
    resumed = rb.train(problem, tol=1e-6, samples=100, checkpoint=path)
    assert resumed.size == whole.size
    assert_same(resumed.evaluate(MU), whole.evaluate(MU))
    shape = rb.Stretch([["s", "g"], [0, 1]])
    with pytest.raises(rb.Error, match="another material or shape"):
        rb.train(
            problem_of("conduction", voxels(), shape=shape, parameters=RANGES), checkpoint=path
        )


@pytest.mark.parametrize(
    ("shape", "message"),
    [
        ([[1, 0], [0, -1]], "determinant is not positive"),
        ([[1, 1], [1, 1]], "determinant is not positive"),
        ([["s", "2 * g"], [1, 1]], "determinant is not positive at"),
        ([["s", 0], [0, "1 + y0"]], "matrix of the Stretch.*y0"),
        (np.eye(3), "matrix of the Stretch: Expected 2 x 2"),
        ([1, 2], "2 x 2 or 3 x 3"),
        ([[1, 0], [1]], "2 x 2 or 3 x 3"),
    ],
)
def test_a_bad_matrix_is_refused(shape, message):
    with pytest.raises(rb.InputError, match=message):
        problem_of("conduction", voxels(), shape=rb.Stretch(shape), parameters=RANGES)


def test_a_stretch_comes_last_and_keeps_a_mirrored_cell_a_box():
    for shape in ([stretch(), PLANES], [stretch(), stretch()], [PLANES, PLANES], "shear"):
        with pytest.raises(rb.InputError, match="and then a Stretch"):
            problem_of("conduction", voxels(), shape=shape, parameters=RANGES)
    with pytest.raises(rb.InputError, match="must be diagonal"):
        problem_of("conduction", voxels(boundary="mirror"), shape=stretch(), parameters=RANGES)


def test_two_ranks():
    assert "passed" in run(2, Path(__file__).with_name("stretch_ranks_script.py"))
