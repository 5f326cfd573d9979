"""Periodic meshes whose opposite faces have the same nodes, but other diagonals."""

import itertools

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest

import rb_dolfinx as rb


def five_tetrahedra_a_voxel(counts):
    """Neighbours are mirror images, so across an odd count the diagonals differ."""
    nodes = np.add(counts, 1)
    tetrahedra = []
    for voxel in np.ndindex(counts):
        corners = np.add(voxel, [*itertools.product((0, 1), repeat=3)])
        odd = corners.sum(axis=1) % 2 == 1
        core = corners[~odd]
        tetrahedra += [core, *([tip, *core[abs(core - tip).sum(1) == 1]] for tip in corners[odd])]
    cells = np.ravel_multi_index(np.moveaxis(tetrahedra, 2, 0), nodes)
    points = np.indices(nodes).reshape(3, -1).T / counts
    if MPI.COMM_WORLD.rank:
        cells, points = cells[:0], points[:0]
    element = basix.ufl.element("P", "tetrahedron", 1, shape=(3,))
    return dolfinx.mesh.create_mesh(MPI.COMM_WORLD, cells=cells, x=points, e=element)


@pytest.mark.filterwarnings("ignore::rb_dolfinx.Notice")
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("counts", [(3, 3, 3), (4, 5, 4), (8, 3, 2)])
def test_a_homogeneous_cell_gives_the_identity(counts, degree):
    cell = rb.Cell(five_tetrahedra_a_voxel(counts))
    tensor = rb.Conduction(cell, {0: 1.0}, degree=degree).solve().tensor
    np.testing.assert_allclose(tensor, np.eye(3), rtol=0, atol=1e-10)
