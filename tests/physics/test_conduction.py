"""Conductivities against closed forms, and the ones that are refused."""

import dolfinx
import numpy as np
import pytest
import ufl
from cell.meshes import assert_close, box, centre_box, make_cell
from helpers import assert_bracket, full_tensors, random_points
from physics.reference import homogenize

import rb_dolfinx as rb

ELEMENTS = pytest.mark.parametrize(
    "dim, simplices, degree",
    [
        (dim, simplices, degree)
        for dim in (2, 3)
        for simplices in (True, False)
        for degree in (1, 2)
    ],
)


def layers(n, dim, simplices, phase=None):
    return make_cell(*box((n, 2, 2)[:dim], simplices), phase)


@ELEMENTS
def test_a_laminate_has_the_harmonic_and_arithmetic_means(dim, simplices, degree):
    cell = layers(4, dim, simplices, lambda y: y[0] < 0.25)
    tensor = rb.Conduction(cell, {0: 1, 1: 5}, degree=degree).solve().tensor
    assert_close(tensor, np.diag([1.25, 2, 2][:dim]), 1e-13)


@ELEMENTS
def test_a_smooth_coefficient_converges_at_twice_the_degree(dim, simplices, degree):
    errors = []
    for n in (16, 32):
        cell = layers(n, dim, simplices)
        tensor = rb.Conduction(cell, {0: "2 + sin(2 * pi * y0)"}, degree=degree).solve().tensor
        errors.append(np.abs(tensor - np.diag([np.sqrt(3), 2, 2][:dim])).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2 * degree, abs=0.15)
    wave = ufl.sin(2 * np.pi * ufl.SpatialCoordinate(cell.mesh)[0])
    written = rb.Conduction.from_terms(
        cell, [("m", 1), (1, wave)], parameters={"m": (1.5, 3)}, degree=degree
    )
    assert_close(written.solve({"m": 2}).tensor, tensor, 1e-12)


def test_the_corrector_of_a_laminate_is_a_zigzag():
    cell = layers(4, 2, False, lambda y: y[0] < 0.5)
    across, along = rb.Conduction(cell, {0: 1, 1: 3}).solve().correctors
    y = across.function_space.tabulate_dof_coordinates()[:, 0]
    assert_close(across.x.array, np.abs(y - 0.5) / 2 - 1 / 8)
    assert np.abs(along.x.array).max() < 1e-14


@pytest.mark.parametrize("lower", ["c", "-c"], ids=["symmetric", "skew"])
def test_a_matrix_of_formulas(lower):
    cell = make_cell(*box((4, 4), True), lambda y: y[1] < y[0] ** 2, names={"grain": 1})
    materials = {0: 1, "grain": [["k", "c"], [lower, 2]]}
    problem = rb.Conduction(cell, materials, parameters={"k": (1, 5), "c": (-1, 1)})
    grain = [[3, 0.5], [0.5 if lower == "c" else -0.5, 2]]
    expected = homogenize(cell, {0: np.eye(2), 1: grain})
    assert_close(problem.solve({"k": 3, "c": 0.5}).tensor, expected)
    result = rb.train(problem).evaluate({"k": 3, "c": 0.5})
    assert result.certified and (np.abs(result.tensor - expected) <= result.bound).all()


def test_terms_may_be_functions_constants_or_free_of_any_mesh():
    cell = make_cell(*box((4, 4), True), centre_box)
    inside = dolfinx.fem.Function(dolfinx.fem.functionspace(cell.mesh, ("DG", 0)))
    inside.x.array[cell.tags.find(1)] = 1
    terms = [
        (1, ufl.Identity(2)),
        ("k - 1", inside),
        (0.5, ufl.as_matrix([[0, 1], [1, 0]])),
        ("k / 4", dolfinx.fem.Constant(cell.mesh, 2.0)),
    ]
    problem = rb.Conduction.from_terms(cell, terms, parameters={"k": (0.5, 4)})
    expected = homogenize(cell, {0: [[2, 0.5], [0.5, 2]], 1: [[3, 0.5], [0.5, 3]]})
    assert_close(problem.solve({"k": 2}).tensor, expected)
    assert_bracket(rb.train(problem).evaluate({"k": 2}), expected)


