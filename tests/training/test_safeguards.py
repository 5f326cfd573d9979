"""What training checks of its own work, and what a fresh model can do."""

import copy
import pickle

import numpy as np
import pytest
from helpers import centred_box

import rb_dolfinx as rb
from rb_dolfinx.kernel.reduced import ReducedProblem


def square():
    cell = rb.Cell.from_voxels(centred_box(8, 2))
    return rb.Conduction(cell, {0: 1, 1: "k"}, parameters={"k": (0.1, 10)})


@pytest.mark.parametrize("certificate", ["flux", "residual"])
@pytest.mark.parametrize("factor", [0.99, 1.01])
def test_a_consistent_but_wrong_bracket_is_caught(monkeypatch, certificate, factor):
    """Both ends move together, so only a full solve can tell."""
    bracket = ReducedProblem.bracket
    monkeypatch.setattr(ReducedProblem, "bracket", lambda *a: [factor * m for m in bracket(*a)])
    with pytest.raises(rb.CertificateError, match="fails its check"):
        rb.train(square(), certificate=certificate)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))])
def test_a_fresh_model_can_be_copied_whole(duplicate):
    model = rb.train(rb.library.rectangular_inclusion(8), tol=1e-2)
    mu = {name: low for name, (low, _) in model.parameters.items()}
    model.evaluate(mu), model.evaluate(mu, size=3), model.gradient(mu)  # fills the caches
    twin = duplicate(model)
    np.testing.assert_array_equal(twin.evaluate(mu).lower, model.evaluate(mu).lower)
    stresses = [rb.localize(source, mu, [1, 0]).stress for source in (twin, model)]
    np.testing.assert_array_equal(*stresses)


def test_a_mesh_that_moves_afterwards_is_refused_and_spoils_no_model():
    problem = square()
    model, before = rb.train(problem), rb.localize(problem, {"k": 1}, [1, 0]).points
    problem.cell.mesh.geometry.x[:] *= 2
    for action in (lambda: problem.solve({"k": 1}), lambda: rb.train(problem)):
        with pytest.raises(rb.InputError, match="have moved"):
            action()
    np.testing.assert_array_equal(rb.localize(model, {"k": 1}, [1, 0]).points, before)
