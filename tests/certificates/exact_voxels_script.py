"""The exact certificate of images in slabs, against the same images on each rank alone."""

import shutil
import sys
import warnings
from pathlib import Path

from mpi4py import MPI

import numpy as np

import rb_dolfinx as rb

warnings.simplefilter("ignore", rb.Notice)
warnings.simplefilter("ignore", rb.ToleranceWarning)
world, mu = MPI.COMM_WORLD, {"k": 6}
solids = {1: rb.Isotropic(E=1, nu=0.3), 2: rb.Isotropic(E="k", nu=0.2)}
for physics, materials, shape, boundary in [
    (rb.Conduction, {1: 1, 2: "k"}, (5, 4, 3), "periodic"),
    (rb.Conduction, {1: 1, 2: "k"}, (world.size, 4, 3), "mirror"),
    (rb.Elasticity, solids, (7, 8), "periodic"),
    (rb.Elasticity, solids, (world.size, 8), "mirror"),
    (rb.Elasticity, solids, (7, 8), "mirror"),
]:
    labels = np.random.default_rng(0).choice(3, shape, p=[0.06, 0.47, 0.47])
    labels.flat[0] = 0
    cells = (
        rb.Cell.from_voxels(labels, void=0, boundary=boundary, comm=comm)
        for comm in (world, MPI.COMM_SELF)
    )
    shared, alone = (physics(cell, materials, parameters={"k": (1, 9)}) for cell in cells)
    ours, theirs = (problem.solve(mu, certificate="exact").lower for problem in (shared, alone))
    np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-5)

path, options = Path(sys.argv[1], "journal"), {"certificate": "exact", "samples": 20}
model = rb.train(shared, checkpoint=path, **options)
world.barrier()
resumed = rb.train(alone, checkpoint=shutil.copy(path, f"{path}{world.rank}"), **options)
assert resumed.size == model.size
np.testing.assert_allclose(resumed.evaluate(mu).lower, model.evaluate(mu).lower, rtol=1e-6)
np.testing.assert_allclose(model.evaluate(mu).lower, theirs, rtol=0.1)
print("passed")
