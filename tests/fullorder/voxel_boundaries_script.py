"""Dirichlet and Neumann faces on slabs, against the same on one rank."""

import sys
import warnings
from pathlib import Path

from mpi4py import MPI

import numpy as np

import rb_dolfinx as rb
from rb_dolfinx.fullorder import choice

comm, folder, mu = MPI.COMM_WORLD, Path(sys.argv[1]), {"k": 1.5}
choice._mesh_advantage = lambda *_: None
warnings.simplefilter("ignore", rb.Notice)
solids = {1: rb.Isotropic(E="k", nu=0.3, alpha=1), 2: rb.Isotropic(E=2, nu=0.2)}


def on_both(physics, labels, boundary):
    materials = solids if physics is rb.Elasticity else {1: "k", 2: 2}
    cells = (
        rb.Cell.from_voxels(labels, void=0, boundary=boundary, comm=ranks)
        for ranks in (comm, MPI.COMM_SELF)
    )
    return [physics(cell, materials, parameters={"k": (1, 3)}) for cell in cells]


for boundary in ("dirichlet", "neumann"):
    labels = np.random.default_rng(0).integers(1, 3, (5, 4, 3))
    porous = labels[..., 0].copy()
    porous[2, :2] = 0
    for physics, image in (rb.Conduction, porous), (rb.Elasticity, labels[:3, :3]):
        problems = on_both(physics, image, boundary)
        shared, own = (problem.solve(mu, tol=1e-6, certificate="exact") for problem in problems)
        np.testing.assert_allclose(shared.tensor, own.tensor, rtol=0, atol=1e-6)
        np.testing.assert_allclose(shared.lower, own.lower, rtol=0, atol=1e-5)

    together, alone = on_both(rb.Elasticity, labels[..., 0], boundary)
    if comm.rank == 0:
        rb.train(alone, tol=1e-1, samples=10, checkpoint=folder / boundary)
    comm.barrier()
    model = rb.train(together, tol=1e-4, samples=10, checkpoint=folder / boundary)
    found, exact = model.evaluate(mu), alone.solve(mu).tensor
    assert model.converged
    assert np.linalg.eigvalsh([found.tensor - exact, exact - found.lower]).min() > -1e-13
    shared, own = (rb.localize(source, mu, np.ones(3)).stress for source in (model, alone))
    np.testing.assert_allclose(shared, own, rtol=0, atol=0.03 * np.abs(own).max())
    if comm.rank == 0:
        model.save(folder / f"{boundary}.npz")
