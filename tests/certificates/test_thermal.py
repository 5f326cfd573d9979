"""The bounds on the thermal stress and the thermal expansion."""

import numpy as np
import pytest
from helpers import assert_ordered

import rb_dolfinx as rb

MU = {"E": np.array([0.1, 0.4, 3, 10, 10]), "alpha": np.array([2e-5, -1e-5, 1e-12, -2e-5, 0])}


@pytest.mark.parametrize("kind", ["flux", "residual"])
@pytest.mark.parametrize("top", [2e-5, 1e-4], ids=["centred-on-zero", "off-centre"])
@pytest.mark.parametrize("other", [0, 1e-5])
def test_thermal_bounds_hold_at_every_size(kind, top, other):
    cell = rb.Cell.from_voxels(np.random.default_rng(3).integers(2, size=(6, 6)))
    materials = {
        0: rb.Isotropic(E=1, nu=0.3, alpha=other),
        1: rb.Isotropic(E="E", nu=0.2, alpha="alpha"),
    }
    problem = rb.Elasticity(cell, materials, parameters={"E": (0.1, 10), "alpha": (-2e-5, top)})
    model = rb.train(problem, tol=1e-6, samples=30, certificate=kind)
    solutions = [problem.solve({"E": e, "alpha": a}) for e, a in zip(*MU.values(), strict=True)]
    stress = np.array([solution.thermal_stress for solution in solutions])
    expansion = np.array([solution.thermal_expansion for solution in solutions])

    assert model.converged
    for size in range(model.size + 1):
        result = model.evaluate(MU, size=size)
        assert (np.abs(result.thermal_stress - stress) <= result.thermal_stress_bound).all()
        assert (
            np.abs(result.thermal_expansion - expansion) <= result.thermal_expansion_bound
        ).all()
    assert_ordered(result.lower, np.array([s.tensor for s in solutions]), result.tensor)
    assert result.thermal_expansion_bound.max() < 1e-5 * top
    if not other:  # nothing expands at the last point
        assert not result.thermal_stress_bound[-1].any()
