"""Macro solves on two ranks: failures on one of them, dropped objects and split messages."""

import gc
import signal
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes

import rb_dolfinx as rb
from rb_dolfinx.macro import probe
from rb_dolfinx.runtime import parallel

comm, folder = MPI.COMM_WORLD, Path(sys.argv[1])
model = rb.load(folder / "layers.npz")
held = [(lambda x: x[0] == 0, 0.0), (lambda x: x[0] == 1, 1.0)]
signal.signal(signal.SIGINT, signal.default_int_handler)


def heated(n, fraction=0.5):
    mesh = meshes.create_unit_square(comm, n, n)
    u = fem.Function(fem.functionspace(mesh, ("P", 1)))
    mu = {"fraction": fraction, "sigma": 0.2 * ufl.exp(3 * u)}
    return rb.MacroProblem(model, mesh, mu, dirichlet=held, u=u)


def on_third_call(failure):
    calls = []

    def fraction(x):
        calls.append(x)
        if comm.rank == 1 and len(calls) == 3:
            failure()
        return 0.5

    return fraction


def resident_bytes():
    return 4096 * int(Path("/proc/self/statm").read_text().split()[1])


def growth(action):
    sizes = []
    for _ in range(16):  # the allocator settles during the first few
        action()
        gc.collect()
        sizes.append(resident_bytes())
    return comm.allreduce(np.median(np.diff(sizes)), MPI.MAX)  # so that the ranks fail together


expected = heated(6).solve().x.array
for failure, seen in [
    (lambda: 1 / 0, (rb.Error, ZeroDivisionError)),
    (lambda: signal.raise_signal(signal.SIGINT), (KeyboardInterrupt, KeyboardInterrupt)),
    (sys.exit, (KeyboardInterrupt, SystemExit)),
]:
    problem = heated(6, on_third_call(failure))
    with pytest.raises(seen[comm.rank]):
        problem.solve()
    assert not problem.u.x.array.any()
    np.testing.assert_allclose(problem.solve().x.array, expected, rtol=1e-9)

# One matrix of this size holds 130 kB on each rank.
assert growth(heated(40).solve) < 6e4
assert growth(lambda: heated(40).solve()) < 6e4

probe._ROUND_BYTES = parallel._MESSAGE_BYTES = 200
mu = {"fraction": 0.5, "sigma": 1.0}
problem = rb.MacroProblem(model, meshes.create_unit_square(comm, 6, 6), mu, dirichlet=held)
problem.solve()
problem.write(folder / "part.vtu")
points = np.random.default_rng(0).random((3 + 50 * comm.rank, 2))
np.testing.assert_allclose(problem.reconstruct(points, epsilon=0.1).value, points[:, 0], rtol=1e-8)
print("passed")
