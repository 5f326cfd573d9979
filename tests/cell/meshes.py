"""Small meshes for the tests of cells, physics and shapes."""

import itertools

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np

import rb_dolfinx as rb

TYPES = {(2, 3): "triangle", (2, 4): "quadrilateral", (3, 4): "tetrahedron", (3, 8): "hexahedron"}


def box(counts, simplices=False):
    """Points and cells of the unit box."""
    dim, shape = len(counts), np.add(counts, 1)
    points = np.array([*np.ndindex(*shape)]) / counts
    first = np.ravel_multi_index(np.array([*np.ndindex(*counts)]).T, shape)
    corners = np.array([*itertools.product((0, 1), repeat=dim)])[:, ::-1]
    cells = first[:, None] + np.ravel_multi_index(corners.T, shape)
    if simplices:
        paths = [np.cumsum([0, *steps]) for steps in itertools.permutations(2 ** np.arange(dim))]
        cells = cells[:, paths].reshape(-1, dim + 1)
    return points, cells


def skewed(points):
    """The unit box with nodes slid within the faces, differently on opposite ones.

    The planes at multiples of 1/4 stay in place.
    """
    others = points @ (1 - np.eye(points.shape[1]))
    return points + 0.02 * np.sin(4 * np.pi * points) * (others - 0.3)


def make_cell(points, cells, phase=None, **options):
    """A cell whose phases are a function of the elements' centres. A negative one is a hole."""
    tags = np.zeros(len(cells)) if phase is None else phase(points[cells].mean(axis=1).T)
    tags, dim = np.asarray(tags, np.int32), points.shape[1]
    used, cells = np.unique(cells[tags >= 0], return_inverse=True)
    element = basix.ufl.element("Lagrange", TYPES[dim, cells.shape[1]], 1, shape=(dim,))
    mesh = dolfinx.mesh.create_mesh(MPI.COMM_SELF, cells, x=points[used], e=element)
    values = tags[tags >= 0][mesh.topology.original_cell_index]
    indices = np.arange(len(values), dtype=np.int32)
    return rb.Cell(mesh, dolfinx.mesh.meshtags(mesh, dim, indices, values), **options)


def centre_box(y):
    """Phase 1 in a box of half the cell's side."""
    return (np.abs(y - 0.5) < 0.25).all(axis=0)


def corner_box(y):
    """The same box, cut by the faces into the cell's corners."""
    return (np.abs(y - 0.5) > 0.25).all(axis=0)


def assert_close(actual, expected, tolerance=1e-10):
    """Equal relative to the largest entry."""
    atol = tolerance * np.abs(expected).max()
    np.testing.assert_allclose(actual, expected, rtol=0, atol=atol)
