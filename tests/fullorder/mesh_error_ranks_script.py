"""The mesh's error under a shape map over several ranks, against that of one rank."""

from mpi4py import MPI

import numpy as np

import rb_dolfinx as rb


def errors(comm):
    yield rb.library.strut_lattice(n=6, comm=comm).mesh_error({"t0": 0.2, "t1": 0.45})
    cell = rb.Cell.from_voxels(np.arange(16).reshape(4, 4) % 7 // 3, void=2, comm=comm)
    shape = rb.Breakpoints({0: {0.25: 0.4}})
    yield rb.Conduction(cell, {0: 1, 1: 9}, shape=shape).mesh_error()


for ours, alone in zip(errors(MPI.COMM_WORLD), errors(MPI.COMM_SELF), strict=True):
    assert alone.trace() > 1e-3
    np.testing.assert_allclose(ours, alone, rtol=0, atol=1e-9)
