"""A stretched section on several ranks, against the same on each rank alone."""

from mpi4py import MPI

import numpy as np
from helpers import assert_bracket
from physics.test_stretch import MU, PLANES, RANGES, assert_close, assert_same, problem_of, voxels

import rb_dolfinx as rb

shear = rb.Stretch([[1, "g"], [0, "s"]])
for kind, shape in [("generalized", shear), ("conduction", [PLANES, shear])]:
    ours, theirs = (
        problem_of(kind, voxels(comm=comm), shape=shape, parameters=RANGES)
        for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)
    )
    found, expected = ours.solve(MU), theirs.solve(MU)
    assert_same(found, expected)
    largest = MPI.COMM_WORLD.allreduce(found.correctors[1].x.array.max(), MPI.MAX)
    assert_close(largest, expected.correctors[1].x.array.max())
    model = rb.train(ours, tol=1e-2, samples=20, progress=False)
    assert_bracket(model.evaluate(MU), expected.tensor)
    strain = np.ones(len(expected.tensor))
    fields = rb.localize(model, MU, strain)
    energy = np.tensordot(fields.weights, fields.strain * fields.stress).sum()
    assert_close(energy, strain @ model.evaluate(MU).tensor @ strain)
    assert_close(fields.weights[fields.phases == 1].sum(), model.volume_fractions(MU)[1])
print("passed")
