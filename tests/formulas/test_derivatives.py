import numpy as np
import pytest

import rb_dolfinx as rb
from rb_dolfinx.core.parameters import Batch
from rb_dolfinx.formulas.derivatives import differentiate, differentiate_by_orders
from rb_dolfinx.formulas.formula import number
from rb_dolfinx.formulas.parser import parse, scope_of
from rb_dolfinx.formulas.program import Program
from rb_dolfinx.formulas.weights import Slopes


def slope(text, at, side):
    batch = Batch({"a": np.float64(at), "b": np.float64(0)}, ())
    slopes = Slopes([parse(text, scope_of("ab"))], {"a": number(side)})
    return slopes.at(batch, slice(0, 1)).item()


@pytest.mark.parametrize(
    ("text", "at", "left", "right"),
    [
        ("0.01 * min(a, 300) + 0.02 * max(a - 300, 0)", 300, 0.01, 0.02),
        ("abs(a)", 0, -1, 1),
        ("abs(abs(a - 1) - 1)", 0, -1, 1),
        ("max(a, 2 * a, -3 * a)", 0, -3, 2),
        ("min(a, b) + max(a, b)", 0, 1, 1),
        ("max(min(a, 0), min(-a, 2 * a))", 0, 1, 0),
        ("a * sign(a)", 0, -1, 1),
        ("a * step(-a)", 0, 1, 0),
        ("a * step(a * a)", 0, 1, 1),
        ("a * sqrt(abs(a))", 0, 0, 0),
        ("sqrt(a * a + b * b)", 0, -1, 1),
        ("sqrt(9 * a**2 + a**4)", 0, -3, 3),
        ("sqrt(abs(a)) * sqrt(4 * abs(a))", 0, -2, 2),
        ("cos(sqrt(abs(a)))", 0, 0.5, -0.5),
        ("(abs(a) ** (1 / 49)) ** 49", 0, -1, 1),
        ("sqrt(max(a - 300, 0))", 200, 0, 0),
        ("max(a, 0) ** 1.5", 0, 0, 0),
        ("max(sqrt(abs(a)), 1)", 0, 0, 0),
        ("min(sqrt(abs(a)), 2 * a)", 0, 2, 2),
        ("b * sqrt(abs(a))", 0, 0, 0),
        ("sqrt(a * b)", 1, 0, 0),
        ("b ** a", 2, 0, 0),
        ("a ** b", 0, 0, 0),
    ],
)
def test_one_sided_derivatives(text, at, left, right):
    found = [slope(text, at, side) for side in (-1, 1)]
    np.testing.assert_allclose(found, [left, right], rtol=1e-14)


@pytest.mark.parametrize("text", ["sqrt(a)", "a**0.9", "a**a", "sqrt(exp(a) - 1 - a)"])
def test_an_infinite_or_hidden_derivative_is_refused(text):
    with pytest.raises(rb.InputError, match="along 'a' is infinite or cannot be determined at a=0"):
        slope(text, 0, 1)


def random_text(random, depth):
    if not depth:
        return random.choice(["a", "a", "(-a)", "(2 * a)", "b", "1", "(a + 1)"])
    forms = ["min({}, {})", "max({}, {})", "abs({})", "({} - {})", "({} * {})", "sin({})"]
    forms += ["({} / (2 + abs({})))", "(2 + abs({})) ** tanh({})", "cos({})"]
    return random.choice(forms).format(*(random_text(random, depth - 1) for _ in range(2)))


@pytest.mark.parametrize("rule", [differentiate, differentiate_by_orders])
@pytest.mark.parametrize("side", [-1, 1])
def test_nested_and_tied_kinks_match_one_sided_differences(rule, side):
    random, step = np.random.default_rng(0), side * 1e-8
    formulas = [parse(str(random_text(random, 3)), scope_of("ab")) for _ in range(150)]
    point = {"a": np.float64(0), "b": np.float64(0)}
    here, there = (Program(formulas)(point | {"a": np.float64(a)}) for a in (0, step))
    slopes = Program(rule(formulas, "a", number(side)))(point)
    np.testing.assert_allclose(slopes, (there - here) / step, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(
    ("text", "ends", "points", "expected"),
    [
        ("1 + 0.01*min(a,300) + 0.02*max(a-300,0)", (0, 400), [0, 300, 400], [0.01, 0.02, 0.02]),
        ("1 + 0.01*min(a,300) + 0.02*max(a-300,0)", (0, 300), [300], [0.01]),
        ("1 + abs(a)", (0, 1), [0, 1], [1, 1]),
        ("1 + abs(a)", (-1, 0), [-1, 0], [-1, -1]),
        ("1 + a * sqrt(a)", (0, 4), [0, 4], [0, 3]),
    ],
)
def test_the_gradient_looks_into_the_range(text, ends, points, expected):
    cell = rb.Cell.from_voxels([[0, 0], [1, 1]])
    model = rb.train(rb.Conduction(cell, {0: 1, 1: text}, parameters={"a": ends}))
    along_the_layers = model.gradient({"a": points})["a"][:, 1, 1]
    np.testing.assert_allclose(along_the_layers, np.divide(expected, 2), rtol=1e-10)