@pytest.mark.parametrize("size, unit", [(1e-6, 1e-9), (1e-6, 1e11), (1e3, 1e-9), (1e3, 1e11)])
def test_results_scale_with_the_units(size, unit):
    def model(size, unit):
        points, cells = box((8, 8), True)
        problem = rb.Conduction(
            make_cell(size * points, cells, lambda y: centre_box(y / size)),
            {0: unit, 1: "k"},
            parameters={"k": (unit / 10, 10 * unit), "b": (0.1 * size, 0.4 * size)},
            shape=rb.Breakpoints({0: {0.25 * size: "b"}}),
        )
        mu = {"k": 3 * unit, "b": 0.3 * size}
        return problem.solve(mu).tensor / unit, rb.train(problem).evaluate(mu)

    (plain, _), (scaled, result) = model(1, 1), model(size, unit)
    assert_close(scaled, plain, 1e-13)
    assert result.certified and result.relative_bound <= 1e-4
    assert_bracket(result, unit * plain)


@pytest.mark.parametrize(
    "formula, certified",
    [("1 + a * sin(pi * y0) ** 2 * y1", True), ("1 + a * exp(-20 * (y0 - c) ** 2 - y1)", False)],
    ids=["separable", "interpolated"],
)
def test_a_formula_in_the_coordinates_is_bracketed(formula, certified):
    ranges = {"a": (0, 5), "c": (0.4, 0.6)}
    ranges = {name: ends for name, ends in ranges.items() if name in formula}
    problem = rb.Conduction(make_cell(*box((8, 8))), {0: formula}, parameters=ranges)
    model, mu = rb.train(problem), random_points(ranges, 100)
    result = model.evaluate(mu)
    assert result.certified == certified and result.relative_bound.max() <= 1e-4
    assert ("interpolated" in repr(model)) != certified
    assert_bracket(result, full_tensors(problem, mu))


def test_a_moving_jump_is_solved_but_not_interpolated():
    cell = make_cell(*box((32, 2)))
    problem = rb.Conduction(cell, {0: "1 + 4 * step(c - y0)"}, parameters={"c": (0.1, 0.9)})
    assert_close(problem.solve({"c": 0.25}).tensor, np.diag([1.25, 2]))
    with pytest.raises(rb.InputError, match=r"jump that moves.*shape map"):
        rb.train(problem)


@pytest.mark.parametrize(
    "materials, message",
    [
        ({0: 1}, r"No material is given for phase 1 \('fibre'\)"),
        ({0: 1, 1: 1, 2: 1}, "no phase 2"),
        ({0: 1, "fiber": 1}, "no phase 'fiber'.*'fibre'"),
        ({0: 1, 1: 1, "fibre": 2}, "two materials"),
        ([1, 2], "must map each phase"),
        *(
            ({0: 1, 1: material}, f"phase 1.*{message}")
            for material, message in [
                (0, "not positive"),
                ("k - 1", "not positive at k=1"),
                ("abs(k - 1.337) - 1e-7", "not positive at k=1.337"),
                ([[1, "k"], ["k", 3]], "not positive"),
                ([[0, 1], [-1, 0]], "not positive"),
                ("y0 - k / 4", "not positive in part of the cell"),
                ("sqrt(y0 - 1)", "not positive in part of the cell"),
                (np.nan, "must be finite"),
                ("k / 0", "must be finite"),
                ("(1e200 * k) ** 2", "must be finite"),
                ("y2", "unknown name 'y2'"),
                ([1, 2], "one value or 2 x 2"),
                (rb.Isotropic(E=1, nu=0), "Expected a number"),
            ]
        ),
    ],
)
def test_bad_materials_are_refused(materials, message):
    cell = make_cell(*box((4, 4)), centre_box, names={"fibre": 1})
    with pytest.raises(rb.InputError, match=message):
        rb.Conduction(cell, materials, parameters={"k": (1, 2)})


