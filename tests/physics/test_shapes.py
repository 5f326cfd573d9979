"""Shape maps against solves on meshes whose nodes were really moved."""

import numpy as np
import pytest
import ufl
from cell.meshes import assert_close, box, centre_box, corner_box, make_cell, skewed
from helpers import assert_bracket
from physics.reference import homogenize, hooke

import rb_dolfinx as rb
from rb_dolfinx.runtime import compat

RANGES = {"a": (-0.1, 0.1)}
PHYSICS = pytest.mark.parametrize("physics", [rb.Conduction, rb.Elasticity])


def matrices_for(physics, cell):
    if physics is rb.Conduction:
        both = [np.eye(cell.dim), 4 * np.eye(cell.dim) + 1]
    else:
        both = [hooke(1, 0.3, cell.dim), hooke(5, 0.1, cell.dim)]
    return {phase: both[phase] for phase in cell.volume_fractions}


def check_against_moved_mesh(physics, cell, shape, move):
    """The full solve equals it and the bracket holds it. Returns whether that is certified."""
    matrices = matrices_for(physics, cell)
    problem = physics(cell, matrices, parameters=RANGES, shape=shape)
    values = np.array([-0.093, 0.071])
    expected = np.array([homogenize(cell, matrices, lambda y, a=a: move(y, a)) for a in values])
    assert_close(problem.solve({"a": values[0]}).tensor, expected[0])
    result = rb.train(problem).evaluate({"a": values})
    assert_bracket(result, expected)
    assert_close(result.tensor, expected, 1e-4)
    return result.certified


def swirl(y):
    return 0.3 * np.sin(2 * np.pi * (y + np.roll(y, 1, axis=0)) + 1)


def at_nodes(function):
    """A function of degree 1 at the nodes of its mesh."""
    space = function.function_space
    values = np.empty((len(space.mesh.geometry.x), space.mesh.geometry.dim))
    nodal = function.x.array.reshape(-1, values.shape[1])
    values[compat.cell_nodes(space.mesh)] = nodal[space.dofmap.list]
    return values


@PHYSICS
@pytest.mark.parametrize("dim", [2, 3])
def test_breakpoints_are_exact_and_certified(physics, dim):
    shape = rb.Breakpoints({0: {0.75: "0.7 - a", 0.25: "0.25 + a"}, dim - 1: {0.5: "0.4 * exp(a)"}})

    def move(y, a):
        y[:, 0] = np.interp(y[:, 0], [0, 0.25, 0.75, 1], [0, 0.25 + a, 0.7 - a, 1])
        y[:, -1] = np.interp(y[:, -1], [0, 0.5, 1], [0, 0.4 * np.exp(a), 1])
        return y

    assert check_against_moved_mesh(physics, make_cell(*box((4,) * dim), centre_box), shape, move)


@PHYSICS
def test_a_piecewise_affine_shear_is_certified(physics):
    cell = make_cell(*box((4, 4)), centre_box)
    shape = rb.Displacements([("2 * a", lambda y: [np.abs(y[1] - 0.5), 0])])

    def move(y, a):
        return y + np.outer(2 * a * np.abs(y[:, 1] - 0.5), [1, 0])

    assert check_against_moved_mesh(physics, cell, shape, move)


@PHYSICS
def test_a_smooth_displacement_is_interpolated(physics):
    cell = make_cell(*box((8, 8)), centre_box)
    shape = rb.Displacements([("a", lambda y: swirl(y[:2]))])
    assert not check_against_moved_mesh(physics, cell, shape, lambda y, a: y + a * swirl(y.T).T)


