"""Exact brackets on meshes over several ranks, against those of one rank."""

import sys
import warnings

from mpi4py import MPI

import numpy as np
from certificates.grid_meshes import grid_cell, random_labels

import rb_dolfinx as rb

warnings.simplefilter("ignore", rb.Notice)
WORLD, MU = MPI.COMM_WORLD, {"k": 7.0}


def problem(comm, labels, **options):
    cell = grid_cell(labels, comm=comm, **options)
    materials = {phase: "k" if phase else 1 for phase in cell.volume_fractions}
    return rb.Conduction(cell, materials, parameters={"k": (0.1, 10)})


random = np.random.default_rng(3)
for labels, options in [
    (random_labels(random, (8, 8, 8)), {}),  # enough facets for multigrid
    (random_labels(random, (5, 4, 4)), {"simplices": False, "boundary": "mirror"}),
    (np.ones((1, 1, 1)), {"simplices": False}),  # leaves a rank with no element
]:
    ours, alone = (
        problem(comm, labels, **options).solve(MU, certificate="exact")
        for comm in (WORLD, MPI.COMM_SELF)
    )
    allowed = 0.02 * alone.bound.max() + 1e-10
    np.testing.assert_allclose(ours.lower, alone.lower, rtol=0, atol=allowed)

# A checkpoint of one rank resumes on all.
labels, path = random_labels(random, (4, 4, 4)), f"{sys.argv[1]}/journal"
options = {"tol": 0, "samples": 10, "certificate": "exact"}
if WORLD.rank == 0:
    rb.train(problem(MPI.COMM_SELF, labels), max_size=4, checkpoint=path, **options)
WORLD.barrier()
resumed = rb.train(problem(WORLD, labels), max_size=7, checkpoint=path, **options)
straight = rb.train(problem(MPI.COMM_SELF, labels), max_size=7, **options)
np.testing.assert_allclose(
    resumed.evaluate(MU).lower, straight.evaluate(MU).lower, rtol=0, atol=1e-8
)
