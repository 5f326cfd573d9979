import copy
import tracemalloc

import numpy as np
import pytest
from helpers import centred_box, random_points

import rb_dolfinx as rb

CENTRE = {"b1": 0.25, "b2": 0.25, "c1": 0.75, "c2": 0.75, "theta": -0.5}


def test_parameters_broadcast(paper_model):
    b1, theta = np.linspace(0.15, 0.35, 3)[:, None], [-0.9, -0.5, -0.1, 0]
    result = paper_model.evaluate(CENTRE | {"b1": b1, "theta": theta})
    assert result.tensor.shape == result.lower.shape == result.bound.shape == (3, 4, 2, 2)
    single = paper_model.evaluate(CENTRE | {"b1": 0.35, "theta": -0.1})
    np.testing.assert_allclose(result.tensor[2, 2], single.tensor, rtol=0, atol=1e-14)
    assert single.tensor.shape == (2, 2)


def test_large_and_small_batches_agree(paper_model):
    mu = random_points(paper_model.parameters, 2500)
    large = paper_model.evaluate(mu)
    small = paper_model.evaluate({name: values[::100] for name, values in mu.items()})
    np.testing.assert_allclose(large.tensor[::100], small.tensor, rtol=0, atol=1e-14)
    np.testing.assert_allclose(large.lower[::100], small.lower, rtol=0, atol=1e-14)
    np.testing.assert_array_equal(paper_model.evaluate(mu, bounds=False).tensor, large.tensor)


def test_an_empty_batch_gives_an_empty_result(paper_model):
    mu = CENTRE | {"theta": np.empty((0, 3))}
    result = paper_model.evaluate(mu)
    assert result.tensor.shape == result.lower.shape == result.bound.shape == (0, 3, 2, 2)
    assert paper_model.gradient(mu)["b1"].shape == (0, 3, 2, 2)
    assert "0 x 3 points" in repr(result)


def test_work_space_does_not_grow_with_the_batch(paper_model):
    mu = random_points(paper_model.parameters, 100_000)
    tracemalloc.start()
    paper_model.evaluate(mu, size=10)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100_000 * 8 * 12**2 / 4  # a quarter of all the reduced matrices at once


def test_without_bounds_nothing_is_certified(paper_model):
    result = paper_model.evaluate(CENTRE, bounds=False)
    assert not result.certified
    with pytest.raises(rb.CertificateError, match="bounds=True"):
        _ = result.lower


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"k": 1}, "unknown parameter 'k'"),
        ({"theta": [-0.5, np.nan, np.nan]}, "'theta' is NaN at 2 of 3 points.*index 1"),
        ({"b1": [0.2, 0.2, 0.2, 0.36]}, r"'b1' is outside .*0.35\] at 1 of 4 points.*index 3"),
        ({"b1": [[0.2, 0.2], [np.inf, 0.2]]}, r"index \(1, 0\)"),
        ({"theta": 1e-9}, "'theta' is outside"),
        ({"theta": "cold"}, "real number"),
        ({"theta": -0.5 + 0j}, "real number"),
        ({"theta": None}, "real number"),
        ({"b1": [0.2] * 2, "b2": [0.2] * 3}, "do not broadcast"),
    ],
)
def test_bad_parameters_are_named(paper_model, change, message):
    with pytest.raises(rb.InputError, match=message):
        paper_model.evaluate(CENTRE | change)


def test_a_missing_parameter_and_a_bad_size_are_named(paper_model):
    with pytest.raises(rb.InputError, match="missing parameter 'theta'"):
        paper_model.evaluate({name: CENTRE[name] for name in list(CENTRE)[:4]})
    for size in (-1, 41, 2.5):
        with pytest.raises(rb.InputError, match="size"):
            paper_model.evaluate(CENTRE, size=size)


def test_round_off_at_the_ends_of_a_range_is_accepted(paper_model):
    ends = paper_model.evaluate(CENTRE | {"b1": [0.15, 0.35], "theta": [0.0, -0.99]})
    mu = CENTRE | {"b1": [0.15 - 1e-16, 0.35 + 1e-16], "theta": [1e-17, -0.99 - 2e-16]}
    np.testing.assert_allclose(paper_model.evaluate(mu).tensor, ends.tensor, rtol=0, atol=1e-14)


def test_a_copy_of_a_model_has_the_same_gradient(paper_model, tmp_path):
    paper_model.save(tmp_path / "model.npz")
    twin = copy.deepcopy(rb.load(tmp_path / "model.npz"))
    np.testing.assert_array_equal(twin.gradient(CENTRE)["b1"], paper_model.gradient(CENTRE)["b1"])


def voxel_problem(physics, materials):
    cell = rb.Cell.from_voxels(np.tril(centred_box(8, 2)))
    return physics(cell, materials, parameters={"a": (1, 4), "b": (0.1, 0.4)})


GRADIENT_CASES = {
    "shape": lambda: rb.library.rectangular_inclusion(4),
    "curved shape": lambda: rb.library.disc(n=2, fraction=(0.2, 0.4)),
    "non-symmetric": lambda: voxel_problem(rb.Conduction, {0: 1, 1: [["a", "b"], ["-b", "a"]]}),
    "elastic": lambda: voxel_problem(
        rb.Elasticity, {0: rb.Isotropic(E=1, nu=0.3), 1: rb.Isotropic(E="a", nu="b", alpha="a")}
    ),
}


@pytest.mark.parametrize("case", GRADIENT_CASES)
def test_the_gradient_matches_differences_of_the_full_solve(case):
    problem = GRADIENT_CASES[case]()
    model = rb.train(problem, tol=1e-8)
    mu = {name: 0.4 * low + 0.6 * high for name, (low, high) in problem.parameters.items()}
    single = model.gradient(mu)
    batch = model.gradient({name: np.full(300, value) for name, value in mu.items()})
    for name, (low, high) in problem.parameters.items():
        step = 1e-5 * (high - low)
        above, below = (problem.solve(mu | {name: mu[name] + s}).tensor for s in (step, -step))
        expected = (above - below) / (2 * step)
        np.testing.assert_allclose(
            single[name], expected, rtol=0, atol=1e-5 * np.abs(expected).max()
        )
        np.testing.assert_allclose(batch[name][-1], single[name], rtol=0, atol=1e-11)
