"""Models and checkpoints pass between releases of DOLFINx, which number and partition otherwise."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from exchanged_problems import PROBLEMS, RANGES, SIZE, train
from helpers import full_tensors, random_points

import rb_dolfinx as rb

DATA = Path(__file__).with_name("data")


def assert_same(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-8 * np.abs(expected).max())


@pytest.mark.parametrize("release", ["0.9", "0.11"])
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_checkpoint_gives_the_model_of_its_writer_and_goes_on(tmp_path, name, release):
    folder, mu = DATA / f"dolfinx-{release}", random_points(RANGES, 3)
    written = rb.load(folder / f"model-{name}.npz")
    path = Path(shutil.copy(folder / f"checkpoint-{name}", tmp_path))
    before, resumed = path.read_bytes(), train(name, path, tol=0, max_size=SIZE)
    assert path.read_bytes() == before  # all the steps came from the file

    # Vectors in a wrong order would still give a bracket that holds, but another one.
    theirs, ours = written.evaluate(mu), resumed.evaluate(mu)
    assert_same(ours.tensor, theirs.tensor)
    assert_same(ours.lower, theirs.lower)
    load = np.arange(1.0, 1 + ours.tensor.shape[-1])
    fields = [rb.localize(model, {"k": 3}, load) for model in (resumed, written)]
    for array in ("points", "velocity" if name == "stokes" else "stress"):
        assert_same(*(getattr(field, array) for field in fields))

    finished = train(name, path, tol=0, max_size=SIZE + 3)
    assert finished.size > resumed.size
    full = full_tensors(PROBLEMS[name][0](), mu)
    for result in (theirs, finished.evaluate(mu)):
        assert (np.abs(result.tensor - full) <= result.bound).all()
