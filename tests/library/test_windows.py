"""Full solves on windows, with each boundary and with oversampling."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from window_reference import window_tensor

import rb_dolfinx as rb
from rb_dolfinx.cell.boundary import BOUNDARIES
from rb_dolfinx.fullorder.oversampling import averaged_over

H = 0.5
WAVE = "(2 + sin(5 * x0 + 3 * x1))"
SKEWED = [[WAVE, "0.5 + 0.3 * x1"], ["-0.2 * x0", f"1 + {WAVE} * x1"]]
AT = {"x0": 0.3, "x1": 0.4}


def wave(x):
    return 2 + np.sin(5 * x[0] + 3 * x[1])


def skewed(x):
    return np.array([[wave(x), 0.5 + 0.3 * x[1]], [-0.2 * x[0], 1 + wave(x) * x[1]]])


def at(medium, corner):
    return lambda y: medium(np.c_[corner] + H * y)


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize(
    ("degree", "oversampling", "margin"), [(1, 1, []), (1, 1.5, [0.2, 0.25]), (2, 1.8, [0.2, 0.4])]
)
def test_a_window_agrees_with_scipy(boundary, degree, oversampling, margin):
    problem = rb.library.window(
        SKEWED, h=H, n=5, degree=degree, boundary=boundary, oversampling=oversampling
    )
    ends = np.sort(np.r_[np.negative(margin), np.linspace(0, 1, 6), np.add(1, margin)])
    expected = window_tensor(at(skewed, [0.3, 0.4]), ends, 2, degree, boundary)
    assert_allclose(problem.solve(AT).tensor, expected, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_a_window_in_3d_agrees_with_scipy(boundary):
    options = {"box": [(0, 1)] * 3, "boundary": boundary, "oversampling": 1.5}
    problem = rb.library.window(f"{WAVE} + x2 * x0", h=H, n=3, **options)
    medium = at(lambda x: np.eye(3)[..., None] * (wave(x) + x[2] * x[0]), [0.3, 0.4, 0.5])
    expected = window_tensor(medium, [-0.25, 0, 1 / 3, 2 / 3, 1, 1.25], 3, 1, boundary)
    assert_allclose(problem.solve(AT | {"x2": 0.5}).tensor, expected, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("boundary", [name for name in BOUNDARIES if name != "mirror"])
@pytest.mark.parametrize("oversampling", [1 + 1e-12, 1 + 1e-6, 1.001])
def test_a_thin_margin_changes_little(boundary, oversampling):
    plain, wider = (
        rb.library.window(WAVE, h=H, n=4, boundary=boundary, oversampling=factor).solve(AT).tensor
        for factor in (1, oversampling)
    )
    assert_allclose(wider.diagonal(), plain.diagonal(), rtol=oversampling - 1)


def test_the_fields_are_those_of_a_unit_gradient_in_the_inner_window():
    problem = rb.library.window(SKEWED, h=H, n=4, boundary="mirror", oversampling=2)
    solution, fields = problem.solve(AT), rb.localize(problem, AT, np.eye(2))
    assert len(fields.phases) == 16 and 0 < fields.points.min() < fields.points.max() < 1
    strain, stress = (
        np.einsum("lep,lepi->il", fields.weights, a) for a in (fields.strain, fields.stress)
    )
    assert_allclose(strain, np.eye(2), rtol=0, atol=1e-12)
    assert_allclose(stress, solution.tensor, rtol=1e-11)

    y = solution.correctors[0].function_space.tabulate_dof_coordinates().round(9)
    nodal = np.array([w.x.array[np.lexsort((y[:, 1], y[:, 0]))] for w in solution.correctors])
    inner = nodal.reshape(2, 9, 9)[:, 2:7, 2:7]
    slopes = 2 * np.diff(inner[:, :, 1:] + inner[:, :, :-1], axis=1) + np.c_[[1, 0]][..., None]
    means = (fields.weights * fields.strain[..., 0]).sum(axis=2) * 16
    assert_allclose(slopes.reshape(2, 16), means, rtol=0, atol=1e-12)
    assert np.abs(np.trapezoid(np.trapezoid(inner))).max() < 1e-12


def test_layers_give_the_means_of_the_inner_ones():
    cell = rb.Cell.from_voxels([[0, 1, 2, 2]] * 2)
    problem = averaged_over(rb.Conduction(cell, {0: 1.0, 1: 3.0, 2: 50.0}), [0, 1])
    assert_allclose(problem.solve().tensor, np.diag([2, 1.5]), rtol=1e-12, atol=1e-12)
    assert_allclose(problem.solve().tortuosity(), [1, 4 / 3], rtol=1e-12)


def test_mesh_error_refers_to_the_oversampled_tensor():
    def window(n, degree=1):
        return rb.library.window(WAVE, h=H, n=n, degree=degree, oversampling=1.5)

    error = window(4).solve(AT).tensor - window(16, degree=2).solve(AT).tensor
    assert_allclose(window(4).mesh_error(AT), error, rtol=0, atol=0.1 * np.abs(error).max())


def test_what_does_not_combine_with_oversampling_is_refused():
    problem = rb.library.window(WAVE, h=H, n=2, oversampling=2)
    with pytest.raises(rb.CertificateError, match="oversampling"):
        problem.solve(AT, certificate="exact")
    with pytest.raises(rb.InputError, match="shape map"):
        averaged_over(rb.library.laminate(), [0])
    for bad in (0.9, np.inf, np.nan, [2, 2], "2", None):
        with pytest.raises(rb.InputError, match="oversampling"):
            rb.library.window(1, h=H, oversampling=bad)
    with pytest.raises(rb.InputError, match=r"oversampling margin.* not positive"):
        rb.library.window("0.1 + x0 + x1", h=H, n=2, oversampling=2)
    with pytest.raises(rb.InputError, match="boundary"):
        rb.library.window(1, h=H, boundary="free")
    with pytest.raises(rb.SolverError, match="memory"):
        rb.library.window(1, h=H, oversampling=1e9)


@pytest.mark.parametrize("start", [1e6, -30.0])
def test_a_polynomial_medium_trains_far_from_the_origin(start):
    def window(start):
        medium = f"1 + (x0 - {start}) ** 2 + 3 * (x0 - {start}) * x1 ** 2"
        box = [(start, start + 0.5), (0, 1)]
        return rb.library.window(medium, h=H, box=box, n=4, boundary="dirichlet", oversampling=1.5)

    result = rb.train(window(start), tol=1e-3).evaluate({"x0": start + 0.25, "x1": 0.4})
    expected = window(0.0).solve({"x0": 0.25, "x1": 0.4}).tensor
    assert result.certified
    assert (np.abs(result.tensor - expected) <= result.bound).all()
    assert result.bound.max() < 2e-3 * expected.max()
