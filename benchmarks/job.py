"""One offline job on a mesh, in a process of its own for the sake of its memory and its ranks.

Usage: python -m benchmarks.job PHYSICS DIM N TASK, where TASK is solve, train or both.
"""

from __future__ import annotations

import json
import sys
import time
from typing import Any

from mpi4py import MPI

import numpy as np

import rb_dolfinx as rb
from benchmarks.measure import best_times, peak_memory, per_point
from rb_dolfinx.runtime.solver import LinearSolver

# Any options keep an image on its mesh. These are what a large mesh gets by default.
ON_THE_MESH = {"pc_type": "gamg"}


def box_problem(physics: str, dim: int, n: int) -> Any:
    """A centred box of half the cell's side, whose material varies over two decades."""
    inside = np.abs((np.arange(n) + 0.5) / n - 0.5) < 0.25
    cell = rb.Cell.from_voxels(np.all(np.meshgrid(*[inside] * dim, indexing="ij"), axis=0))
    options = {"parameters": {"k": (1, 100)}, "petsc_options": ON_THE_MESH}
    if physics == "conduction":
        return rb.Conduction(cell, {0: 1, 1: "k"}, **options)
    solids = {0: rb.Isotropic(E=1, nu=0.3), 1: rb.Isotropic(E="k", nu=0.2)}
    return rb.Elasticity(cell, solids, **options)


def time_petsc() -> list[float]:
    """A list that gets the duration of each of PETSc's solves, preconditioner set-up included."""
    durations, solve = [], LinearSolver.solve

    def timed(*arguments: Any, **options: Any) -> Any:
        start = time.perf_counter()
        solution = solve(*arguments, **options)
        durations.append(time.perf_counter() - start)
        return solution

    LinearSolver.solve = timed
    return durations


def main(physics: str, dim: str, n: str, task: str) -> None:
    """Print the job's measurements as JSON."""
    rb.train(box_problem(physics, int(dim), 4))  # compiles the forms
    report, solves = {"idle_memory": peak_memory()}, time_petsc()
    problem = box_problem(physics, int(dim), int(n))
    _ = problem.cell.mesh  # the job starts from a mesh, which an image builds on first use
    if task != "solve":
        start = time.perf_counter()
        model = rb.train(problem, tol=1e-4, progress=False)
        report |= {"train": time.perf_counter() - start, "petsc": sum(solves), "size": model.size}
        report["online"] = per_point(model, 50_000)
    if task != "train":
        report["solve"] = best_times(lambda: problem.solve({"k": 10.0}), repeats=2)[0]
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(report | {"memory": peak_memory()}))


if __name__ == "__main__":
    main(*sys.argv[1:])
