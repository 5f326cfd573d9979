"""Thermal expansion on an image that is solved with no matrix."""

import logging

import numpy as np
from helpers import assert_bracket

import rb_dolfinx as rb


def test_a_stiff_inclusion_that_expands_meets_the_tolerance(caplog):
    """Clamped, it holds ten thousand times the energy that its soft matrix lets it keep."""
    labels = np.zeros((10, 10, 9), int)
    labels[2:6, 3:7, 2:5] = 1
    materials = {0: rb.Isotropic(E=1, nu=0.3), 1: rb.Isotropic(E="k", nu=0.2, alpha=1)}
    problem = rb.Elasticity(rb.Cell.from_voxels(labels), materials, parameters={"k": (1e3, 1e4)})
    with caplog.at_level(logging.INFO, "rb_dolfinx"):
        model = rb.train(problem, tol=1e-4)
    assert "with no matrix" in caplog.text
    assert model.converged

    reduced, full = model.evaluate({"k": 9e3}), problem.solve({"k": 9e3})
    assert_bracket(reduced, full.tensor)
    error = np.abs(reduced.thermal_stress - full.thermal_stress)
    assert (error <= reduced.thermal_stress_bound).all()
