"""Non-symmetric training under multigrid, and under MUMPS with too little work space."""

import numpy as np

import rb_dolfinx as rb

MULTIGRID = {"pc_type": "gamg", "pc_gamg_coarse_eq_limit": 20}
for shape, options in [((16, 16), MULTIGRID), ((6, 6, 6), {"mat_mumps_icntl_14": -50})]:
    cell = rb.Cell.from_voxels(np.random.default_rng(0).integers(0, 2, shape))
    hall = [row[: cell.dim] for row in [[2, "h", 0], ["-h", 2, 0], [0, 0, 2]][: cell.dim]]
    problem = rb.Conduction(cell, {0: 1, 1: hall}, parameters={"h": (-1, 1)})
    out = rb.train(problem, tol=1e-2, petsc_options=options, progress=False).evaluate({"h": 0.7})
    assert (np.abs(out.tensor - problem.solve({"h": 0.7}).tensor) <= out.bound).all()
print("passed")
