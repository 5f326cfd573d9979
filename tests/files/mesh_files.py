"""Small mesh files of every format, and measures of what is read from them."""

import itertools

# isort: split
from mpi4py import MPI

import basix.ufl
import dolfinx
import meshio
import numpy as np
import pytest
import ufl

from rb_dolfinx.core.errors import FileError
from rb_dolfinx.files.readers import read_mesh

# VTK's reference nodes, in half edge lengths.
HEXAHEDRON = (
    "000 200 220 020 002 202 222 022 100 210 120 010 102 212 122 012 001 201 221 021 "
    "011 211 101 121 110 112 111"
)
REFERENCE_NODES = {
    "triangle6": "00 20 02 10 11 01",
    "quad8": "00 20 22 02 10 21 12 01",
    "quad9": "00 20 22 02 10 21 12 01 11",
    "tetra10": "000 200 020 002 100 110 010 001 101 011",
    "hexahedron20": HEXAHEDRON[: 4 * 20],
    "hexahedron27": HEXAHEDRON,
}
SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1]]
WRITERS = {
    "text22.msh": {"file_format": "gmsh22", "binary": False},
    "binary22.msh": {"file_format": "gmsh22", "binary": True},
    "hdf.xdmf": {},
    "text.xdmf": {"data_format": "XML"},
    "binary.xdmf": {"data_format": "Binary"},
    "text.vtk": {"binary": False},
    "binary.vtk": {"file_format": "vtk42"},
    "text.vtu": {"binary": False},
    "binary.vtu": {},
    "text.mesh": {},
    "binary.meshb": {},
}
TEXT_FILES = [name for name in WRITERS if name.startswith("text")]


def write(path, points, cells, arrays=None, **options):
    mesh = meshio.Mesh(np.array(points, dtype=float), cells, cell_data=arrays)
    meshio.write(path, mesh, **options)
    return path


def write_text(path, text):
    path.write_text(text, encoding="utf-8")
    return path


def write_strip(folder, name):
    """Phases 1 and 2 of areas 1 and 2, at z = 5, with a tagged edge and an unused node."""
    points = [[x, y, 5] for x, y in [[9, 9], *SQUARE, [3, 0], [3, 1]]]
    cells = [("line", [[1, 2]]), ("triangle", [[1, 2, 3], [1, 4, 3], [2, 5, 6], [2, 6, 3]])]
    array = "medit:ref" if ".mesh" in name else "gmsh:physical"
    arrays = {array: [[2], [1, 1, 2, 2]], "gmsh:geometrical": [[1], [5, 6, 7, 8]]}
    return write(folder / name, points, cells, arrays, **WRITERS[name])


def to_dolfinx(data):
    element = basix.ufl.element("P", data.cell_type, data.degree, shape=(data.points.shape[1],))
    return dolfinx.mesh.create_mesh(MPI.COMM_SELF, data.cells, x=data.points, e=ufl.Mesh(element))


def volumes(data):
    """The volume of each phase, from the Jacobians of Basix's element."""
    element = basix.ufl.element("P", data.cell_type, data.degree).basix_element
    points, weights = basix.make_quadrature(element.cell_type, 8)
    gradients = element.tabulate(1, points)[1:, :, :, 0]
    jacobians = np.einsum("iqn,cnj->cqij", gradients, data.points[data.cells])
    cells = np.abs(np.linalg.det(jacobians)) @ weights
    return pytest.approx({tag: cells[data.tags == tag].sum() for tag in set(data.tags.tolist())})


def refusal(path):
    with pytest.raises(FileError) as caught:
        read_mesh(path)
    assert str(path) in str(caught.value)
    return str(caught.value).replace(str(path), "")


def second_order_box(kind):
    """Points and cells that fill [0, 2]^d. The simplices have both orientations."""
    nodes = np.array([[int(digit) for digit in node] for node in REFERENCE_NODES[kind].split()])
    dimension = nodes.shape[1]
    pieces = [nodes]
    if kind.startswith("t"):
        walk = nodes @ np.tril(np.ones((dimension, dimension), dtype=int))
        pieces = [walk[:, list(axes)] for axes in itertools.permutations(range(dimension))]
    origins = itertools.product((0, 2), repeat=dimension)
    lattice = np.concatenate([piece + origin for origin in origins for piece in pieces])
    points, cells = np.unique(lattice, axis=0, return_inverse=True)
    return points / 2, cells.reshape(-1, len(nodes))


def bend(points):
    """A quadratic map with Jacobian 1 + x / 5, so that the box grows by a fifth."""
    bent = points.copy()
    bent[:, 1] += points[:, 0] * points[:, 1] / 5 + points[:, 0] ** 2 / 7
    return bent