@PHYSICS
@pytest.mark.parametrize("dim, hole", [(2, False), (2, True), (3, True)])
def test_an_extended_motion_moves_its_boundary(physics, dim, hole):
    cell = make_cell(*box((8 if dim == 2 else 4,) * dim), lambda y: corner_box(y) * (1 - 2 * hole))
    field = rb.extend_motion(cell, lambda y: y - np.rint(y), phase=None if hole else 1)
    points, values = cell.mesh.geometry.x[:, :dim], at_nodes(field)
    radial = points - np.rint(points)
    rim = np.isclose(np.abs(radial).max(axis=1), 0.25)
    assert_close(values[rim], radial[rim])
    assert np.abs(values).max() <= 0.25 + 1e-12
    shape = rb.Displacements([("a", field)])
    check_against_moved_mesh(physics, cell, shape, lambda y, a: y + a * values)


def test_other_boundaries_stay_in_place():
    cell = rb.Cell.from_voxels(np.tile([0, 0, 1, 1, 0, 0, 2, 0], (2, 1)), size=(1, 8))
    values = at_nodes(rb.extend_motion(cell, ufl.as_vector([0, 1]), phase=1))
    expected = np.interp(cell.mesh.geometry.x[:, 1], [-1, 2, 4, 6], [0, 1, 1, 0], period=8)
    assert_close(values, np.outer(expected, [0, 1]))


def test_formulas_see_the_moved_coordinates_and_expansion_follows_the_shape():
    points, cells = box((4, 4))
    solids = {
        0: rb.Isotropic(E="2 + sin(2 * pi * y0)", nu=0.3, alpha="1 + y1"),
        1: rb.Isotropic(E=5, nu=0.2, alpha=0.1),
    }
    tags = centre_box(points[cells].mean(axis=1).T)
    cell = make_cell(points, cells, centre_box)
    y = ufl.SpatialCoordinate(cell.mesh)
    shape = rb.Displacements([("a", ufl.as_vector([ufl.sin(2 * np.pi * y[1]), y[0] * (1 - y[0])]))])
    result = rb.Elasticity(cell, solids, parameters=RANGES, shape=shape).solve({"a": 0.1})
    moves = np.c_[np.sin(2 * np.pi * points[:, 1]), points[:, 0] * (1 - points[:, 0])]
    moved = make_cell(points + 0.1 * moves, cells, lambda y: tags, lattice=np.eye(2))
    expected = rb.Elasticity(moved, solids).solve()
    assert_close(result.tensor, expected.tensor)
    assert_close(result.thermal_stress, expected.thermal_stress)


@pytest.mark.filterwarnings("ignore:Opposite faces do not match")
@pytest.mark.parametrize("noise, tolerance", [(None, 1e-3), (1e-7, 1e-5)], ids=["tied", "rounded"])
def test_a_periodic_field_is_accepted_on_faces_that_do_not_match(noise, tolerance):
    points, cells = box((16, 16), simplices=True)
    jitter = np.random.default_rng(0).normal(size=points.shape)
    shape = rb.Displacements([("a", lambda y: swirl(y[:2]))])
    matched, other = (
        rb.Conduction(make_cell(y, cells, corner_box), {0: 1, 1: 5}, parameters=RANGES, shape=shape)
        for y in (points, skewed(points) if noise is None else points + noise * jitter)
    )
    assert_close(other.solve({"a": 0.1}).tensor, matched.solve({"a": 0.1}).tensor, tolerance)


