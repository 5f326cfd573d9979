"""Interpolated terms for a solid with one expansion, which it follows without any energy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rb_dolfinx as rb

ALPHA = 9e-6


def perforated():
    solid = rb.Isotropic(E=110e9, nu=0.33, alpha=ALPHA)
    return rb.library.disc(
        "elasticity", hole=True, n=2, materials={"matrix": solid}, plane="stress"
    )


def graded():
    solid = rb.Isotropic(E="1e9 * (2 + sin(6 * y0))", nu="0.2 / (1 + fraction * y1)", alpha=ALPHA)
    cell, ranges = rb.Cell.from_voxels(np.zeros((5, 3), int)), {"fraction": (0.1, 0.6)}
    return rb.Elasticity(cell, {0: solid}, parameters=ranges, plane="stress")


@pytest.mark.parametrize("make", [perforated, graded])
def test_it_trains_and_expands_as_its_solid(make):
    problem = make()
    model = rb.train(problem, tol=1e-3)
    assert model.converged and 0 < model.interpolation_error < 1e-4
    for fraction in (0.13, 0.52):
        result, full = model.evaluate({"fraction": fraction}), problem.solve({"fraction": fraction})
        assert (np.abs(result.tensor - full.tensor) <= result.bound).all()
        miss = np.abs(result.thermal_stress - full.thermal_stress)
        assert (miss <= result.thermal_stress_bound).all()
        miss = np.abs(result.thermal_expansion - [ALPHA, ALPHA, 0])
        assert (miss <= result.thermal_expansion_bound).all()
        assert_allclose(result.thermal_expansion[:2], ALPHA, rtol=1e-4)
