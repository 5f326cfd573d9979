"""Defaults that keep users of curved meshes and of physical units from wrong fields."""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest

import rb_dolfinx as rb


@pytest.fixture(scope="module")
def micrometre_model():
    return rb.train(rb.Conduction(rb.Cell.from_voxels([[0, 1], [1, 1]], size=2e-5), {0: 1, 1: 3}))


def test_a_curved_mesh_passes_the_patch_test_by_default(micrometre_model):
    x, y = np.meshgrid(*[np.linspace(0, 1, 5)] * 2)
    points = np.c_[x.ravel() + 0.2 * y.ravel() ** 2, y.ravel() + 0.2 * x.ravel() ** 2]
    cells = np.add.outer([0, 2, 10, 12], [0, 2, 10, 12, 1, 5, 7, 11, 6])
    element = basix.ufl.element("Lagrange", "quadrilateral", 2, shape=(2,))
    mesh = dolfinx.mesh.create_mesh(MPI.COMM_WORLD, cells, x=points, e=element)
    everywhere = (lambda x: np.isfinite(x[0]), lambda x: x[0] - 2 * x[1])
    u = rb.MacroProblem(micrometre_model, mesh, dirichlet=[everywhere]).solve()
    nodes = u.function_space.tabulate_dof_coordinates()
    np.testing.assert_allclose(u.x.array, nodes[:, 0] - 2 * nodes[:, 1], rtol=0, atol=1e-12)


def test_an_epsilon_that_repeats_the_cells_size_is_reported(micrometre_model):
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
    macro = rb.MacroProblem(micrometre_model, mesh, source=1, dirichlet=[(lambda x: x[0] == 0, 0)])
    macro.solve()
    with pytest.warns(rb.Notice, match="epsilon is 1"):
        macro.reconstruct([[0.5, 0.5]], epsilon=2e-5)
