"""Supports, reactions, orientations and peaks on two ranks, against the same part on one."""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes

import rb_dolfinx as rb

folder = Path(sys.argv[1])
layers, elastic = rb.load(folder / "layers.npz"), rb.load(folder / "elastic.npz")
left, right, bottom = (lambda x: x[0] < 1e-9), (lambda x: x[0] > 1 - 1e-9), (lambda x: x[1] < 1e-9)
points = np.random.default_rng(MPI.COMM_WORLD.rank).random((5 * MPI.COMM_WORLD.rank, 2))


def figures(comm):
    mesh = meshes.create_unit_square(comm, 5, 5)
    u = fem.Function(fem.functionspace(mesh, ("P", 1)))
    mu, flows = {"fraction": 0.5, "sigma": 2 * ufl.exp(u)}, [(left, -1.0), (right, 1.0)]
    free = rb.MacroProblem(layers, mesh, mu, u=u, neumann=flows, floating=True)
    data = {"dirichlet": [(left, [0, None]), (bottom, 0)], "robin": [(right, 2.0, [0.1, 0.2])]}
    turn = ufl.SpatialCoordinate(mesh)[0]
    held = rb.MacroProblem(elastic, mesh, {"E": 5.0}, orientation=turn, **data)
    free.solve(), held.solve()
    return [
        free.reconstruct(points, epsilon=0.1).value,
        len(free.residuals),
        held.localize(points).stress,
        *(held.reaction(side) for side in (left, right, bottom)),
        [comm.allreduce(peaks.sum()) for peaks in held.peak_stress().values()],
    ]


for shared, alone in zip(figures(MPI.COMM_WORLD), figures(MPI.COMM_SELF), strict=True):
    np.testing.assert_allclose(shared, alone, rtol=1e-8, atol=1e-10)
print("passed")
