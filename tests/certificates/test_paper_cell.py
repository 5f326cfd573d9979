"""The brackets on Boyaval's cell, and on the cells where nothing is left to reduce."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from helpers import assert_bracket, assert_ordered, centred_box, diagonals, full_tensors
from helpers import random_points as draw

import rb_dolfinx as rb

KINDS = ["flux", "residual"]


@pytest.fixture(scope="module")
def models(paper_problem, paper_model):
    residual = rb.train(paper_problem, tol=0, max_size=40, certificate="residual")
    return {"flux": paper_model, "residual": residual}


@pytest.fixture(scope="module")
def fresh(paper_problem):
    mu = draw(paper_problem.parameters, 200)
    return mu, full_tensors(paper_problem, mu)


@pytest.mark.parametrize("kind", KINDS)
def test_forty_functions_give_four_digits_and_every_size_brackets(models, fresh, kind):
    model, (mu, exact) = models[kind], fresh
    result = model.evaluate(mu)
    assert (model.certificate, model.size, result.certified) == (kind, 40, True)
    assert (diagonals(result.tensor - exact) / diagonals(exact)).max() <= 1e-4
    for size in range(41):
        assert_bracket(model.evaluate(mu, size=size), exact)


def test_the_flux_bracket_is_four_times_narrower_than_the_residual_one(models, paper_problem):
    mu = draw(paper_problem.parameters, 2000)
    flux, residual = (models[kind].evaluate(mu).relative_bound.max() for kind in KINDS)
    assert flux <= 1.5e-4
    assert 4 * flux <= residual


@pytest.mark.parametrize("kind", KINDS)
def test_the_bracket_holds_when_trained_down_to_round_off(kind):
    problem = rb.library.rectangular_inclusion(n=6)
    model = rb.train(problem, tol=0, samples=50, certificate=kind)
    mu = draw(problem.parameters, 200)
    exact = full_tensors(problem, mu)
    assert model.size <= 35  # the mesh has no more unknowns
    assert model.evaluate(mu).relative_bound.max() < 1e-9
    assert_bracket(model.evaluate(mu), exact)
    few = {name: values[:20] for name, values in mu.items()}  # these take the other kernel
    assert_bracket(model.evaluate(few), exact[:20])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", [*KINDS, "exact"])
@pytest.mark.parametrize("parameters", [{"k": (0.5, 2)}, {"k": (2, 2)}, None])
def test_identical_phases_give_their_own_tensor(kind, parameters):
    k = "k" if parameters else "2"
    material = [[f"2 * {k}", k], [k, f"3 * {k}"]]
    cell = rb.Cell.from_voxels(centred_box(8, 2))
    problem = rb.Conduction(cell, {0: material, 1: material}, parameters=parameters)
    model = rb.train(problem, tol=1e-9, certificate=kind)
    result = model.evaluate({"k": 2} if parameters else None)
    assert model.converged and model.size == 0
    assert_bracket(result, np.array([[4.0, 2.0], [2.0, 6.0]]))
    assert result.relative_bound < 1e-10


@pytest.mark.parametrize("kind", [*KINDS, "exact"])
def test_models_scale_with_the_units(kind):
    def evaluate(length, unit):
        cell = rb.Cell.from_voxels(centred_box(8, 2), size=length)
        problem = rb.Conduction(cell, {0: unit, 1: "k"}, parameters={"k": (unit / 50, unit * 20)})
        model = rb.train(problem, tol=0, max_size=2, certificate=kind)
        result = model.evaluate({"k": unit * np.array([0.1, 3, 10])})
        return np.array([result.tensor, result.lower]) / unit

    plain = evaluate(1, 1)
    for length, unit in [(1e-6, 1e-9), (1e-6, 1e11), (1e3, 1e-9), (1e3, 1e11)]:
        np.testing.assert_allclose(evaluate(length, unit), plain, rtol=1e-9, atol=1e-9)


@pytest.mark.filterwarnings("ignore::rb_dolfinx.Notice")
@pytest.mark.parametrize("kind", KINDS)
def test_a_direction_without_stiffness_does_not_keep_training_from_converging(kind):
    labels = np.array([[0, 1, 9, 9], [0, 0, 9, 9], [1, 0, 0, 9], [0, 1, 9, 9]])
    cell = rb.Cell.from_voxels(labels, void=9)
    problem = rb.Conduction(cell, {0: 1, 1: "k"}, parameters={"k": (1e-3, 1e3)})
    model, mu = rb.train(problem, tol=1e-7, certificate=kind), {"k": np.geomspace(1e-3, 1e3, 7)}
    result = model.evaluate(mu)
    assert model.converged
    assert_bracket(result, full_tensors(problem, mu))
    assert (result.lower[:, 1, 1] <= 0).all() and (result.tensor[:, 1, 1] < 1e-10).all()


@pytest.mark.filterwarnings("ignore::rb_dolfinx.Notice")
@pytest.mark.parametrize("kind", KINDS)
def test_a_cell_without_any_stiffness_brackets_zero(kind):
    cell = rb.Cell.from_voxels(centred_box(4, 2), void=0)
    problem = rb.Conduction(cell, {1: "k"}, parameters={"k": (1, 2)})
    with pytest.warns(rb.ToleranceWarning):  # no relative tolerance can be met at zero
        result = rb.train(problem, certificate=kind, samples=5).evaluate({"k": 1.7})
    assert_bracket(result, np.zeros((2, 2)))
    assert result.bound.max() < 1e-12


def test_the_demo_draws_bounds_above_the_true_errors(tmp_path):
    demo = runpy.run_path(str(Path(__file__).parents[2] / "demos" / "demo_certificates.py"))
    curves = demo["main"](n=8, max_size=10, points=10, output=tmp_path)
    assert (tmp_path / "certificates.png").stat().st_size > 10_000
    for width, error in curves.values():
        assert_ordered(np.diag(error), np.diag(width))
        assert width[-1] < width[0] / 2
