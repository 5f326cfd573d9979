import math

import numpy as np
import pytest

import rb_dolfinx as rb
from rb_dolfinx.formulas.derivatives import differentiate
from rb_dolfinx.formulas.formula import FUNCTIONS
from rb_dolfinx.formulas.parser import MAX_DEPTH, MAX_LENGTH, parse, scope_of
from rb_dolfinx.formulas.program import Program, from_text, to_text

SCOPE = scope_of("ab")
POINT = {"a": np.float64(0.7), "b": np.float64(1.9)}
CALLS = [f"{f}(a * b, b)" if f in ("min", "max") else f"{f}(a * b)" for f in FUNCTIONS]
TEXTS = [*CALLS, "a - b / (-2.5e-7 - a)", "a ** b", "(-a) ** 3", "2 ** -a", "min(b, a)"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a / (2 * (1 + b))", 0.7 / 5.8),
        ("-a ** 2", -0.49),
        (" cos(pi * a)\n + 1/2", math.cos(math.pi * 0.7) + 0.5),
        ("max(a, b, 1) - min(a, b, 1)", 1.2),
        ("step(a - b) + sign(a - b) + abs(a - b)", 0.2),
        ("atan(a) * log(b)", math.atan(0.7) * math.log(1.9)),
    ],
)
def test_values(text, expected):
    assert Program([parse(text, SCOPE)])(POINT)[0] == pytest.approx(expected, rel=1e-14)


@pytest.mark.parametrize("text", TEXTS)
@pytest.mark.parametrize("name", "ab")
def test_derivatives_match_differences(text, name):
    formula = parse(text, SCOPE)
    ends = Program([formula])(POINT | {name: POINT[name] + np.array([-1e-6, 1e-6])}, (2,))[0]
    slope = Program(differentiate([formula], name))(POINT)[0]
    assert slope == pytest.approx(np.diff(ends)[0] / 2e-6, rel=1e-7, abs=1e-9)


def test_text_gives_back_the_same_formulas():
    formulas = [parse(text, SCOPE) for text in [*TEXTS, "a", "-3"]]
    assert from_text(to_text(formulas), "ab") == formulas


def test_common_subexpressions_are_computed_once():
    formulas = [parse(text, SCOPE) for text in ("exp(a + b) * 2", "1 / exp(b + a)")]
    assert len(to_text(formulas)["steps"]) == 4


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("open('x')", "not allowed"),
        ("a.real", "not allowed"),
        ("[a][0]", "not allowed"),
        ("a if b else 1", "not allowed"),
        ("a < b", "not allowed"),
        ("1j", "not allowed"),
        ("True", "not allowed"),
        ("sin(a, b)", "not allowed"),
        ("a ^ 2", r"\*\*"),
        ("c", "unknown name 'c'"),
        ("a +", "Cannot read"),
        ("", "Cannot read"),
        ("1 / 0", "finite"),
        ("9 ** 9 ** 9", "finite"),
        ("9" * 400, "too large"),
        ("a" + " " * MAX_LENGTH, f"limit is {MAX_LENGTH}"),
        ("-" * MAX_DEPTH + "a", f"limit of {MAX_DEPTH}"),
        ("(" * 900 + "a" + ")" * 900, "nested"),
        (None, "number or the text"),
        (float("nan"), "finite"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_what_is_outside_the_whitelist_is_refused(text, message):
    with pytest.raises(rb.InputError, match=message):
        parse(text, SCOPE)
