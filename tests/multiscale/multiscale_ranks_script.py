"""Problems on all ranks against the same on each rank alone. One has fewer elements than ranks."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from multiscale.explicit_basis import box
from numpy.testing import assert_allclose

import rb_dolfinx as rb

WORLD = MPI.COMM_WORLD
CONDITIONS = {
    "dirichlet": [(lambda x: x[0] < 1e-9, lambda x: x[1])],
    "neumann": [(lambda x: x[0] > 1 - 1e-9, 2.0)],
    "source": 1.0,
}


def figures(comm, counts, wave, **options):
    formula = f"2 + sin({wave} * x0) * sin({wave} * x1)"
    problem = rb.MultiscaleProblem(formula, box(counts, comm), **CONDITIONS, **options)
    problem.solve()
    points = np.random.default_rng(WORLD.rank).random((5 * WORLD.rank, len(counts)))
    fine, flux = problem.reconstruct(points), problem.reconstruct(box([3] * len(counts), comm)).flux
    total = comm.allreduce(dolfinx.fem.assemble_scalar(dolfinx.fem.form(flux[0] * ufl.dx)))
    bounds = problem.num_full_solves, problem.max_relative_bound, problem.error_bound
    return np.r_[bounds, problem.energy_norm, total, fine.value, fine.flux.ravel()]


for counts, wave, options in [
    ((12, 12), 100, {"n": 24, "oversampling": 2}),
    ((1, 1), 9, {}),
    ((2, 1, 1), 3, {"oversampling": 1.5}),
]:
    alone = figures(MPI.COMM_SELF, counts, wave, **options)
    assert_allclose(figures(WORLD, counts, wave, **options), alone, rtol=1e-9, atol=1e-13)
    assert (alone[1] > 0) == (counts == (12, 12))

# Only the patches of a few elements reach the corner where this medium fails.
with pytest.raises(rb.InputError, match="beyond the mesh"):
    rb.MultiscaleProblem("2.1 - x0 - x1", box((3, 3), WORLD), n=64, oversampling=2, **CONDITIONS)

# Each rank has its own coarse mesh, and only one rank's part of the fine mesh sticks out of it.
alone = rb.MultiscaleProblem(1, box((1, 1), MPI.COMM_SELF), **CONDITIONS)
u, fine = alone.solve(), box((6, 6), WORLD)
model = rb.train(rb.library.laminate(comm=MPI.COMM_SELF), tol=0.1)
fine.geometry.x[:] += 2 * (WORLD.rank == 1)
with pytest.raises(rb.InputError, match="outside"):
    alone.reconstruct(fine)
with pytest.raises(rb.InputError, match="outside"):
    rb.reconstruct(model, u, {"fraction": 0.5, "sigma": 3.0}, fine, epsilon=0.1)
print("alike")
