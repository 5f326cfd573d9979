"""A printed model or result says whether its bracket includes the mesh's error."""

import pytest

import rb_dolfinx as rb

MU = {"fraction": 0.5, "sigma": 3.0}


@pytest.mark.parametrize(("certificate", "words"), [("flux", "leaves out"), ("exact", "includes")])
def test_models_and_their_results(certificate, words, tmp_path):
    rb.train(rb.library.laminate(), certificate=certificate).save(tmp_path / "model.npz")
    model = rb.load(tmp_path / "model.npz")
    result = model.evaluate(MU)
    for printed in (model, result, result.rotated(0.3), model.compiled().evaluate(MU)):
        assert f"{words} the mesh's error" in repr(printed)
    assert "mesh" not in repr(model.evaluate(MU, bounds=False))


def test_a_full_solve():
    solution = rb.library.laminate().solve(MU, certificate="exact")
    assert "includes the mesh's error" in repr(solution)
