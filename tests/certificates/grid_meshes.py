"""Images as meshes of any type of element. A negative label is a hole."""

import itertools

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl

import rb_dolfinx as rb

CELL_TYPES = {(2, True): "triangle", (2, False): "quadrilateral"}
CELL_TYPES |= {(3, True): "tetrahedron", (3, False): "hexahedron"}


def grid_cell(labels, *, simplices=True, lattice=None, boundary="periodic", comm=MPI.COMM_WORLD):
    """The cell of an image, with its unit box mapped to the lattice."""
    labels = np.asarray(labels, int)
    dim, nodes = labels.ndim, np.add(labels.shape, 1)
    lattice = np.eye(dim) if lattice is None else lattice
    steps = np.array([*itertools.product((0, 1), repeat=dim)])[None, :, ::-1]
    if simplices:  # Kuhn's: one for each order in which a path takes the axes
        orders = np.array([*itertools.permutations(np.eye(dim, dtype=int))])
        steps = np.pad(orders.cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))
    corners = np.argwhere(labels >= 0)[:, None, None] + steps
    cells = np.ravel_multi_index(np.moveaxis(corners, -1, 0), nodes).reshape(-1, steps.shape[1])
    used, cells = np.unique(cells, return_inverse=True)
    points = np.transpose(np.unravel_index(used, nodes)) / labels.shape @ lattice
    element = basix.ufl.element("Lagrange", CELL_TYPES[dim, simplices], 1, shape=(dim,))
    own = slice(None if comm.rank == 0 else 0)
    mesh = dolfinx.mesh.create_mesh(comm, cells[own], x=points[own], e=ufl.Mesh(element))
    phases = labels[labels >= 0].repeat(len(steps))[mesh.topology.original_cell_index]
    local = np.arange(len(phases), dtype=np.int32)
    tags = dolfinx.mesh.meshtags(mesh, dim, local, phases.astype(np.int32))
    return rb.Cell(mesh, tags, lattice=lattice, boundary=boundary)


def random_labels(random, shape, void=0.25):
    """Two phases and holes, on a solid frame so that opposite faces match."""
    labels = random.choice([-1, 0, 1], shape, p=[void, (1 - void) / 2, (1 - void) / 2])
    inner = labels[(slice(1, -1),) * len(shape)].copy()
    labels = np.abs(labels)
    labels[(slice(1, -1),) * len(shape)] = inner
    return labels
