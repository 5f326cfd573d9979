"""Fine-scale fields of a lattice, whose mesh overhangs its primitive period."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx import mesh as meshes
from numpy.testing import assert_allclose

import rb_dolfinx as rb


def test_reconstruction_fills_space_with_the_struts():
    problem = rb.library.truss("conduction", topology="bcc", density=(0.2, 0.25), n=2)
    model, mu = rb.train(problem, tol=0.1), {"density": 0.2}
    part = meshes.create_box(MPI.COMM_WORLD, [[-5] * 3, [5] * 3], [1, 1, 1])
    u = fem.Function(fem.functionspace(part, ("Lagrange", 1)))
    u.interpolate(lambda x: x[0] + 2 * x[2])
    random = np.random.default_rng(0)

    points = random.uniform(-2, 2, (200, 3))
    solid = rb.reconstruct(model, u, mu, points, epsilon=1.0).solid
    from_struts = np.linalg.norm(np.cross(np.abs(points - points.round()), [1, 1, 1]), axis=1)
    assert from_struts[solid].max() < 1.05 * from_struts[~solid].min()

    local = rb.localize(model, mu, [1.0, 0.0, 2.0])
    chosen = random.choice(local.weights.size, 100)
    periods = random.integers(-2, 3, (100, 3)) @ problem.cell.lattice
    fine = rb.reconstruct(model, u, mu, local.points.reshape(-1, 3)[chosen] + periods, epsilon=1.0)
    assert fine.solid.all()
    assert_allclose(fine.gradient, local.strain.reshape(-1, 3)[chosen], rtol=1e-8, atol=1e-9)
