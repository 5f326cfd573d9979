"""The inverse of a sum of terms, and the symmetry of a material, whatever the scales."""

import numpy as np
import pytest

import rb_dolfinx as rb
from rb_dolfinx.formulas.formula import ONE, variable
from rb_dolfinx.formulas.program import Program
from rb_dolfinx.physics import material
from rb_dolfinx.physics.inverse import invert

CELL = [[0, 1], [0, 0]]


def inverse_at(terms, p):
    inverse, _ = invert(terms, len(terms[ONE]))
    weights = Program(inverse)({"p": np.float64(p)})
    return np.tensordot(weights, np.array([*inverse.values()]), 1)


@pytest.mark.parametrize("small", [0, 1e-15, 1e-12, 1e-6])
@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_a_nearly_singular_term_keeps_its_small_part(unit, small):
    terms = {variable("p"): np.diag([1, small]), ONE: np.diag([0, unit])}
    expected = np.diag([1e-15, 1 / (1 + 1e15 * small)]) / unit
    np.testing.assert_allclose(inverse_at(terms, 1e15 * unit), expected, rtol=1e-14)


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_complementary_terms_are_inverted_one_by_one(unit):
    along, across = np.array([[1.0, 2], [2, 4]]), np.array([[4.0, -2], [-2, 1]])
    terms = {variable("p"): along, ONE: unit * across}
    assert len(invert(terms, 2)[0]) == 2
    expected = (along / 3 + across) / (25 * unit)
    np.testing.assert_allclose(inverse_at(terms, 3 * unit), expected, rtol=1e-14)


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_an_inaccurate_inverse_is_refused(monkeypatch, unit):
    def spoiled(terms, size):
        inverse, pivots = invert(terms, size)
        return {f: a * [[1, 1], [1, 1 + 1e-10]] for f, a in inverse.items()}, pivots

    monkeypatch.setattr(material, "invert", spoiled)
    materials = {0: [["p", 0], [0, 1e8 * unit]], 1: unit}
    with pytest.raises(rb.InputError, match=r"phase 0.*cannot be inverted accurately"):
        rb.Conduction(rb.Cell.from_voxels(CELL), materials, parameters={"p": (unit, 2 * unit)})


def test_a_matrix_that_is_singular_but_for_round_off_is_refused():
    with pytest.raises(rb.InputError, match=r"phase 1.*not positive"):
        rb.Conduction(rb.Cell.from_voxels(CELL), {0: 1, 1: [[0.1, 0.3], [0.3, 0.9]]})


def test_a_large_entry_does_not_hide_a_skew_part():
    matrix = np.array([[1e13, 0, 0], [0, 1, 0.5], [0, -0.5, 1]])
    tensor = rb.Conduction(rb.Cell.from_voxels([[[0]]]), {0: matrix}).solve().tensor
    np.testing.assert_allclose(tensor, matrix, rtol=1e-12, atol=1e-12)
    with pytest.raises(rb.InputError, match="must be symmetric"):
        rb.Elasticity(rb.Cell.from_voxels([[0]]), {0: matrix})


def test_round_off_beside_a_formula_is_no_skew_part_of_a_stiffness():
    voigt = [["p", 3e9, 1e-7], [3e9, 9e9, 0], [-2e-7, 0, 2e9]]
    problem = rb.Elasticity(rb.Cell.from_voxels([[0]]), {0: voigt}, parameters={"p": (5e9, 9e9)})
    expected = [[6e9, 3e9, 0], [3e9, 9e9, 0], [0, 0, 2e9]]
    np.testing.assert_allclose(problem.solve({"p": 6e9}).tensor, expected, rtol=1e-12, atol=1e-5)


@pytest.mark.parametrize("first", [2.0**30 + 2, "p"])
def test_a_nearly_incompressible_sheet_keeps_its_digits(first):
    lam, voigt = 2.0**30, np.diag([2.0, 2, 2, 1, 1, 1]).astype(object)
    voigt[:3, :3] += lam
    voigt[0, 0] = first
    ranges = {"p": (lam + 2, lam + 3)} if first == "p" else {}
    problem = rb.Elasticity(
        rb.Cell.from_voxels([[0]]), {0: voigt}, parameters=ranges, plane="stress"
    )
    tensor = problem.solve(dict.fromkeys(ranges, lam + 2)).tensor
    np.testing.assert_allclose(tensor[1, :2], 2 * lam / (lam + 2) + np.array([0, 2]), rtol=1e-14)
