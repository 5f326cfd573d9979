"""Each comparison states its relative tolerance, since NumPy's 1e-7 would hide a tight atol."""

import ast
from pathlib import Path

TESTS = Path(__file__).parent


def lines_without_rtol(source):
    return [
        node.lineno
        for node in ast.walk(ast.parse(source))
        if isinstance(node, ast.Call)
        and ast.unparse(node.func).endswith("assert_allclose")
        and "rtol" not in [keyword.arg for keyword in node.keywords]
    ]


def test_a_missing_rtol_is_found():
    calls = "np.testing.assert_allclose(a, b, atol=1)", "assert_allclose(a, b, rtol=0)"
    assert lines_without_rtol("\n".join([*calls, "assert_allclose(a, b)"])) == [1, 3]


def test_each_assert_allclose_states_its_rtol():
    assert [
        f"{path.relative_to(TESTS)}:{line}"
        for path in sorted(TESTS.rglob("*.py"))
        for line in lines_without_rtol(path.read_text())
    ] == []
