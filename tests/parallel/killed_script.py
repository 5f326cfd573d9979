"""Trains with a checkpoint, and gets a real SIGKILL in the middle of a given solve."""

import os
import signal
import sys

from mpi4py import MPI

import rb_dolfinx as rb
from rb_dolfinx.runtime.solver import LinearSolver

checkpoint, output, certificate, fatal = sys.argv[1:]
solves, solve = 0, LinearSolver.solve


def counted(*arguments, **options):
    global solves
    solves += 1
    if solves == int(fatal):
        os.kill(os.getpid(), signal.SIGKILL)
    return solve(*arguments, **options)


LinearSolver.solve = counted
problem = rb.library.rectangular_inclusion(8)
model = rb.train(
    problem, tol=0, max_size=14, samples=50, certificate=certificate, checkpoint=checkpoint
)
model.save(output)
if MPI.COMM_WORLD.rank == 0:
    print(f"solves: {solves}")
