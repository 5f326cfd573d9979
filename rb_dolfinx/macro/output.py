"""Fields in VTU files for ParaView, written by one rank."""

from __future__ import annotations

import itertools
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np

from rb_dolfinx.cell.geometry import Geometry
from rb_dolfinx.cell.shape import evaluate
from rb_dolfinx.core.archive import PathLike
from rb_dolfinx.core.errors import InputError
from rb_dolfinx.files.vtk.writer import Arrays, write_vtu
from rb_dolfinx.online.kinematics import Kinematics
from rb_dolfinx.runtime.parallel import comm_of, gathered, together


def cell_means(kinematics: Kinematics, weights: np.ndarray, fields: Arrays) -> Arrays:
    """Each cell's mean of fields at quadrature points, whose further axes run over the strains."""
    shares = weights / weights.sum(axis=1, keepdims=True)
    means = {name: np.einsum("cp,cp...->c...", shares, values) for name, values in fields.items()}
    return by_component(kinematics, means)


def by_component(kinematics: Kinematics, fields: Arrays) -> Arrays:
    """Arrays with a row for each cell, whose Voigt components become scalars: "stress_xy".

    ParaView would label six components in another order.
    """
    if kinematics.components == 1:
        return fields
    entries = (divmod(np.flatnonzero(row)[0], kinematics.dim) for row in kinematics.strain)
    labels = ["xyz"[i] + "xyz"[j] for i, j in entries]
    return {
        "_".join([name, *(labels[i] for i in index)]): np.moveaxis(values, 0, -1)[index]
        for name, values in fields.items()
        for index in itertools.product(range(len(labels)), repeat=values.ndim - 1)
    }


def write_functions(
    path: PathLike, geometry: Geometry, u: dolfinx.fem.Function, cellwise: Arrays
) -> None:
    """Write a function at the vertices of its mesh, with arrays on the owned cells."""
    mesh = u.function_space.mesh
    values = np.zeros((len(geometry.points), *u.ufl_shape))
    values[geometry.cells[:, : len(geometry.vertices)]] = evaluate(mesh, u, geometry.vertices)
    write_arrays(path, comm_of(mesh), geometry, {"u": values}, cellwise)


def write_arrays(
    path: PathLike, comm: MPI.Comm, geometry: Geometry, nodal: Arrays, cellwise: Arrays
) -> None:
    """Write each rank's cells, with straight sides, and the arrays on their nodes and on them."""
    if Path(path).suffix.lower() != ".vtu":
        raise InputError(f"Cannot write {path}: its name must end in .vtu.")
    corners = geometry.cells[:, : len(geometry.vertices)]
    used, cells = np.unique(corners, return_inverse=True)
    cells = gathered(comm, cells.reshape(corners.shape) + (comm.exscan(len(used)) or 0))
    points = gathered(comm, geometry.points[used])
    nodal = {name: gathered(comm, values[used]) for name, values in nodal.items()}
    cellwise = {name: gathered(comm, values) for name, values in cellwise.items()}
    with together(comm):
        if comm.rank == 0:
            write_vtu(path, geometry.cell_type, points, cells, nodal, cellwise)
