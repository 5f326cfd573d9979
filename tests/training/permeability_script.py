"""Solves and trains Stokes flows. The last rank saves what it saw."""

import sys
import warnings
from pathlib import Path

from mpi4py import MPI

import numpy as np

import rb_dolfinx as rb

comm, folder, seen = MPI.COMM_WORLD, Path(sys.argv[1]), {}
warnings.simplefilter("ignore", rb.Notice)
labels, shape = np.zeros((8, 8), int), rb.Breakpoints({0: {0.25: "a"}})
labels[2:6, 1:4] = labels[4:7, 3:6] = 1
for name in ("periodic", "mirror"):
    cell = rb.Cell.from_voxels(labels, boundary=name)
    problem = rb.Stokes(cell, fluid=0, parameters={"a": (0.1, 0.5)}, shape=shape)
    # Each run takes up the checkpoint of the one before, which had other ranks.
    model = rb.train(problem, tol=float(sys.argv[2]), checkpoint=folder / name)
    if comm.rank == comm.size - 1:
        model.save(folder / f"{name}-{comm.size}.npz")
    seen[name] = problem.solve({"a": 0.3}).tensor
    seen[f"{name} flow"] = rb.localize(problem, {"a": 0.3}, [1, 2]).velocity
    seen[f"{name} minres"] = problem.solve({"a": 0.3}, petsc_options={"pc_type": "gamg"}).tensor

# Some ranks own no fluid here.
cell = rb.Cell.from_voxels([[0, 1, 1, 1, 1, 1, 1, 1]] * 2, size=[0.1, 1])
slit = rb.Stokes(cell, fluid=0, shape=rb.Breakpoints({1: {0.125: 0.2}}))
seen["slit"], seen["slit model"] = slit.solve().tensor, rb.train(slit).evaluate().tensor
seen["slit minres"] = slit.solve(petsc_options={"pc_type": "gamg"}).tensor
if comm.rank == comm.size - 1:
    np.savez(folder / f"seen-{comm.size}.npz", **seen)
