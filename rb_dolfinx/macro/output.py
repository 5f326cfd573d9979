"""Fields in files for ParaView, written by one rank."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np

from rb_dolfinx.cell.geometry import Geometry
from rb_dolfinx.cell.shape import evaluate
from rb_dolfinx.online.archive import PathLike, writing
from rb_dolfinx.online.errors import InputError
from rb_dolfinx.runtime.parallel import together

Arrays = Mapping[str, np.ndarray]

_SUFFIXES = (".vtu", ".xdmf")
# meshio's name of each cell type, and VTK's order of its vertices.
_VTK = {
    "triangle": ("triangle", [0, 1, 2]),
    "quadrilateral": ("quad", [0, 1, 3, 2]),
    "tetrahedron": ("tetra", [0, 1, 2, 3]),
    "hexahedron": ("hexahedron", [0, 1, 3, 2, 4, 5, 7, 6]),
}


def write_functions(path: PathLike, u: dolfinx.fem.Function, cellwise: Arrays) -> None:
    """Write a function at the vertices of its mesh, with arrays on the owned cells."""
    mesh = u.function_space.mesh
    geometry = Geometry.of(mesh)
    values = np.zeros((len(geometry.points), *u.ufl_shape))
    values[geometry.cells[:, : len(geometry.vertices)]] = evaluate(mesh, u, geometry.vertices)
    if u.ufl_shape:  # ParaView warps by vectors of three components only
        values = _in_3d(values)
    write_arrays(path, mesh.comm, geometry, {"u": values}, cellwise)


def write_arrays(
    path: PathLike, comm: MPI.Comm, geometry: Geometry, nodal: Arrays, cellwise: Arrays
) -> None:
    """Write each rank's cells, with straight sides, and the arrays on their nodes and on them."""
    suffix = Path(path).suffix.lower()
    if suffix not in _SUFFIXES:
        raise InputError(f"Cannot write {path}: its name must end in {' or '.join(_SUFFIXES)}.")
    cell_type, order = _VTK[geometry.cell_type]
    used, cells = np.unique(geometry.cells[:, order], return_inverse=True)
    cells += comm.exscan(len(used)) or 0

    def gathered(array: np.ndarray) -> np.ndarray:
        columns = (int(np.prod(array.shape[1:])),) if array.ndim > 1 else ()
        return np.concatenate(comm.gather(array.reshape(len(array), *columns)) or [array])

    mesh = {
        "points": gathered(_in_3d(geometry.points[used])),
        "cells": [(cell_type, gathered(cells))],
        "point_data": {name: gathered(values[used]) for name, values in nodal.items()},
        "cell_data": {name: [gathered(values)] for name, values in cellwise.items()},
    }
    with together(comm), writing(path):
        if comm.rank == 0:
            meshio.Mesh(**mesh).write(path, file_format=suffix[1:])


def _in_3d(vectors: np.ndarray) -> np.ndarray:
    return np.pad(vectors, ((0, 0), (0, 3 - vectors.shape[1])))