def test_bad_terms_and_degrees_are_refused():
    cell, other = (make_cell(*box((2, 2))) for _ in range(2))
    y = ufl.SpatialCoordinate(cell.mesh)
    for expression, message in [
        (y[0] - 0.5, "not positive in part"),
        (0 * y[0], "not positive in part"),
        (ufl.sqrt(y[0] - 0.5), "not finite"),
        (y, r"shape \(2,\)"),
        (y[0] < 0.5, "ufl.conditional"),
        (ufl.TestFunction(dolfinx.fem.functionspace(cell.mesh, ("P", 1))), "trial or test"),
        (ufl.SpatialCoordinate(other.mesh)[0], "on the cell's mesh"),
    ]:
        with pytest.raises(rb.InputError, match=message):
            rb.Conduction.from_terms(cell, [(1, expression)])
    with pytest.raises(rb.InputError, match="one or more"):
        rb.Conduction.from_terms(cell, [])
    with pytest.raises(rb.InputError, match="degree must be 1 or 2"):
        rb.Conduction(cell, {0: 1}, degree=3)


def test_a_parameter_that_nothing_uses_is_reported():
    cell, ranges = rb.Cell.from_voxels([[0, 1], [1, 1]]), {"k": (1, 2), "w": (0, 1)}
    with pytest.warns(rb.Notice, match=r"uses the parameters \['w'\]"):
        rb.Conduction(cell, {0: 1, 1: "k"}, parameters=ranges)


@pytest.mark.parametrize("parameters", [None, {"k": (1, 2)}])
def test_a_material_of_zero_points_to_void(parameters):
    cell = rb.Cell.from_voxels(np.eye(2, dtype=int))
    with pytest.raises(rb.InputError, match=r"phase 1 is not positive: it is zero\. .*`void`"):
        rb.Conduction(cell, {0: 1, 1: 0}, parameters=parameters)
    with pytest.raises(rb.InputError, match="`void`"):
        rb.Elasticity(cell, {0: np.eye(3), 1: rb.Isotropic(E=0, nu=0.3)}, parameters=parameters)
    with pytest.raises(rb.InputError, match="`void`"):
        rb.Conduction.from_terms(cell, [(1, 0)], parameters=parameters)


def test_a_slight_skew_part_survives_beside_a_far_better_conductor():
    cell = rb.Cell.from_voxels(np.array([[0, 0], [1, 1]]))
    soft = np.array([[1, 4e-5], [-4e-5, 1]])
    left = ufl.SpatialCoordinate(cell.mesh)[0] < 0.5
    term = ufl.conditional(left, ufl.as_matrix(soft.tolist()), 1e8 * ufl.Identity(2))
    tensor = rb.Conduction.from_terms(cell, [(1, term)]).solve().tensor
    # Across a laminate, A01 = <a01 / a00> / <1 / a00>.
    np.testing.assert_allclose([tensor[0, 1], tensor[1, 0]], [4e-5, -4e-5], rtol=1e-3)


@pytest.mark.parametrize(
    "weight", ["max(0, 1 - abs(k - 0.37) / 0.03)", "step(1e-9 - abs(k - 0.37))"]
)
def test_a_skew_term_that_acts_in_a_narrow_range_is_kept(weight):
    cell, terms = rb.Cell.from_voxels(np.zeros((4, 4), int)), [(1, 1), (weight, [[0, 3], [-3, 0]])]
    problem = rb.Conduction.from_terms(cell, terms, parameters={"k": (0, 1)})
    for result in (problem.solve({"k": 0.37}), rb.train(problem).evaluate({"k": 0.37})):
        np.testing.assert_allclose(result.tensor, [[1, 3], [-3, 1]], rtol=1e-12)


def test_a_subclass_with_arguments_of_its_own_can_be_written_out():
    class Uniform(rb.Conduction):
        def __init__(self, cell, k):
            super().__init__(cell, {0: k})

    problem = Uniform.from_terms(rb.Cell.from_voxels(np.zeros((2, 2), int)), [(3, 1.0)])
    assert isinstance(problem, Uniform)
    np.testing.assert_allclose(problem.solve().tensor, 3 * np.eye(2), rtol=0, atol=1e-13)
