"""Train an oversampled window from a checkpoint, and save the model and a full solve."""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np

import rb_dolfinx as rb

if __name__ == "__main__":
    folder, medium = Path(sys.argv[1]), "(1 + 4 * x0 * x0) * (1 + x1)"
    problem = rb.library.window(medium, h=0.5, n=2, boundary="mirror", oversampling=2)
    model = rb.train(problem, tol=1e-4, checkpoint=folder / "checkpoint", samples=10)
    solution = problem.solve({"x0": 0.3, "x1": 0.4})
    owned = solution.correctors[0].function_space.dofmap.index_map.size_local
    squares = MPI.COMM_WORLD.allreduce(np.sum(solution.correctors[0].x.array[:owned] ** 2))
    if MPI.COMM_WORLD.rank == 0:
        model.save(folder / "model.npz")
        np.save(folder / "solution.npy", np.r_[solution.tensor.ravel(), squares])
