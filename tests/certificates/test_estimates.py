"""Brackets that rest on an interpolated coefficient: they hold here, and do not claim a proof."""

import numpy as np
import pytest
from helpers import assert_bracket, full_tensors, random_points

import rb_dolfinx as rb

BUMP = "(1 + 5 * exp(-((y0 - c)**2 + (y1 - 0.5)**2) / 0.1))"


def trained(material, **options):
    cell = rb.Cell.from_voxels(np.zeros((8, 8), int))
    problem = rb.Conduction(cell, {0: material}, parameters={"c": (0.3, 0.7)})
    model = rb.train(problem, tol=1e-5, samples=50, **options)
    mu = random_points(problem.parameters, 20)
    assert model.converged and model.interpolation_error > 0 and not model.certified
    results = [model.evaluate(mu, size=size) for size in range(model.size + 1)]
    assert not any(result.certified for result in results)
    return results, full_tensors(problem, mu)


@pytest.mark.parametrize("kind", ["flux", "residual"])
def test_a_moving_bump(kind):
    results, exact = trained(BUMP, certificate=kind)
    for result in results:
        assert_bracket(result, exact)


def test_a_moving_bump_with_a_hall_term():
    results, exact = trained([[BUMP, f"{BUMP} / 2"], [f"-{BUMP} / 2", 2]])
    for result in results:
        assert (np.abs(result.tensor - exact) <= result.bound).all()


def test_a_lattice_is_bracketed_at_sizes_that_training_did_not_validate(tmp_path):
    problem = rb.library.strut_lattice("elasticity", n=12)
    rb.train(problem, tol=1e-3).save(tmp_path / "model.npz")
    model, mu = rb.load(tmp_path / "model.npz"), random_points(problem.parameters, 30)
    exact = full_tensors(problem, mu)
    assert not model.certified
    for size in range(model.size + 1):
        assert_bracket(model.evaluate(mu, size=size), exact)
