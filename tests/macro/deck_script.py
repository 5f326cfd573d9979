"""Writes decks of a graded part, and of one cell, which leaves the other ranks empty."""

import sys
from pathlib import Path

from mpi4py import MPI

import dolfinx
import pytest

import rb_dolfinx as rb
from rb_dolfinx.macro.deck import export_field

folder, comm = Path(sys.argv[1]), MPI.COMM_WORLD
model = rb.load(folder / "model.npz")
for name, n, shape in (("many", 3, "tetrahedron"), ("single", 1, "hexahedron")):
    mesh = dolfinx.mesh.create_unit_cube(comm, n, n, n, dolfinx.mesh.CellType[shape])
    field = rb.EffectiveField(model, mesh, {"s": lambda x: 1 + 3 * x[0] + x[1]})
    export_field(folder / f"{name}-{comm.size}.inp", field, degree=2)
with pytest.raises(rb.FileError):
    export_field(folder / "missing" / "part.inp", field)
