"""Opposite faces whose nodes do not match."""

import numpy as np
import pytest
from cell.meshes import assert_close, box, corner_box, make_cell, skewed
from helpers import assert_bracket, full_tensors
from physics.reference import hooke

import rb_dolfinx as rb

pytestmark = pytest.mark.filterwarnings("ignore:Opposite faces do not match")

ELEMENTS = [(2, True, 1), (2, True, 2), (2, False, 1), (2, False, 2), (3, True, 1), (3, True, 2)]


def unmatched(n, dim, simplices, phase=None):
    points, cells = box((n,) * dim, simplices)
    return make_cell(skewed(points), cells, phase)


@pytest.mark.parametrize("dim, simplices, degree", [*ELEMENTS, (3, False, 1)])
def test_a_homogeneous_cell_stays_exact(dim, simplices, degree):
    with pytest.warns(rb.Notice, match="do not match along y0, y1"):
        cell = unmatched(5, dim, simplices)
    material = np.eye(dim) + 0.3
    assert_close(rb.Conduction(cell, {0: material}, degree=degree).solve().tensor, material, 1e-13)


def test_a_homogeneous_solid_stays_exact():
    tensor = rb.Elasticity(unmatched(5, 2, True), {0: rb.Isotropic(E=1, nu=0.3)}).solve().tensor
    assert_close(tensor, hooke(1, 0.3, 2), 1e-13)


@pytest.mark.parametrize("dim, simplices, degree", ELEMENTS)
def test_the_order_of_convergence_is_kept(dim, simplices, degree):
    # A laminate normal to (1, 1), whose corrector varies along the faces.
    normal = np.array([1, 1, 0][:dim]) / np.sqrt(2)
    exact = 2 * np.eye(dim) + (np.sqrt(3) - 2) * np.outer(normal, normal)
    errors = []
    for n in (12, 24):
        points, cells = box((n, n, 3)[:dim], simplices)
        cell = make_cell(skewed(points), cells)
        problem = rb.Conduction(cell, {0: "2 + sin(2 * pi * (y0 - y1))"}, degree=degree)
        errors.append(np.abs(np.abs(problem.solve().tensor) - np.abs(exact)).max())
    assert np.log2(errors[0] / errors[1]) > 2 * degree - 0.3


@pytest.mark.parametrize("dim, degree", [(2, 1), (2, 2), (3, 1), (3, 2)])
def test_holes_may_cut_the_faces(dim, degree):
    def tensor(n, move):
        points, cells = box((n,) * dim, simplices=True)
        cell = make_cell(move(points), cells, lambda y: -1 * corner_box(y))
        return rb.Conduction(cell, {0: 1}, degree=degree).solve().tensor

    coarse, matched, tied = tensor(4, np.copy), tensor(8, np.copy), tensor(8, skewed)
    assert 0 < np.abs(tied - matched).max() < 0.1 * np.abs(coarse - matched).max()


@pytest.mark.parametrize("degree", [1, 2])
def test_faces_may_differ_in_their_diagonals_alone(degree):
    points, cells = box((4, 4, 4), simplices=True)
    # The top layer of cubes is cut around their centres, with the other diagonal on top.
    upper = points[cells].mean(axis=1)[:, 2] > 0.75
    cubes = box((4, 4, 4))[1]
    cubes = cubes[points[cubes].mean(axis=1)[:, 2] > 0.75]
    centres = len(points) + np.arange(len(cubes))
    faces = [[0, 1, 3, 2], [0, 1, 5, 4], [2, 3, 7, 6], [0, 2, 6, 4], [1, 3, 7, 5], [5, 7, 6, 4]]
    halves = [[a, b, c] for a, b, c, _ in faces] + [[a, c, d] for a, _, c, d in faces]
    fans = np.c_[cubes[:, halves].reshape(-1, 3), centres.repeat(len(halves))]
    mesh = np.r_[points, points[cubes].mean(axis=1)], np.r_[cells[~upper], fans]
    with pytest.warns(rb.Notice, match=r"do not match along y2\."):
        cell = make_cell(*mesh, lambda y: y[0] < 0.25)
    problem = rb.Conduction(cell, {0: 1, 1: "k"}, parameters={"k": (1, 5)}, degree=degree)
    assert_close(problem.solve({"k": 1}).tensor, np.eye(3), 1e-13)
    # A flux through the tied faces that is not uniform has a discretization error.
    assert_close(problem.solve({"k": 5}).tensor[:2, :2], np.diag([1.25, 2]))


def test_the_bracket_holds_the_tied_problem():
    cell = unmatched(8, 2, True, corner_box)
    problem = rb.Conduction(cell, {0: 1, 1: "k"}, parameters={"k": (0.01, 100)})
    mu = {"k": np.geomspace(0.011, 90, 9)}
    result = rb.train(problem).evaluate(mu)
    assert result.certified
    assert_bracket(result, full_tensors(problem, mu))
