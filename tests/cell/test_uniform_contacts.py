"""Samples whose holes, parts or lattice touch the boundary awkwardly, or miss it."""

import numpy as np
import pytest
import scipy.linalg
from cell.meshes import assert_close, box, make_cell, skewed
from helpers import assert_bracket

import rb_dolfinx as rb

pytestmark = pytest.mark.filterwarnings("ignore::rb_dolfinx.Notice")
both = pytest.mark.parametrize("boundary", ["dirichlet", "neumann"])


@both
@pytest.mark.parametrize(
    "hole", [[[0, 2], [1, 2], [1, 3]], [[0, 1, 1], [0, 2, 1], [1, 2, 1], [1, 2, 2]]]
)
def test_a_hole_that_touches_the_outline_is_no_part_of_it(boundary, hole):
    """At a point in 2D, along an edge in 3D. With no lattice, a sheared box is an outline."""
    dim = len(hole[0])
    points, cells = box((4,) * dim, simplices=True)
    corners = np.ravel_multi_index(np.transpose(hole), (5,) * dim)
    cells = np.delete(cells, np.isin(cells, corners).sum(axis=1).argmax(), axis=0)
    vectors = np.eye(dim) + 0.3 * np.eye(dim, k=1) + 0.2 * np.eye(dim, k=-1)
    outlined, framed = (
        make_cell(points @ vectors, cells, boundary=boundary, lattice=lattice)
        for lattice in (None, vectors)
    )
    assert outlined.volume_fractions[0] == pytest.approx(len(cells) / (len(cells) + 1), rel=1e-12)
    assert_close(*(rb.Conduction(cell, {0: 1}).solve().tensor for cell in (outlined, framed)))


@both
def test_a_part_hinged_outside_belongs_to_the_outline(boundary):
    for dim in (2, 3):
        cell = make_cell(
            *box((2,) * dim),
            lambda y: np.where(np.ptp(y, axis=0) < 0.1, 0, -1),
            boundary=boundary,
            lattice="outline",
        )
        assert_close(rb.Conduction(cell, {0: 3}).solve().tensor, 3 * np.eye(dim))


@pytest.mark.parametrize("length", [1, 1e-6])
def test_a_traction_that_drives_a_mechanism(length):
    """Four triangles around a diamond, which turn freely under unequal pulls."""
    points = np.array([[0, 0], [1, 0], [2, 0], [2, 1], [2, 2], [1, 2], [0, 2], [0, 1.0]])
    cells = np.array([[0, 1, 7], [1, 2, 3], [3, 4, 5], [5, 6, 7]])
    cell = make_cell(length * points, cells, lambda _: [0, 1, 0, 1], boundary="neumann")
    materials = {0: rb.Isotropic(E=1, nu=0), 1: rb.Isotropic(E="k", nu=0)}
    problem = rb.Elasticity(cell, materials, parameters={"k": (0.01, 100)})
    model = rb.train(problem)

    def strain(slopes):
        """Voigt strains from nodal displacements, given each node's weights along x and y."""
        (x, y), zero = slopes, 0 * slopes[0]
        return np.array([[x, zero], [zero, y], [y, x]]).reshape(3, -1)

    strains = []
    for nodes in cells:
        slopes = np.zeros((2, 8))
        slopes[:, nodes] = np.linalg.inv(np.c_[np.ones(3), points[nodes]])[1:]
        strains.append(strain(slopes))
    chords = np.roll(points, -1, axis=0) - np.roll(points, 1, axis=0)
    mean = strain(np.array([chords[:, 1], -chords[:, 0]]) / 8)
    start, free = np.linalg.pinv(mean), scipy.linalg.null_space(mean)
    for k in (0.01, 0.3, 7, 100):
        roots = np.sqrt(np.outer([1, k, 1, k], [1, 1, 0.5]) / 8)
        weighted = (roots[:, :, None] * strains).reshape(12, -1)
        relaxed = np.linalg.lstsq(weighted @ free, weighted @ start, rcond=1e-10)[0]
        least = weighted @ (start - free @ relaxed)
        assert_close(problem.solve({"k": k}).tensor, least.T @ least)
        assert_bracket(model.evaluate({"k": k}), least.T @ least)


@both
def test_a_lattice_that_cannot_hold_the_mesh_is_refused(boundary):
    points, cells = box((2, 2))
    with pytest.raises(rb.InputError, match=r"1e\+12 times the volume"):
        make_cell(points, cells, boundary=boundary, lattice=1e-6 * np.eye(2))
    with pytest.raises(rb.InputError, match="sticks out") as refusal:
        make_cell(points - 0.5, cells, boundary=boundary, lattice=2 * np.eye(2))
    assert "mirror" not in str(refusal.value)


def test_a_solid_that_misses_the_boundary_is_pointed_out():
    points, cells = box((2, 2))
    with pytest.warns(rb.Notice, match="the tensor is zero"):
        rb.Cell.from_voxels(np.pad([[1]], 1), void=0, boundary="dirichlet")
    with pytest.warns(rb.Notice, match="the tensor is zero"):
        make_cell(points + 1, cells, boundary="dirichlet", lattice=3 * np.eye(2))


def test_notices_of_cells_that_are_not_periodic_name_the_boundary():
    points, cells = box((8, 8), simplices=True)
    with pytest.warns(rb.Notice, match="do not match.*boundary="):
        make_cell(skewed(points), cells)
    with pytest.warns(rb.Notice, match="both faces of its box.*boundary="):
        make_cell(points, cells, lambda y: np.where(y[0] > y[1], 0, -1), boundary="mirror")
    rows, columns = np.indices((16, 24))
    slanted_band = (columns >= rows) & (columns < rows + 6)
    with pytest.warns(rb.Notice, match="percolate.*boundary="):
        rb.Cell.from_voxels(slanted_band, void=0)
