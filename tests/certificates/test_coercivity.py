"""The coercivity bound against the true constant, and the interval proofs that it rests on."""

import numpy as np
import pytest
import scipy.linalg
import ufl
from helpers import assert_bracket, centred_box, full_tensors, random_points

import rb_dolfinx as rb
from rb_dolfinx.core.parameters import Ranges
from rb_dolfinx.core.sampling import Sampler
from rb_dolfinx.formulas.intervals import is_positive
from rb_dolfinx.formulas.parser import parse, scope_of
from rb_dolfinx.formulas.program import Program
from rb_dolfinx.fullorder.choice import Job
from rb_dolfinx.fullorder.problem import coefficient_of, discretizations_of
from rb_dolfinx.online.model import parts_of


def effectivities(problem, model, mu):
    """α over the least eigenvalue of the stiffness matrix in the certificate's inner product."""
    coefficient = coefficient_of(problem)
    components = coefficient.kinematics.components

    def dense(field):
        return discretizations_of(problem, None, Job())[0].forms.matrix(field)[:, :][
            components:, components:
        ]

    sampler = Sampler(coefficient.ranges)
    inner = coefficient.matrix.at(sampler.point(sampler.centre()[0]))
    if not coefficient.definite:
        inner = dict.fromkeys(inner, np.eye(coefficient.width)[None, None])
    inner, ratios = dense(inner), []
    for row in zip(*mu.values(), strict=True):
        point = dict(zip(mu, row, strict=True))
        least = scipy.linalg.eigvalsh(dense(coefficient.matrix.at(point)), inner)[0]
        ratios.append(Program(parts_of(model).reduced.phi)(point)[0] / least)
    return np.array(ratios)


def check(problem, *, sharpness):
    model = rb.train(problem, tol=0, max_size=8, samples=50, certificate="residual")
    mu = {
        name: np.r_[values, problem.parameters[name]]
        for name, values in random_points(problem.parameters, 20).items()
    }
    ratios = effectivities(problem, model, mu)
    assert model.certified
    assert sharpness < ratios.min() and ratios.max() <= 1
    assert_bracket(model.evaluate(mu), full_tensors(problem, mu))


@pytest.fixture(scope="module")
def cell():
    return rb.Cell.from_voxels(centred_box(8, 2))


def test_min_theta_is_sharp(cell):
    check(rb.Conduction(cell, {0: 1, 1: "k"}, parameters={"k": (1e-3, 1e3)}), sharpness=0.99)


def test_an_indefinite_term_whose_weight_changes_sign(cell):
    materials = {0: 1, 1: [[1, "c"], ["c", 1]]}
    check(rb.Conduction(cell, materials, parameters={"c": (-0.999, 0.999)}), sharpness=1e-3)


def test_a_strong_anisotropy_that_turns(cell):
    shear = "9999 * cos(phi) * sin(phi)"
    turned = [["1 + 9999 * cos(phi)**2", shear], [shear, "1 + 9999 * sin(phi)**2"]]
    check(rb.Conduction(cell, {0: 1, 1: turned}, parameters={"phi": (0, 3)}), sharpness=1e-4)


@pytest.mark.parametrize("low", [-0.65, 0.01])
def test_terms_that_change_sign_across_the_cell(cell, low):
    """With positive weights, min-theta would apply but for the terms' signs."""
    y = ufl.SpatialCoordinate(cell.mesh)
    terms = [(1, 1), ("a", ufl.cos(2 * np.pi * y[0])), ("b", ufl.sin(2 * np.pi * y[0]))]
    problem = rb.Conduction.from_terms(cell, terms, parameters={"a": (low, 0.7), "b": (low, 0.7)})
    check(problem, sharpness=0.03)
    with pytest.raises(rb.CertificateError, match="inverse of the coefficient is not affine"):
        rb.train(problem, certificate="flux")


def test_a_sum_that_is_negative_in_a_sliver_of_the_range_is_refused_there(cell):
    terms = [(1, 1), ("2 * exp(-((a - 0.123) * 1e6)**2)", np.array([[0, 1], [1, 0]]))]
    terms += [("a", np.diag([0.1, -0.1]))]
    model = rb.train(rb.Conduction.from_terms(cell, terms, parameters={"a": (0, 1)}))
    with pytest.raises(rb.InputError, match=r"coercivity constant is known at a=0\.123"):
        model.evaluate({"a": 0.123})


