"""A mirrored mesh with holes on several ranks, against the reflected cell on each rank alone."""

from mpi4py import MPI

import numpy as np
from cell.meshes import assert_close
from helpers import assert_bracket

import rb_dolfinx as rb

labels = np.random.default_rng(2).choice(3, (9, 7), p=[0.2, 0.4, 0.4])
reflected = np.pad(labels, [(0, n) for n in labels.shape], "symmetric")
cells = [
    rb.Cell.from_voxels(labels, void=0, boundary="mirror"),
    rb.Cell.from_voxels(reflected, void=0, comm=MPI.COMM_SELF),
]
solids = {1: rb.Isotropic(E=1, nu=0.3), 2: rb.Isotropic(E="k", nu=0.2)}
for physics, materials in [(rb.Conduction, {1: 1, 2: "k"}), (rb.Elasticity, solids)]:
    ours, theirs = (physics(cell, materials, parameters={"k": (1, 9)}) for cell in cells)
    expected = theirs.solve({"k": 7}, petsc_options={"pc_type": "cholesky"}).tensor
    for options in ({"pc_type": "cholesky"}, {"pc_type": "gamg", "pc_gamg_coarse_eq_limit": 20}):
        assert_close(ours.solve({"k": 7}, petsc_options=options).tensor, expected, 1e-9)
    model = rb.train(ours, tol=1e-2, petsc_options={"pc_type": "cholesky"}, progress=False)
    assert_bracket(model.evaluate({"k": 7}), expected)
print("passed")
