"""The greedy, its samples and its reports."""

import numpy as np
import pytest
from helpers import assert_bracket, centred_box, full_tensors, random_points

import rb_dolfinx as rb
from rb_dolfinx.core.parameters import Ranges
from rb_dolfinx.core.sampling import Sampler
from rb_dolfinx.runtime import memory


@pytest.fixture(scope="module")
def square():
    cell = rb.Cell.from_voxels(centred_box(12, 2))
    return rb.Conduction(cell, {0: 1, 1: "k"}, parameters={"k": (1e-3, 1e3)})


def test_wide_positive_ranges_are_sampled_logarithmically_with_their_corners():
    sample = Sampler(Ranges({"k": (1e-3, 1e3), "t": (-1, 3)})).survey(2000)
    assert np.mean(sample[:, 0] < 1) == pytest.approx(0.5, abs=0.05)
    assert np.mean(sample[:, 1] < 1) == pytest.approx(0.5, abs=0.05)
    corners = {(1e-3, -1), (1e-3, 3), (1e3, -1), (1e3, 3)}
    assert corners <= set(map(tuple, Sampler(Ranges({"k": (1e-3, 1e3), "t": (-1, 3)})).survey(1)))


def test_fresh_points_make_up_for_a_poor_sample(square):
    model = rb.train(square, tol=1e-8, samples=1)
    assert model.converged
    assert model.evaluate({"k": np.geomspace(1e-3, 1e3, 5001)}).relative_bound.max() <= 1e-8


def test_given_samples_are_the_only_ones(square):
    values = np.array([2.0, 3.0, 2.0])
    model = rb.train(square, tol=1e-8, samples={"k": values})
    assert {step.mu["k"] for step in model.history[2:]} == {2.0, 3.0}  # after the centre
    assert model.evaluate({"k": values}).relative_bound.max() <= 1e-8
    assert model.evaluate({"k": 1e-3}).relative_bound > 1e-6


def test_the_history_gives_the_worst_bound_on_the_sample_at_each_size(paper_problem):
    sample = random_points(paper_problem.parameters, 3000)
    model = rb.train(paper_problem, tol=0, max_size=32, samples=sample)
    assert [step.size for step in model.history] == list(range(1, 33))
    for step in model.history:
        worst = model.evaluate(sample, size=step.size).relative_bound.max()
        assert step.bound == pytest.approx(worst, rel=1e-6)


def test_a_missed_tolerance_is_reported_with_what_was_reached(square):
    with pytest.warns(rb.ToleranceWarning, match="max_size = 3") as caught:
        model = rb.train(square, tol=1e-8, max_size=3)
    assert not model.converged
    assert f"{model.reached:.2e}" in str(caught[0].message)
    assert caught[0].filename == __file__
    assert "above tol" in repr(model)
    mu = {"k": np.geomspace(1e-3, 1e3, 7)}
    assert_bracket(model.evaluate(mu), full_tensors(square, mu))


def test_a_tolerance_below_round_off_ends_and_says_so(square):
    with pytest.warns(rb.ToleranceWarning, match="round-off"):
        assert rb.train(square, tol=1e-17).size < 40


def test_the_seed_decides_the_model(paper_problem):
    def picks(seed):
        return [s.mu for s in rb.train(paper_problem, tol=0, max_size=25, seed=seed).history]

    assert picks(1) == picks(1) != picks(2)


def test_the_progress_bar_shows_the_bound(square, capsys):
    model = rb.train(square, progress=True)
    assert f"{model.size} basis functions, bound" in capsys.readouterr().err
    rb.train(square, progress=False)
    assert not capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tol": -1}, "tol"),
        ({"tol": float("nan")}, "tol"),
        ({"max_size": 0}, "max_size"),
        ({"samples": 2.5}, "samples"),
        ({"samples": {"k": []}}, "no point"),
        ({"samples": {"k": [1e4]}}, "outside its range"),
        ({"certificate": "best"}, "certificate"),
        ({"petsc_options": {"pc_type": "unheard_of"}}, "petsc_options"),
    ],
)
def test_bad_arguments_are_refused(square, options, message):
    with pytest.raises(rb.InputError, match=message):
        rb.train(square, **options)


@pytest.mark.parametrize(
    "options",
    [{"pc_type": "jacobi", "ksp_max_it": 2}, {"pc_type": "jacobi", "ksp_type": "preonly"}],
)
def test_a_solver_that_does_not_converge_raises(square, options):
    with pytest.raises(rb.SolverError, match="did not converge"):
        square.solve({"k": 100}, petsc_options=options)
    with pytest.raises(rb.SolverError, match="did not converge"):
        rb.train(square, petsc_options=options)


def test_multigrid_is_chosen_for_a_large_3d_cell_and_agrees_with_a_factorization(caplog):
    caplog.set_level("DEBUG", "rb_dolfinx")
    image = rb.Cell.from_voxels(centred_box(20, 3))
    problem = rb.Conduction(rb.Cell(image.mesh, image.tags), {0: 1, 1: 0.01})
    automatic = problem.solve().tensor
    assert "an iterative solver (3D" in caplog.text and "cg with gamg: " in caplog.text
    direct = problem.solve(petsc_options={"pc_type": "cholesky"}).tensor
    np.testing.assert_allclose(automatic, direct, rtol=0, atol=1e-12)


@pytest.mark.parametrize(("n", "degree", "direct"), [(12, 1, False), (6, 2, True)])
def test_at_equal_size_only_the_quadratic_elastic_cell_is_factorized(n, degree, direct, caplog):
    caplog.set_level("INFO", "rb_dolfinx")
    materials = {0: rb.Isotropic(E=1, nu=0.3), 1: rb.Isotropic(E=5, nu=0.2)}
    problem = rb.Elasticity(rb.Cell.from_voxels(centred_box(n, 3)), materials, degree=degree)
    automatic = problem.solve().tensor
    assert ("a factorization" in caplog.text) == direct
    other = problem.solve(petsc_options={"pc_type": "gamg" if direct else "cholesky"}).tensor
    np.testing.assert_allclose(automatic, other, rtol=0, atol=1e-10)


def test_a_cell_too_large_for_memory_is_refused_with_the_estimate(monkeypatch):
    with pytest.raises(rb.SolverError, match=r"estimated [\d,.]+ GB"):
        rb.Cell.from_voxels(np.broadcast_to(1, (4000, 4000, 4000)))
    cell = rb.Cell.from_voxels(centred_box(16, 3))
    monkeypatch.setattr(memory, "machine_memory", lambda: 1e8)
    solid = rb.Isotropic(E=1, nu=0.3)
    with pytest.raises(rb.SolverError, match=r"estimated [\d.]+ GB"):
        rb.Elasticity(cell, {0: solid, 1: solid}, degree=2)
