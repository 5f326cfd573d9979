"""Trains with a checkpoint, and gets a real SIGKILL in the middle of a given snapshot."""

import os
import signal
import sys

from mpi4py import MPI

import rb_dolfinx as rb
from rb_dolfinx.training.reduction import Reduction

checkpoint, output, certificate, fatal = sys.argv[1:]
solves, solve = 0, Reduction.prepare


def counted(*arguments, **options):
    global solves
    solves += 1
    if solves == int(fatal):
        os.kill(os.getpid(), signal.SIGKILL)
    return solve(*arguments, **options)


Reduction.prepare = counted
problem = rb.library.rectangular_inclusion(8)
model = rb.train(
    problem, tol=0, max_size=14, samples=50, certificate=certificate, checkpoint=checkpoint
)
model.save(output)
if MPI.COMM_WORLD.rank == 0:
    print(f"solves: {solves}")
