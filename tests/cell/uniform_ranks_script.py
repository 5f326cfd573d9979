"""The uniform conditions on several ranks, against the same cell on each rank alone."""

from mpi4py import MPI

import numpy as np
from cell.meshes import assert_close, box
from helpers import assert_bracket, assert_ordered

import rb_dolfinx as rb
from rb_dolfinx.cell.cell import cell_from_arrays
from rb_dolfinx.files.mesh_data import MeshData

points, cells = box((6, 6), simplices=True)
centres = points[cells].mean(axis=1)
kept = (centres[:, 0] > centres[:, 1]) & (np.abs(centres - [0.75, 0.25]).max(axis=1) > 1 / 12)
used, cells = np.unique(cells[kept], return_inverse=True)
phases = np.random.default_rng(0).integers(0, 2, kept.sum())
holed_triangle = MeshData(points[used], cells.reshape(-1, 3), "triangle", 1, phases)

solids = {0: rb.Isotropic(E=1, nu=0.3), 1: rb.Isotropic(E="k", nu=0.2)}
for boundary in ("dirichlet", "neumann"):
    cells = [
        cell_from_arrays(comm, holed_triangle if comm.rank == 0 else None, None, boundary)
        for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)
    ]
    for physics, materials in [(rb.Elasticity, solids), (rb.Conduction, {0: 1, 1: "k"})]:
        ours, alone = (physics(cell, materials, parameters={"k": (1, 9)}) for cell in cells)
        expected = alone.solve({"k": 7}).tensor
        for options in (None, {"pc_type": "gamg", "pc_gamg_coarse_eq_limit": 20}):
            assert_close(ours.solve({"k": 7}, petsc_options=options).tensor, expected, 1e-9)
        assert_bracket(rb.train(ours, tol=1e-2, progress=False).evaluate({"k": 7}), expected)
    lower = ours.solve({"k": 7}, certificate="exact").lower
    assert_close(lower, alone.solve({"k": 7}, certificate="exact").lower, 1e-6)
    assert_ordered(lower, expected)
print("passed")
