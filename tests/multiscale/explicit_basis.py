"""The multiscale finite-element method as its textbooks state it: with basis functions."""

import math

from mpi4py import MPI

import dolfinx
import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from rb_dolfinx.runtime.compat import cell_nodes


def box(counts, comm=MPI.COMM_SELF):
    """The unit square or cube, in simplices around the main diagonal of each box."""
    if len(counts) == 2:
        return dolfinx.mesh.create_unit_square(comm, *counts)
    return dolfinx.mesh.create_unit_cube(comm, *counts)


def fine_simplex(dim, side):
    """The barycentric coordinates and the cells of a simplex that is cut out of DOLFINx's grid."""
    grid = box([side] * dim)
    points, cells = grid.geometry.x[:, :dim], cell_nodes(grid)
    cells = cells[(np.diff(points[cells].mean(axis=1)) < 0).all(axis=1)]
    used, numbers = np.unique(cells, return_inverse=True)
    return -np.diff(points[used], prepend=1, append=0), numbers.reshape(cells.shape)


def hat_gradients(corners):
    """The gradients of the linear basis, as (..., dim, nodes), and the volumes."""
    matrices = np.concatenate([np.ones((*corners.shape[:-1], 1)), corners], axis=-1)
    volumes = np.abs(np.linalg.det(matrices)) / math.factorial(corners.shape[-1])
    return np.linalg.inv(matrices)[..., 1:, :], volumes


class Element:
    """The basis functions of one element, on the fine cells inside it."""

    def __init__(self, conductivity, vertices, fine, width):
        (weights, cells), dim = fine, vertices.shape[1]
        hats = (weights - 1 / (dim + 1)) * width + 1 / (dim + 1)
        points = hats @ vertices
        slopes, volumes = hat_gradients(points[cells])
        A = conductivity(points[cells].mean(axis=1).T)
        local = volumes[:, None, None] * slopes.mT @ A @ slopes
        rows, columns = np.broadcast_arrays(cells[:, :, None], cells[:, None])
        matrix = scipy.sparse.csr_array((local.ravel(), (rows.ravel(), columns.ravel())))
        free, basis = (weights > 1e-9).all(axis=1), hats.copy()
        basis[free] -= scipy.sparse.linalg.spsolve(matrix[free][:, free], (matrix @ hats)[free])

        inner = (hats[cells] > -1e-9).all(axis=(1, 2))
        cells, slopes, volumes, A = cells[inner], slopes[inner], volumes[inner], A[inner]
        on_faces = np.moveaxis(np.abs(hats[cells]) < 1e-9, 2, 0)
        faces = [cells[on & (on.sum(axis=1, keepdims=True) == dim)] for on in on_faces]
        means = [np.array([f[face].mean(axis=0) for face in faces]) for f in (basis, hats)]
        basis = basis @ np.linalg.solve(*means)

        self.corners, self.values = points[cells], basis[cells]
        self.gradients = slopes @ self.values
        self.fluxes = A @ self.gradients
        coarse, self.volume = hat_gradients(vertices)
        self.petrov = np.einsum("c,ki,ckj->ij", volumes, coarse, self.fluxes)
        self.galerkin = np.einsum("c,cki,ckj->ij", volumes, self.gradients, self.fluxes)


def solve(conductivity, mesh, n, width, boundary, source, testing="petrov"):
    """The values at the mesh's nodes, and each element with its nodes.

    ``boundary`` gives the fixed values, and NaN at the free nodes. The source is a number.
    """
    dim = mesh.geometry.dim
    points, fine = mesh.geometry.x[:, :dim], fine_simplex(dim, round(n * width))
    matrix, load, elements = np.zeros((len(points),) * 2), np.zeros(len(points)), []
    for nodes in cell_nodes(mesh):
        nodes = nodes[np.argsort(points[nodes].sum(axis=1))]  # along the diagonal of the grid
        element = Element(conductivity, points[nodes], fine, width)
        matrix[np.ix_(nodes, nodes)] += getattr(element, testing)
        load[nodes] += source * element.volume / (dim + 1)
        elements.append((element, nodes))
    u = boundary(points.T)
    free = np.isnan(u)
    u[free] = np.linalg.solve(matrix[free][:, free], (load - matrix @ np.nan_to_num(u))[free])
    return u, elements
