"""Flows on all ranks against the same on each rank alone."""

from mpi4py import MPI

import numpy as np
import scipy.ndimage

from rb_dolfinx.cell.voxel_domain import domain_of_labels
from rb_dolfinx.fullorder.voxel_stokes import solve_permeability


def porous(*shape):
    noise = np.random.default_rng(0).standard_normal(shape)
    noise = scipy.ndimage.gaussian_filter(noise, 1, mode="wrap")
    return noise < np.quantile(noise, 0.7)


one_sided = porous(12, 14, 15)
one_sided[5:] = False
CASES = [
    (porous(21, 20, 22), "periodic"),
    (porous(70, 60), "mirror"),
    (porous(2, 36, 36), "periodic"),  # slabs of one plane
    (porous(1, 9, 8), "periodic"),  # a rank without a plane
    (one_sided, "mirror"),  # a rank without fluid
]
for pores, boundary in CASES:
    shared, alone = (
        solve_permeability(domain_of_labels(comm, pores, None, None, boundary), [1], 1e-7)
        for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)
    )
    assert alone.tensor.any() and shared.notices == alone.notices
    np.testing.assert_allclose(shared.tensor, alone.tensor, rtol=0, atol=2e-7 * alone.tensor.max())
    expected = alone.velocity()
    np.testing.assert_allclose(shared.velocity(), expected, rtol=0, atol=2e-3 * expected.max())
print("agreed")
