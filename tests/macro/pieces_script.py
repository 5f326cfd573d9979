"""Meshes in pieces: each must be held. As a script, it checks the same on several ranks."""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh as meshes
from numpy.testing import assert_allclose

import rb_dolfinx as rb

LAYERS = {"fraction": 0.5, "sigma": 3.0}  # diag(2, 1.5)


def blocks(*corners, unit=1.0, ghosts=meshes.GhostMode.none):
    """Unit squares of 2 × 2 elements with these lowest corners. They share the nodes they can."""
    box, kind = unit * np.array([[0.0, 0], [5, 3]]), meshes.CellType.quadrilateral
    mesh = meshes.create_rectangle(MPI.COMM_WORLD, box, (10, 6), kind, ghost_mode=ghosts)
    numbering = mesh.topology.index_map(2)
    cells = np.arange(numbering.size_local + numbering.num_ghosts, dtype=np.int32)
    squares = meshes.compute_midpoints(mesh, 2, cells)[:, None, :2] // unit
    return meshes.create_submesh(mesh, 2, cells[(squares == corners).all(axis=2).any(axis=1)])[0]


def at(axis, value, unit=1.0):
    return lambda x: np.isclose(x[axis] / unit, value)


def check_a_second_piece_must_be_held(layers, elastic):
    mesh, left = blocks((0, 0), (2, 0), ghosts=meshes.GhostMode.shared_facet), (at(0, 0), 0.0)
    with pytest.raises(rb.InputError, match=r"2 pieces.*\(2.5, 0.5\) is fixed only up to a const"):
        rb.MacroProblem(layers, mesh, LAYERS, dirichlet=[left])
    # A roller holds the second piece in one direction alone.
    with pytest.raises(rb.InputError, match=r"\(2.5, 0.5\) is fixed only up to a rigid motion"):
        rb.MacroProblem(elastic, mesh, {"E": 1.0}, dirichlet=[left, (at(0, 2), [0, None])])

    def cooled(h):
        data = {"dirichlet": [left], "robin": [(at(0, 3), h, 7.0)]}
        return rb.MacroProblem(layers, mesh, LAYERS, **data).solve()

    with pytest.raises(rb.InputError, match="only up to a constant"):
        cooled(0.0)
    u = cooled(1e-3)
    second = u.function_space.tabulate_dof_coordinates()[:, 0] > 1.5
    assert_allclose(u.x.array, 7.0 * second, rtol=1e-9, atol=1e-12)


def check_a_hinge_passes_heat_but_no_moment(layers, elastic):
    for unit, ghosts in [(1e-6, meshes.GhostMode.none), (1e6, meshes.GhostMode.shared_facet)]:
        mesh, left = blocks((0, 0), (1, 1), unit=unit, ghosts=ghosts), (at(0, 0, unit), 0.0)
        rb.MacroProblem(layers, mesh, LAYERS, dirichlet=[left])
        with pytest.raises(rb.InputError, match="share no facet"):
            rb.MacroProblem(elastic, mesh, {"E": 1.0}, dirichlet=[left])
        with pytest.raises(rb.InputError, match="share no facet"):
            rb.MacroProblem(elastic, mesh, {"E": 1.0}, floating=True).solve()
        # Neither the hinge nor the roller would hold the second piece by itself.
        roller = (at(1, 2, unit), [None, 0])
        rb.MacroProblem(elastic, mesh, {"E": 1.0}, dirichlet=[left, roller])


def check_an_arch_stands_but_a_linkage_does_not(_, elastic):
    ends = [(at(1, 0), 0.0)]
    arch = blocks((0, 0), (1, 1), (2, 2), (3, 1), (3, 0))
    rb.MacroProblem(elastic, arch, {"E": 1.0}, dirichlet=ends)
    linkage = blocks((0, 0), (1, 1), (2, 2), (3, 1), (4, 0))
    with pytest.raises(rb.InputError, match="5 pieces"):
        rb.MacroProblem(elastic, linkage, {"E": 1.0}, dirichlet=ends)


CHECKS = [
    check_a_second_piece_must_be_held,
    check_a_hinge_passes_heat_but_no_moment,
    check_an_arch_stands_but_a_linkage_does_not,
]

if __name__ == "__main__":
    models = [rb.load(Path(sys.argv[1]) / name) for name in ("layers.npz", "elastic.npz")]
    for check in CHECKS:
        check(*models)
    print("passed")
