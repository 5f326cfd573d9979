"""Fields in VTU files for ParaView, written by one rank."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from pathlib import Path

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np

from rb_dolfinx.cell.geometry import Geometry
from rb_dolfinx.cell.shape import evaluate
from rb_dolfinx.online.archive import PathLike, replacing
from rb_dolfinx.online.errors import InputError
from rb_dolfinx.online.kinematics import Kinematics
from rb_dolfinx.runtime.parallel import comm_of, together

Arrays = Mapping[str, np.ndarray]

# meshio's name of each cell type, and VTK's order of its vertices.
_VTK = {
    "triangle": ("triangle", [0, 1, 2]),
    "quadrilateral": ("quad", [0, 1, 3, 2]),
    "tetrahedron": ("tetra", [0, 1, 2, 3]),
    "hexahedron": ("hexahedron", [0, 1, 3, 2, 4, 5, 7, 6]),
}


def cell_means(kinematics: Kinematics, weights: np.ndarray, fields: Arrays) -> Arrays:
    """Each cell's mean of fields at quadrature points, whose further axes run over the strains.

    Voigt vectors and matrices become scalars such as "stress_xy", because ParaView would label
    six components in another order.
    """
    shares, means = weights / weights.sum(axis=1, keepdims=True), {}
    entries = (divmod(np.flatnonzero(row)[0], kinematics.dim) for row in kinematics.strain)
    labels = [("xyz"[i] if kinematics.components > 1 else "") + "xyz"[j] for i, j in entries]
    for name, values in fields.items():
        mean = np.einsum("cp,cp...->c...", shares, values)
        if kinematics.components == 1:
            means[name] = mean
            continue
        for index in itertools.product(range(len(labels)), repeat=mean.ndim - 1):
            means["_".join([name, *(labels[i] for i in index)])] = mean[:, *index]
    return means


def write_functions(path: PathLike, u: dolfinx.fem.Function, cellwise: Arrays) -> None:
    """Write a function at the vertices of its mesh, with arrays on the owned cells."""
    mesh = u.function_space.mesh
    geometry = Geometry.of(mesh)
    values = np.zeros((len(geometry.points), *u.ufl_shape))
    values[geometry.cells[:, : len(geometry.vertices)]] = evaluate(mesh, u, geometry.vertices)
    write_arrays(path, comm_of(mesh), geometry, {"u": values}, cellwise)


def write_arrays(
    path: PathLike, comm: MPI.Comm, geometry: Geometry, nodal: Arrays, cellwise: Arrays
) -> None:
    """Write each rank's cells, with straight sides, and the arrays on their nodes and on them.

    The arrays hold scalars, or vectors or tensors in space, which ParaView wants in 3D.
    """
    if Path(path).suffix.lower() != ".vtu":
        raise InputError(f"Cannot write {path}: its name must end in .vtu.")
    cell_type, order = _VTK[geometry.cell_type]
    used, cells = np.unique(geometry.cells[:, order], return_inverse=True)
    cells = cells.reshape(-1, len(order)) + (comm.exscan(len(used)) or 0)

    def gathered(array: np.ndarray) -> np.ndarray:
        return np.concatenate(comm.gather(array) or [array])

    mesh = {
        "points": gathered(_in_3d(geometry.points[used])),
        "cells": [(cell_type, gathered(cells))],
        "point_data": {name: gathered(_in_3d(values[used])) for name, values in nodal.items()},
        "cell_data": {name: [gathered(_in_3d(values))] for name, values in cellwise.items()},
    }
    with together(comm):
        if comm.rank == 0:
            with replacing(path) as draft:
                meshio.Mesh(**mesh).write(draft.name, file_format="vtu")


def _in_3d(values: np.ndarray) -> np.ndarray:
    if values.ndim == 1:
        return values
    padded = np.pad(values, [(0, 0), *((0, 3 - length) for length in values.shape[1:])])
    return padded.reshape(-1, 3 ** (values.ndim - 1))
