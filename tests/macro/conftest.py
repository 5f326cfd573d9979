import pytest

import rb_dolfinx as rb


@pytest.fixture(scope="session")
def layers():
    """A laminate: diag(arithmetic mean, harmonic mean) of 1 and sigma, with no error."""
    return rb.train(rb.library.laminate(), tol=1e-9)


@pytest.fixture(scope="session")
def elastic_layers():
    """A plane-stress laminate whose inclusion expands three times as much as its matrix."""
    materials = {
        "matrix": rb.Isotropic(E=1.0, nu=0.3, alpha=0.01),
        "inclusion": rb.Isotropic(E="E", nu=0.3, alpha=0.03),
    }
    cell = rb.Cell.from_voxels([[1, 0], [1, 0]])
    problem = rb.Elasticity(
        cell, dict(enumerate(materials.values())), parameters={"E": (0.1, 10)}, plane="stress"
    )
    return rb.train(problem, tol=1e-9)
