"""Cells with many phases, against laminates and against the same material as one UFL term."""

import dolfinx
import numpy as np
import pytest
from helpers import assert_bracket
from numpy.testing import assert_allclose

import rb_dolfinx as rb
from rb_dolfinx.fullorder.choice import Job
from rb_dolfinx.fullorder.problem import discretizations_of

GRAINS = 40


def definite(count, size):
    roots = np.random.default_rng(0).standard_normal((count, size, size))
    return roots @ roots.swapaxes(1, 2) + np.eye(size)


def layers():
    return rb.Cell.from_voxels(np.repeat(np.arange(GRAINS)[:, None], 2, axis=1))


@pytest.mark.parametrize("certificate", ["flux", "residual", "exact"])
def test_layers_of_numbers_multiples_and_a_moving_plane_give_the_means(certificate):
    values = np.random.default_rng(1).uniform(1, 9, (GRAINS, 2))
    materials = {i: np.diag(pair) for i, pair in enumerate(values)}
    materials |= {i: [[f"{a} * k", 0], [0, f"{b} * k"]] for i, (a, b) in enumerate(values[:20])}
    shape, ranges = rb.Breakpoints({0: {0.5: "w"}}), {"k": (0.1, 10), "w": (0.3, 0.7)}
    problem = rb.Conduction(layers(), materials, parameters=ranges, shape=shape)
    assert len(discretizations_of(problem, None, Job())[0].coefficient.quadrature.regions) == 2

    widths, scaled = np.repeat([0.4, 0.6], 20) / 20, values * np.repeat([3, 1], 20)[:, None]
    exact = np.diag([1 / (widths @ (1 / scaled[:, 0])), widths @ scaled[:, 1]])
    mu = {"k": 3, "w": 0.4}
    assert_allclose(problem.solve(mu).tensor, exact, rtol=1e-11, atol=1e-11)
    result = rb.train(problem, tol=1e-7, samples=20, certificate=certificate).evaluate(mu)
    assert result.certified and result.relative_bound <= 1e-7
    assert_bracket(result, exact)


def test_anisotropic_grains_equal_one_written_term_and_expand_freely_together():
    labels = np.random.default_rng(2).permutation(49).reshape(7, 7) % GRAINS
    cell, stiffness = rb.Cell.from_voxels(labels), 1e9 * definite(GRAINS, 3)
    solids = {i: rb.Anisotropic(matrix, alpha=2e-5) for i, matrix in enumerate(stiffness)}
    problem = rb.Elasticity(cell, solids)

    field = dolfinx.fem.Function(dolfinx.fem.functionspace(cell.mesh, ("DG", 0, (3, 3))))
    voxels = (7 * field.function_space.tabulate_dof_coordinates()[:, :2]).astype(int)
    field.x.array[:] = stiffness[labels[tuple(voxels.T)]].ravel()
    expected = rb.Elasticity.from_terms(cell, [(1, field)]).solve().tensor
    trained = rb.train(problem).evaluate()
    assert_bracket(trained, expected)
    for result in (problem.solve(), trained):
        assert_allclose(result.tensor, expected, rtol=1e-8)
        assert_allclose(result.thermal_expansion, [2e-5, 2e-5, 0], rtol=1e-8, atol=1e-13)


def test_the_one_bad_grain_is_named():
    materials = dict(enumerate(definite(GRAINS, 2))) | {31: [[1, 2], [2, 1]]}
    with pytest.raises(rb.InputError, match=r"phase 31 is not positive\.$"):
        rb.Conduction(layers(), materials)
