"""Conductivities with a Hall term."""

import numpy as np
import pytest
from helpers import diagonals, full_tensors, random_points

import rb_dolfinx as rb

RANGES = {"k": (0.2, 5), "h": (-2, 2)}
MATERIALS = {0: 1, 1: [["k", "h"], ["-h", "k"]]}


@pytest.fixture(scope="module")
def problem():
    labels = np.random.default_rng(0).integers(2, size=(12, 12))
    return rb.Conduction(rb.Cell.from_voxels(labels), MATERIALS, parameters=RANGES)


@pytest.fixture(scope="module")
def model(problem):
    return rb.train(problem, tol=1e-7)


def laminate(first, second):
    """Equal layers normal to y0."""
    layers = np.array(np.broadcast_arrays(first, second))
    (a, b), (c, d) = np.moveaxis(layers, (-2, -1), (0, 1))
    across = 1 / (1 / a).mean(axis=0)
    right, left = (b / a).mean(axis=0), (c / a).mean(axis=0)
    along = (d - b * c / a).mean(axis=0) + across * left * right
    return np.moveaxis([[across, across * right], [across * left, along]], (0, 1), (-2, -1))


@pytest.mark.parametrize("strength", [2, 1e4])
def test_a_laminate_has_its_closed_form(strength):
    ranges = RANGES | {"h": (-strength, strength)}
    cell = rb.Cell.from_voxels(np.repeat([[0], [0], [0], [1], [1], [1]], 3, axis=1))
    model = rb.train(rb.Conduction(cell, MATERIALS, parameters=ranges), tol=1e-6)
    mu = random_points(ranges, 50)
    k, h = mu.values()
    exact = laminate(np.eye(2), np.moveaxis([[k, h], [-h, k]], 2, 0))
    result = model.evaluate(mu)
    assert (np.abs(result.tensor - exact) <= result.bound).all()
    assert model.converged


def test_the_allowance_for_round_off_covers_a_strong_skew_part():
    cell = rb.Cell.from_voxels(np.zeros((7, 3), int))
    problem = rb.Conduction(cell, {0: MATERIALS[1]}, parameters=RANGES | {"h": (-1e5, 1e5)})
    mu = random_points(problem.parameters, 50)
    k, h = mu.values()
    result = rb.train(problem).evaluate(mu)
    assert (np.abs(result.tensor - np.moveaxis([[k, h], [-h, k]], 2, 0)) <= result.bound).all()


def test_the_entrywise_bound_holds_at_every_size(problem, model):
    mu = random_points(RANGES, 40)
    exact = full_tensors(problem, mu)
    assert model.certified and model.converged and model.certificate == "residual"
    for size in range(model.size + 1):
        result = model.evaluate(mu, size=size)
        assert (np.abs(result.tensor - exact) <= result.bound).all()


def test_the_tensor_is_accurate_to_second_order(problem, model):
    """Against the correctors' error, which is about the root of the bound."""
    mu = random_points(RANGES, 20)
    exact = full_tensors(problem, mu)
    results = [model.evaluate(mu, size=size) for size in range(8, model.size, 4)]
    errors = [np.abs(result.tensor - exact).max() for result in results]
    residuals = [np.sqrt(diagonals(result.bound).max()) for result in results]
    assert residuals[-1] < residuals[0] / 30
    assert np.polyfit(np.log(residuals), np.log(errors), 1)[0] > 1.7


def test_there_is_no_lower_tensor_and_no_flux_certificate(problem, model):
    with pytest.raises(rb.CertificateError, match=r"no lower bound.*Use \.bound"):
        _ = model.evaluate({"k": 1, "h": 1}).lower
    with pytest.raises(rb.CertificateError, match="not symmetric"):
        rb.train(problem, certificate="flux")