@pytest.mark.parametrize("modulus", [(0.1, 10), (1e3, 1e4)])
def test_korn_certifies_elasticity_under_a_shape_map(cell, modulus):
    planes = {0.25: "0.5 - r", 0.75: "0.5 + r"}
    problem = rb.Elasticity(
        cell,
        {0: rb.Isotropic(E=1, nu=0.3), 1: rb.Isotropic(E="E", nu=0.2)},
        parameters={"E": modulus, "r": (0.1, 0.4)},
        shape=rb.Breakpoints({0: planes, 1: planes}),
    )
    check(problem, sharpness=0.02)
    with pytest.raises(rb.CertificateError, match="shape map"):
        rb.train(problem, certificate="flux")


def test_korn_allows_for_a_stiff_layer_that_is_thin_enough_to_bend():
    problem = rb.Elasticity(
        rb.Cell.from_voxels(np.kron([[1], [0]], np.ones((8, 16), int))),
        {0: rb.Isotropic(E=1, nu=0), 1: rb.Isotropic(E=30, nu=0)},
        parameters={"x": (0.02, 0.5)},
        shape=rb.Breakpoints({0: {0.5: "x"}}),
    )
    model = rb.train(problem, tol=0, max_size=4, samples=3)
    assert effectivities(problem, model, {"x": np.array([0.02, 0.1])}).max() <= 1


def test_where_korn_fails_the_bracket_is_called_an_estimate():
    problem = rb.library.strut_lattice("elasticity", n=6, thickness=(0.3, 0.4))
    model = rb.train(problem, tol=1e-3, samples=50)
    mu = random_points(problem.parameters, 20)
    result = model.evaluate(mu)
    assert not model.certified and not result.certified
    assert_bracket(result, full_tensors(problem, mu))


@pytest.mark.parametrize(
    ("text", "low", "high", "proven"),
    [
        ("x", 1e-300, 1, True),
        ("x", 0, 1, False),
        ("x * x - x + 0.26", -5, 5, True),
        ("(x - 0.3)**2", -5, 5, False),
        ("(x - 0.3)**2 - 1e-18", 0, 1, False),
        ("x**3 + 1.1", -1, 1, True),
        ("x**-2", -1, 2, False),
        ("1 / x**2", -1, 2, False),
        ("abs(x - 0.3)", 0, 1, False),
        ("1.001 + sin(x)", -20, 20, True),
        ("0.999 + sin(x)", 0, 6, False),
        ("0.999 + cos(x)", 1, 6, False),
        ("0.999 - cos(x)", -1, 2, False),
        ("2 + tan(x)", 0, 1.5, True),
        ("2 + tan(x)", 0, 3.5, False),
        ("3 - sqrt(x)", -1, 1, False),
        ("1 - 2 * exp(-((x - 0.123) * 1e7)**2)", 0, 1, False),
        ("x**x - 0.69", 0.01, 2, True),
        ("x**x - 0.70", 0.01, 2, False),
    ],
)
def test_interval_proofs(text, low, high, proven):
    ranges = Ranges({"x": (low, high)})
    assert is_positive(parse(text, scope_of(ranges)), ranges) == proven


def test_min_theta_is_sharp_for_a_nearly_incompressible_solid(cell):
    solid = rb.Isotropic(K="K", G=1e9)
    problem = rb.Elasticity(cell, {0: solid, 1: solid}, parameters={"K": (1e13, 1e15)})
    model = rb.train(problem, max_size=1, tol=0, certificate="residual")
    alpha = Program(parts_of(model).reduced.phi)({"K": np.array([1e13, 1e15])}, (2,))[0]
    np.testing.assert_allclose(alpha, [0.1, 1], rtol=2e-3)


def test_a_large_weight_on_a_trace_of_the_wrong_sign_counts(cell):
    terms = [(1, np.diag([0.0, 1])), ("k", np.diag([1, -5e-15]))]
    problem = rb.Conduction.from_terms(cell, terms, parameters={"k": (1e-14, 1e14)})
    # Whether a solve at either end survives round-off depends on the order of the unknowns.
    model = rb.train(problem, max_size=1, tol=0, samples={"k": [1.0]}, certificate="residual")
    alpha = Program(parts_of(model).reduced.phi)({"k": np.float64(1e14)})[0]
    assert 0.49 < alpha <= 0.5
