"""Stokes flow where the scales are far apart: narrow throats, contacts and flat elements."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from numpy.testing import assert_allclose

import rb_dolfinx as rb

pytestmark = pytest.mark.filterwarnings("ignore::rb_dolfinx.Notice")


@pytest.mark.parametrize(
    ("gap", "solver", "tol"),
    [
        (1e-4, "cholesky", None),
        (1e-6, "cholesky", None),
        (1e-4, "gamg", None),
        (1e-3, "gamg", 1e-2),
    ],
)
def test_a_throat_carries_its_width_cubed(gap, solver, tol):
    labels = np.zeros((8, 6), int)
    labels[2:6, 2:] = 1
    cell, shape = rb.Cell.from_voxels(labels, size=(1, 1)), rb.Breakpoints({1: {1 / 3: "h"}})
    problem = rb.Stokes(cell, fluid=0, parameters={"h": (1e-6, 0.5)}, shape=shape)
    tensor = problem.solve({"h": gap}, tol=tol, petsc_options={"pc_type": solver}).tensor
    # The slit is half a period long. Its four elements leave an error of 3%, whatever its width.
    assert_allclose(tensor[0, 0], gap**3 / 6, rtol=0.04)
    wider = problem.solve({"h": 2e-3}).tensor
    assert_allclose(tensor[0, 0], wider[0, 0] * (gap / 2e-3) ** 3, rtol=1e-3)


@pytest.mark.parametrize("height", [1e-4, 1e-5])
def test_flat_elements_give_the_slit_between_stacked_plates(height):
    sides = np.array([1, height])
    mesh = dolfinx.mesh.create_rectangle(
        MPI.COMM_WORLD, [0 * sides, sides], [6, 6], dolfinx.mesh.CellType.quadrilateral
    )
    cells = np.arange(36, dtype=np.int32)
    x, y = (dolfinx.mesh.compute_midpoints(mesh, 2, cells)[:, :2] / sides).T
    plate = (np.abs(x - 0.5) < 1 / 6) & (y < 0.5)
    cell = rb.Cell(mesh, dolfinx.mesh.meshtags(mesh, 2, cells, plate.astype(np.int32)))
    assert_allclose(rb.Stokes(cell, fluid=0).solve().tensor[1, 1], (2 / 3) ** 3 / 12, rtol=1e-4)


def test_a_loose_tolerance_holds_in_an_image_with_throats():
    pores = np.ones((400, 24), bool)
    pores[::100] = pores[200:300] = False
    pores[:, 7] = True
    problem = rb.Stokes(rb.Cell.from_voxels(pores), fluid=1)
    loose = problem.solve(tol=0.1).tensor
    assert_allclose(loose.diagonal(), problem.solve().tensor.diagonal(), rtol=0.1)


@pytest.mark.parametrize("component", [None, 0])
def test_slices_draw_the_velocity(component):
    plt = pytest.importorskip("matplotlib.pyplot")
    cell = rb.Cell.from_voxels(np.broadcast_to(np.arange(32) >= 24, (2, 32)))
    fields = rb.localize(rb.Stokes(cell, fluid=0), None, [-1, 0])
    (axes,) = rb.plot.slices(fields, component=component)
    assert_allclose(axes.images[0].get_array().max(), 0.75**2 / 8, rtol=1e-2)
    plt.close(axes.figure)
    with pytest.raises(rb.InputError, match="velocity"):
        rb.plot.slices(fields, field="stress")


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("shift", [0, 6])
def test_a_contact_beside_a_throat_lets_nothing_through(dim, shift):
    """Two chambers touch at a corner; with the shift, across the period."""

    def permeability(sealed):
        labels = np.zeros((12, 12), int)
        labels[2:6, :6] = labels[6:10, 6:] = labels[2:10, [0, -1]] = 1
        labels[2:6, 2], labels[6, 5] = 0, sealed
        labels = np.roll(labels, shift, (0, 1))
        cell = rb.Cell.from_voxels(labels if dim == 2 else labels[..., None])
        at_rest = rb.Displacements([(1.0, lambda y: 0 * y[:dim])])
        return rb.Stokes(cell, fluid=0, shape=at_rest).solve().tensor[0, 0]

    # The element that seals the contact lies in a corner, where the fluid hardly moves.
    assert_allclose(permeability(False), permeability(True), rtol=0.02)
