"""Problems whose files pass between the releases of DOLFINx.

Run as a script, it writes each one's half-finished checkpoint and model into the folder it is
given. Those in data/dolfinx-*/ were written on two ranks. Do not write them again.
"""

import sys
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np

import rb_dolfinx as rb

RANGES = {"k": (0.1, 10)}
SOLIDS = {0: rb.Isotropic(E=1, nu=0.3), 1: rb.Isotropic(E="k", nu=0.2)}
SIZE = 4


def simplices(*counts):
    create = dolfinx.mesh.create_unit_square if len(counts) == 2 else dolfinx.mesh.create_unit_cube
    mesh, dim = create(MPI.COMM_WORLD, *counts), len(counts)
    cells = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
    mesh.topology.create_connectivity(dim, dim)
    inside = dolfinx.mesh.compute_midpoints(mesh, dim, cells) @ [1, 2, 3] < 0.55 * dim
    return rb.Cell(mesh, dolfinx.mesh.meshtags(mesh, dim, cells, inside.astype(np.int32)))


def voxels():
    return rb.Cell.from_voxels(np.arange(24).reshape(2, 3, 4) ** 2 % 7 % 2)


def conduction(cell, material="k", **options):
    return rb.Conduction(cell, {0: 1, 1: material}, parameters=RANGES, **options)


def pores():
    cell = rb.Cell.from_voxels([[1, 0, 0], [0, 0, 0], [0, 0, 0]])
    shape = rb.Breakpoints({0: {1 / 3: "0.2 + k / 30"}})
    return rb.Stokes(cell, fluid=0, parameters=RANGES, shape=shape)


# Each problem, and the certificate that it is trained with.
PROBLEMS = {
    "triangles": (lambda: conduction(simplices(3, 4), "k * (1 + y0)"), "flux"),
    "quadratic": (
        lambda: rb.Elasticity(simplices(3, 2), SOLIDS, parameters=RANGES, degree=2),
        "flux",
    ),
    "tetrahedra": (lambda: conduction(simplices(2, 2, 1), degree=2), "flux"),
    "exact": (lambda: conduction(simplices(2, 2, 2)), "exact"),
    "voxels": (lambda: conduction(voxels()), "flux"),
    "stokes": (pores, "auto"),
}


def train(name, checkpoint, **options):
    make, certificate = PROBLEMS[name]
    return rb.train(make(), certificate=certificate, checkpoint=checkpoint, **options)


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    for name in PROBLEMS:
        model = train(name, folder / f"checkpoint-{name}", tol=0, max_size=SIZE)
        model.save(folder / f"model-{name}.npz")
