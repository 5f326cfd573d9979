"""Kinks that meet in exact arithmetic meet in the derivative, though round-off parts them."""

import numpy as np
import pytest

import rb_dolfinx as rb
from rb_dolfinx.formulas.derivatives import differentiate, differentiate_by_orders
from rb_dolfinx.formulas.formula import number
from rb_dolfinx.formulas.parser import parse, scope_of
from rb_dolfinx.formulas.program import Program

BENT = "1 + min(k / 3, 0.1) + 2 * max(k - 0.3, 0)"


@pytest.mark.parametrize("rule", [differentiate, differentiate_by_orders])
@pytest.mark.parametrize(
    ("text", "at", "left", "right"),
    [
        (BENT, 0.3, 1 / 3, 2),
        (BENT, 0.1 + 0.2, 1 / 3, 2),
        (BENT, 0.3 - 1e-14, 1 / 3, 1 / 3),
        (BENT, 0.3 + 1e-14, 2, 2),
        ("min(k / 3, 1e-21) + 2 * max(k - 3e-21, 0)", 3e-21, 1 / 3, 2),
        ("abs(k / 3 - 0.1)", 0.3, -1 / 3, 1 / 3),
        ("max(k + 1000.1 - 1000.4, 0)", 0.3, 0, 1),
        ("min(k**2, 0.01)", 0.1, 0.2, 0),
        ("min(sqrt(k), 0.7) + max(k - 0.49, 0)", 0.49, 1 / 1.4, 1),
        ("abs(min(k, 1e300) - 1)", 0.5, -1, -1),
        ("abs(k)", 1e-300, 1, 1),
        ("max((k - 1) ** 3, -8)", -0.5, 6.75, 6.75),
    ],
)
def test_a_kink_is_found_within_round_off_and_no_further(rule, text, at, left, right):
    formula = parse(text, scope_of("k"))
    slopes = Program(rule([formula], "k", number(side))[0] for side in (-1, 1))
    np.testing.assert_allclose(slopes({"k": np.float64(at)}), [left, right], rtol=1e-14)


@pytest.mark.parametrize("text", [BENT, "1 + k * step(0.1 - k / 3) + 2 * k * step(k - 0.3)"])
def test_the_gradient_takes_one_slope_at_a_tie(text):
    cell = rb.Cell.from_voxels([[0, 0], [1, 1]])
    model = rb.train(rb.Conduction(cell, {0: 1, 1: text}, parameters={"k": (0, 1)}))
    for kernel in (model, model.compiled()):
        np.testing.assert_allclose(kernel.gradient({"k": 0.3})["k"][1, 1], 1, rtol=1e-10)
