"""A user's serial script, which the tests run on several ranks. Each rank saves what it saw."""

import os
import pickle
import sys
import warnings
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import threadpoolctl
import ufl
from helpers import centred_box

import rb_dolfinx as rb
from rb_dolfinx.runtime import compat, parallel, sharing

comm = MPI.COMM_WORLD
folder = Path(sys.argv[1])
prefix = f"{comm.size}ranks"
seen = {}


def on_side(axis, value):
    return lambda x: np.isclose(x[axis], value)


def partitioned(mesh, owner):
    """A copy of a serial mesh in which ``owner`` gives the rank of each cell from its centre."""
    cells, points = compat.cell_nodes(mesh).astype(np.int64), mesh.geometry.x[:, :2]
    ranks = (owner(points[cells].mean(axis=1)) % comm.size).astype(np.int32)
    if comm.rank:
        cells, points, ranks = cells[:0], points[:0], ranks[:0]
    graph = dolfinx.graph.adjacencylist(ranks[:, None])
    graph = getattr(graph, "_cpp_object", graph)  # DOLFINx 0.9 has no wrapper
    element = mesh.ufl_domain().ufl_coordinate_element()
    return dolfinx.mesh.create_mesh(comm, cells, x=points, e=element, partitioner=lambda *_: graph)


def boxed(mesh):
    """The cell whose phase 1 is a centred square."""
    cells = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)
    centres = dolfinx.mesh.compute_midpoints(mesh, 2, cells)[:, :2]
    inside = (np.abs(centres - 0.5) < 0.25).all(axis=1).astype(np.int32)
    return rb.Cell(mesh, dolfinx.mesh.meshtags(mesh, 2, cells, inside))


def problems():
    k = {"parameters": {"k": (0.5, 8.0)}}
    yield "paper", rb.library.rectangular_inclusion(8), {"certificate": "residual", "max_size": 12}
    square = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 8, 8)
    # The last rank owns the middle alone, and so no periodic node.
    middle = partitioned(square, lambda y: np.where(abs(y - 0.5).max(1) < 0.25, -1, y[:, 0] > 0.5))
    yield "interior rank", rb.Conduction(boxed(middle), {0: 1, 1: "k"}, **k), {}
    lopsided = boxed(partitioned(square, lambda y: np.zeros(len(y), int)))
    wave = 1 + ufl.SpatialCoordinate(lopsided.mesh)[0]
    yield "empty rank", rb.Conduction(lopsided, {0: "exp(y0 / k)", 1: "k"}, **k), {}
    yield "terms", rb.Conduction.from_terms(lopsided, [("k", wave), ("1 - k", 0.5)], **k), {}
    unmatched = rb.Cell.from_file(folder / "unmatched.vtu")
    yield "non-matching", rb.Conduction(unmatched, {0: 1, 1: "k"}, degree=2, **k), {}

    porous = np.random.default_rng(3).choice(3, size=(12, 12), p=[0.35, 0.35, 0.3])
    solids = {1: rb.Isotropic(E=1, nu=0.3, alpha=1), 2: rb.Isotropic(E="k", nu=0.2, alpha=2)}
    yield "holes", rb.Elasticity(rb.Cell.from_voxels(porous, void=0), solids, degree=2, **k), {}
    cube = rb.Cell.from_voxels(centred_box(8, 3))
    multigrid = {"pc_type": "gamg", "pc_gamg_coarse_eq_limit": 50}
    yield "multigrid", rb.Conduction(cube, {0: 1, 1: "k"}, petsc_options=multigrid, **k), {}
    yield "estimated", rb.library.strut_lattice("elasticity", n=6), {"tol": 1e-2}


def failure(action):
    try:
        action()
    except rb.Error as error:
        return f"{type(error).__name__}: {error}"
    return "no error"


