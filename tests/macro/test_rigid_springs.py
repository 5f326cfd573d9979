"""Robin conditions that are stiff beside the part."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem
from dolfinx import mesh as meshes
from numpy.testing import assert_allclose

import rb_dolfinx as rb


@pytest.mark.parametrize("nonlinear", [False, True])
@pytest.mark.parametrize("length", [1.0, 1e-6])
def test_a_stiff_spring_is_right_or_refused(layers, length, nonlinear):
    mesh = meshes.create_rectangle(MPI.COMM_WORLD, [[0, 0], [length, length]], [4, 4])
    left, right = (lambda x: x[0] < 1e-9 * length), (lambda x: x[0] > (1 - 1e-9) * length)
    u, h = fem.Function(fem.functionspace(mesh, ("Lagrange", 2))), fem.Constant(mesh, 1e6 / length)
    mu = {"fraction": 0.5, "sigma": 2 + 2 * u if nonlinear else 3.0}  # 2 along x, in the mean
    problem = rb.MacroProblem(layers, mesh, mu, robin=[(left, h, 0.0), (right, h, 1.0)], u=u)
    problem.solve()
    assert_allclose(problem.reaction(right), 1 / (1 / 2 + 2e-6), rtol=1e-7)
    for value, message in [(1e13 / length, "give it in dirichlet"), (np.inf, "must be finite")]:
        h.value = value
        with pytest.raises(rb.InputError, match=message):
            problem.solve()
