"""Files that releases wrote keep opening. Add to tests/data, and never write a file again."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import full_tensors, random_points

import rb_dolfinx as rb

DATA = Path(__file__).with_name("data")
IMAGE = [[0, 1, 1], [0, 0, 1], [0, 0, 0]]
RANGES = {"k": (0.5, 4)}


def composite(boundary="periodic", **options):
    solids = {0: rb.Isotropic(E=1, nu=0.3, alpha=1), 1: rb.Isotropic(E="k", nu=0.2, alpha=2)}
    cell = rb.Cell.from_voxels(IMAGE, boundary=boundary)
    return rb.Elasticity(cell, solids, parameters=RANGES, **options)


def conduction(material):
    return rb.Conduction(rb.Cell.from_voxels(IMAGE), {0: 1, 1: material}, parameters=RANGES)


def scan():
    labels = np.arange(36).reshape(3, 3, 4) ** 2 % 7 % 3
    cell = rb.Cell.from_voxels(labels, size=1e-6, void=2, boundary="mirror")
    return rb.Conduction(cell, {0: 1, 1: "k"}, parameters=RANGES)


def pores():
    shape = rb.Breakpoints({0: {1 / 3: "0.3 + k / 40"}})
    cell = rb.Cell.from_voxels(IMAGE)
    return rb.Stokes(cell, fluid=0, viscosity="k", parameters=RANGES, shape=shape)


def oversampled():
    return rb.library.window("2 + x0 * x1", h=0.5, n=2, boundary="dirichlet", oversampling=2)


# The problem behind each model file. All were trained to 1e-3, and the scan with no matrix.
MODELS = {
    "v1-thermal": composite,
    "v1-hall": lambda: conduction([[2, "k"], ["-k", 2]]),
    "v1-interpolated": lambda: conduction("exp(y0 / k)"),
    "v1-shaped": rb.library.laminate,
    "v2-section": lambda: composite("mirror", plane="generalized"),
    "v2-stretched": lambda: composite(shape=rb.Stretch([[1, "k / 4"], [0, 1]])),
    "v2-scan": scan,
    "v2-stokes": pores,
    "v3-oversampled": oversampled,
}
# The problem and the certificate behind each checkpoint, and the size at which it ends.
CHECKPOINTS = {
    "v1-flux": (composite, "flux", 4),
    "v1-residual": (composite, "residual", 4),
    "v2-mesh": (lambda: composite("mirror"), "flux", 6),
    "v2-scan": (scan, "flux", 5),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_model_opens_whole(name):
    model, problem = rb.load(DATA / f"model-{name}.npz"), MODELS[name]()
    assert model.parameters == problem.parameters
    assert model.converged and model.history[-1].size == model.size
    assert model.certified == (name not in ("v1-interpolated", "v2-stokes"))

    mu = random_points(model.parameters, 5)
    result = model.evaluate(mu)
    assert (np.abs(result.tensor - full_tensors(problem, mu)) <= result.bound).all()
    assert result.relative_bound.max() <= 1e-3

    point, strain = {key: values[0] for key, values in mu.items()}, np.ones(result.tensor.shape[1])
    stored, solved = (rb.localize(source, point, strain) for source in (model, problem))
    np.testing.assert_allclose(stored.points, solved.points, rtol=0, atol=1e-14)
    field = "velocity" if name == "v2-stokes" else "stress"
    found, expected = getattr(stored, field), getattr(solved, field)
    np.testing.assert_allclose(found, expected, rtol=0, atol=0.05 * abs(expected).max())


def test_a_model_without_fields_opens():
    mu = random_points(RANGES, 5)
    result = rb.load(DATA / "model-v2-no-fields.npz").evaluate(mu)
    assert (np.abs(result.tensor - full_tensors(scan(), mu)) <= result.bound).all()
    assert result.relative_bound.max() <= 1e-3


def test_a_false_bracket_is_withheld_and_the_tensor_kept(tmp_path):
    """The file is one 3D phase, Isotropic(K="K", G=1e9), whose lower[0, 0] came out as 1.477e10."""
    path = DATA / "model-v1-false-bracket.npz"
    for _ in range(2):  # as released, and saved again
        with pytest.warns(rb.Notice, match="bracket is false"):
            model = rb.load(path)
        result = model.evaluate({"K": 4e9})
        assert not (model.certified or model.converged or result.certified)
        assert "bracket is false" in repr(model) and "bound" not in repr(result)
        assert result.tensor[0, 0] == pytest.approx(4e9 + 4e9 / 3, rel=1e-12)
        assert model.gradient({"K": 4e9})["K"][0, 0] == pytest.approx(1, rel=1e-12)
        for name in ("lower", "bound", "relative_bound"):
            with pytest.raises(rb.CertificateError, match="Train the model again"):
                getattr(result, name)
        model.save(path := tmp_path / "again.npz")


@pytest.mark.parametrize("name", CHECKPOINTS)
def test_a_checkpoint_resumes(tmp_path, name):
    make, certificate, size = CHECKPOINTS[name]
    path = Path(shutil.copy(DATA / f"checkpoint-{name}", tmp_path))
    before, options = path.read_bytes(), {"certificate": certificate, "checkpoint": path}
    assert rb.train(make(), tol=0, max_size=size, **options).size == size
    assert path.read_bytes() == before  # all the steps came from the file

    model, mu = rb.train(make(), tol=1e-6, **options), random_points(RANGES, 5)
    result = model.evaluate(mu)
    assert model.converged
    assert (np.abs(result.tensor - full_tensors(make(), mu)) <= result.bound).all()