warnings.simplefilter("always", rb.Notice)
warnings.simplefilter("ignore", rb.ToleranceWarning)
for name, problem, options in problems():
    mu = {key: 0.3 * low + 0.7 * high for key, (low, high) in problem.parameters.items()}
    model = rb.train(problem, samples=40, progress=name == "paper", **options)
    model.save(folder / f"{prefix}-{name}.npz")
    result, solution = model.evaluate(mu), problem.solve(mu)
    seen |= {f"{name} {key}": getattr(result, key) for key in ("tensor", "lower")}
    seen[f"{name} solve"] = solution.tensor

# The macro solve and the reconstruction, with a model that two ranks saved.
model = rb.load(folder / "2ranks-paper.npz")
square = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 6, 6)
points = np.random.default_rng(0).random((20, 2))
meshes = {
    "macro": dolfinx.mesh.create_unit_square(comm, 6, 6),
    "empty macro": partitioned(square, lambda x: np.ones(len(x), int)),
}
for name, mesh in meshes.items():
    x = ufl.SpatialCoordinate(mesh)
    mu = {"b1": 0.2 + 0.1 * x[1], "b2": 0.3, "c1": 0.8, "c2": 0.7, "theta": lambda x: -0.9 * x[0]}
    data = {"dirichlet": [(on_side(0, 1), 0.0)], "neumann": [(on_side(1, 0), 1.0)]}
    macro = rb.MacroProblem(model, mesh, mu, **data)
    macro.solve()
    fine = macro.reconstruct(points, epsilon=0.1)
    seen[f"{name} fields"] = np.c_[fine.value, fine.gradient]
    seen[f"{name} bounds"] = [macro.error_bound, macro.max_relative_bound]
    seen[f"{name} stress"] = macro.localize([0.31, 0.42]).stress
    macro.write(folder / f"{prefix}-{name}.vtu")

u = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", 1)))
heated = rb.MacroProblem(model, mesh, mu | {"theta": -0.5 * u}, u=u, **data)
heated.solve()
seen["nonlinear fields"] = heated.reconstruct(points, epsilon=0.1).value

# Each rank trains a model of its own, inside the parallel macro run.
own = rb.train(rb.library.laminate(comm=MPI.COMM_SELF))
macro = rb.MacroProblem(own, meshes["macro"], {"fraction": 0.5, "sigma": 3.0}, **data)
macro.solve()
seen["own model fields"] = macro.reconstruct(points, epsilon=0.1).value

corner = {"theta": lambda x: np.where(x[0] + x[1] > 1.8, 1.0, -0.5)}
seen["bad point"] = failure(lambda: rb.MacroProblem(model, mesh, mu | corner, **data).solve())
seen["bad file"] = failure(lambda: rb.Cell.from_file(folder / "missing.msh"))
seen["bad checkpoint"] = failure(lambda: rb.train(problem, checkpoint=folder / "no" / "journal"))
seen["temporary"] = failure(lambda: print(rb.train(rb.library.laminate()), rb.Isotropic(E=1)))
trained = rb.train(rb.library.laminate())
if comm.rank == comm.size - 1:  # with no other rank taking part
    trained.save(folder / f"{prefix}-alone.npz")
    copy = pickle.loads(pickle.dumps(trained))
    copy.save(folder / f"{prefix}-copy.npz")

# Pieces of a few bytes stand in for arrays above MPI's limit of 2 GiB for one message.
parallel._MESSAGE_BYTES, sharing._WORTH_SHARING = 40, 0
rows = np.arange(21.0 * comm.rank).reshape(-1, 3) + comm.rank
seen["joined"] = [parallel.joined(comm, rows), sharing.joined_per_machine(comm, rows)]
journal = {"checkpoint": folder / f"{prefix}.journal", "tol": 1e-6}
for _ in range(2):
    rb.train(rb.library.laminate(), **journal).save(folder / f"{prefix}-pieces.npz")


def full_disk(*_):
    raise OSError(28, "No space left on device")


os.fsync = full_disk
seen["full disk"] = failure(lambda: trained.save(folder / "full.npz"))
seen["threads"] = max(pool["num_threads"] for pool in threadpoolctl.threadpool_info())
np.savez(folder / f"{prefix}-rank{comm.rank}.npz", **seen)
