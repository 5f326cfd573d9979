"""Parts that turn freely have a gradient without energy, which an interpolation does not keep."""

import numpy as np
import pytest

import rb_dolfinx as rb

SOLIDS = {
    "a strip and an island": ((8, 8), [np.s_[:, :2], np.s_[3:5, 4:6]]),
    "a rod": ((4, 4, 4), [np.s_[:, :2, :2]]),
}


def bulge(y):
    return np.sin(2 * np.pi * y[1]) * (1 + np.sin(2 * np.pi * y[0]) / 2)


@pytest.mark.filterwarnings("ignore::rb_dolfinx.Notice")
@pytest.mark.parametrize("solid", SOLIDS)
def test_rods_in_a_void_train_under_a_curved_map(solid):
    shape, parts = SOLIDS[solid]
    labels = np.zeros(shape, int)
    for part in parts:
        labels[part] = 1
    problem = rb.Elasticity(
        rb.Cell.from_voxels(labels, void=0),
        {1: rb.Isotropic(E="E", nu=0.3)},
        parameters={"a": (0, 0.05), "E": (1e9, 1e11)},
        shape=rb.Displacements([("a", lambda y: np.outer(np.eye(len(shape))[1], bulge(y)))]),
    )
    model = rb.train(problem)
    assert model.converged
    for mu in ({"a": 0.0, "E": 1e9}, {"a": 0.013, "E": 1e11}, {"a": 0.047, "E": 2e9}):
        result, full = model.evaluate(mu), problem.solve(mu).tensor
        assert np.linalg.eigvalsh([result.tensor - full, full - result.lower]).min() >= 0
        assert result.tensor[0, 0] <= 1.0001 * full[0, 0]
