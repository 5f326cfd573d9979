"""A trained octet truss, against full solves."""

import numpy as np

import rb_dolfinx as rb


def test_a_coarse_octet_truss_trains():
    problem = rb.library.truss(topology="octet", n=2)
    model = rb.train(problem, tol=1e-3)
    result, full = model.evaluate({"density": 0.173}), problem.solve({"density": 0.173}).tensor
    assert model.converged
    assert np.linalg.eigvalsh([result.tensor - full, full - result.lower]).min() >= 0
