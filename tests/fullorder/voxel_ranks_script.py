"""Solves and trains on images with no matrix. Each rank saves what it saw."""

import sys
import warnings
from pathlib import Path

from mpi4py import MPI

import numpy as np

import rb_dolfinx as rb
from rb_dolfinx.fullorder import choice

comm, folder, seen = MPI.COMM_WORLD, Path(sys.argv[1]), {}
choice._mesh_advantage = lambda *_: None
warnings.simplefilter("ignore", rb.Notice)
solids = {1: rb.Isotropic(E="k", nu=0.3, alpha=1), 2: rb.Isotropic(E=2, nu=0.2)}
for shape, boundary in [((7, 4, 3), "periodic"), ((5, 4, 3), "mirror"), ((7, 18), "mirror")]:
    labels = np.random.default_rng(0).choice(3, shape, p=[0.05, 0.5, 0.45])
    cell, name = rb.Cell.from_voxels(labels, void=0, boundary=boundary), f"{len(shape)}{boundary}"
    problem = rb.Elasticity(cell, solids, parameters={"k": (1, 3)})
    # Each run takes up the checkpoint of the one before, which had other ranks.
    model = rb.train(problem, tol=float(sys.argv[2]), checkpoint=folder / name)
    if comm.rank == comm.size - 1:
        model.save(folder / f"{name}-{comm.size}.npz")
    seen[name] = problem.solve({"k": 1.5}).tensor
    seen[f"{name} stress"] = rb.localize(problem, {"k": 1.5}, np.ones(len(seen[name]))).stress
np.savez(folder / f"seen-{comm.size}-{comm.rank}.npz", **seen)