@pytest.mark.filterwarnings("ignore:The solid does not percolate")
def test_breakpoints_beside_a_layer_of_void():
    cell = rb.Cell.from_voxels(np.tile([0, 1, 1, 0], (2, 1)), void=0)

    def strip(low):
        shape = rb.Breakpoints({1: {0.25: low, 0.75: 0.9}})
        return rb.Conduction(cell, {1: 1}, parameters=RANGES, shape=shape)

    assert_close(strip("0.25 + a").solve({"a": 0.05}).tensor, np.diag([0.6, 0]))
    with pytest.raises(rb.InputError, match="folds over"):
        strip("2 * a")


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: rb.Breakpoints({0: {0.25: "0.45 + a", 0.5: 0.5}}), "folds over.* at a="),
        (lambda: rb.Breakpoints({0: {0.25: "a", 0.5: 0.5}, 1: {0.25: "a", 0.5: 0.5}}), "folds"),
        (lambda: rb.Breakpoints({0: {0.3: "0.3 + a"}}), "does not follow the mesh"),
        (lambda: rb.Breakpoints({0: {1: "1 + a"}}), "strictly between"),
        (lambda: rb.Breakpoints({2: {0.5: "a"}}), "axis 2 of a 2D cell"),
        (lambda: rb.Breakpoints({0: {"a": 0.5}}), "Breakpoints takes"),
        (lambda: rb.Breakpoints({"y0": {0.5: "a"}}), "Breakpoints takes"),
        (lambda: rb.Breakpoints({0: {0.5: "b"}}), "unknown name 'b'"),
        (lambda: rb.Displacements([("20 * a", lambda y: swirl(y[:2]))]), "folds over.* at a="),
        (lambda: rb.Displacements([("a", lambda y: y)]), "not periodic"),
        (lambda: rb.Displacements([("a", lambda y: y[0])]), "2 components"),
        (lambda: rb.Displacements([("a", lambda y: np.nan * y)]), "finite"),
        (lambda: rb.Displacements(["a"]), "pairs"),
        (lambda: {0: {0.5: "a"}}, "must be Breakpoints or Displacements"),
    ],
)
def test_bad_shapes_are_refused(make, message):
    with pytest.raises(rb.InputError, match=message):
        rb.Conduction(make_cell(*box((4, 4))), {0: 1}, parameters=RANGES, shape=make())


def test_bad_motions_are_refused():
    cell = make_cell(*box((4, 4)), corner_box)
    with pytest.raises(rb.InputError, match="no boundary to move"):
        rb.extend_motion(cell, lambda y: y)
    with pytest.raises(rb.InputError, match="not periodic"):
        rb.extend_motion(cell, lambda y: y, phase=1)


@pytest.mark.parametrize(("low", "high"), [(-1e-5, 1e-5), (0, 1e7)])
def test_an_expansion_that_passes_through_zero_spoils_nothing(low, high):
    cell = rb.Cell.from_voxels(np.pad(np.ones((2, 2), int), 1))
    shape = rb.Displacements([("b", lambda y: [np.sin(2 * np.pi * y[:2]).prod(axis=0), 0])])
    solids = {0: rb.Isotropic(E=1, nu=0.3), 1: rb.Isotropic(E=10, nu=0.3, alpha="a")}
    ranges = {"b": (0, 0.05), "a": (low, high)}
    problem = rb.Elasticity(cell, solids, parameters=ranges, shape=shape)
    model = rb.train(problem, samples=40)
    assert model.converged
    for a in (high, 1e-6 * high, 0):
        result, full = (f({"b": 0.03, "a": a}) for f in (model.evaluate, problem.solve))
        np.testing.assert_allclose(result.tensor.diagonal(), full.tensor.diagonal(), rtol=1e-4)
        np.testing.assert_allclose(result.thermal_stress[:2], full.thermal_stress[:2], rtol=1e-4)


def test_the_steep_slope_of_a_thin_layer_does_not_blur_the_others():
    mesh = rb.Cell.from_voxels(np.zeros((3, 2), int)).mesh
    knots = np.array([0, 1e-7, 0.5, 1])
    mesh.geometry.x[:, 0] = knots[np.rint(3 * mesh.geometry.x[:, 0]).astype(int)]
    moves = np.array([0, 1, 0.5001, 0])
    shape = rb.Displacements([("t", lambda y: [np.interp(y[0], knots, moves), 0])])
    ranges = {"t": (0.1, 0.3)}
    problem = rb.Conduction(rb.Cell(mesh), {0: 1}, parameters=ranges, shape=shape)
    np.testing.assert_allclose(problem.solve({"t": 0.2}).tensor.diagonal(), 1, rtol=1e-8)
