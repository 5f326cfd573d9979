"""The matrix-free discretization on slabs."""

from pathlib import Path

import numpy as np
from helpers import assert_bracket
from launcher import run

import rb_dolfinx as rb


def test_ranks_give_the_same_tensors_and_share_checkpoints(tmp_path):
    tolerances = {2: 1e-1, 1: 1e-2, 3: 1e-3}
    for ranks, tol in tolerances.items():
        run(ranks, Path(__file__).with_name("voxel_ranks_script.py"), tmp_path, tol)
    serial = dict(np.load(tmp_path / "seen-1-0.npz"))
    for file in tmp_path.glob("seen-*"):
        for name, values in np.load(file).items():
            accuracy = 1e-5 if "stress" in name else 1e-12
            np.testing.assert_allclose(values, serial[name], rtol=0, atol=accuracy)
    for name in ("3periodic", "3mirror", "2mirror"):
        models = [rb.load(tmp_path / f"{name}-{ranks}.npz") for ranks in tolerances]
        assert models[2].history[: len(models[0].history)] == models[0].history
        for model in models:
            assert model.converged
            assert_bracket(model.evaluate({"k": 1.5}), serial[name])
        stress = rb.localize(models[2], {"k": 1.5}, np.ones(len(serial[name]))).stress
        np.testing.assert_allclose(
            stress, serial[f"{name} stress"], rtol=0, atol=0.1 * abs(stress).max()
        )
