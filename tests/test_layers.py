"""Imports go one way, and the online layer needs NumPy alone."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import rb_dolfinx as rb

PACKAGE = Path(rb.__file__).parent
LAYERS = ["online", "runtime", "cell", "offline", "physics", "macro", "library"]

WITHOUT_FEM = """
import sys

class OnlyNumPy:
    def find_spec(self, name, path=None, target=None):
        if name.partition(".")[0] not in {"numpy", "rb_dolfinx", *sys.stdlib_module_names}:
            raise ModuleNotFoundError(name=name)

sys.meta_path.insert(0, OnlyNumPy())
import rb_dolfinx as rb

model = rb.load(sys.argv[1])
mu = {name: low for name, (low, high) in model.parameters.items()}
print(repr(float(model.evaluate(mu).lower[0, 0])), len(model.gradient(mu)))
try:
    rb.train
except rb.SetupError as error:
    print(error)
"""


def imported_modules(layer):
    for file in (PACKAGE / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                yield from ((prefix + alias.name).split(".") for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_from_those_below(layer):
    used = {parts[1] for parts in imported_modules(layer) if parts[0] == "rb_dolfinx"}
    assert used and used <= set(LAYERS[: LAYERS.index(layer) + 1])


def test_the_online_layer_imports_numpy_alone():
    used = {parts[0] for parts in imported_modules("online")}
    assert used - sys.stdlib_module_names == {"numpy", "rb_dolfinx"}
    assert "pickle" not in used


def test_a_model_works_without_dolfinx(tmp_path, paper_model):
    paper_model.save(tmp_path / "model.npz")
    command = [sys.executable, "-c", WITHOUT_FEM, tmp_path / "model.npz"]
    first, rest = subprocess.check_output(command, text=True).split("\n", 1)
    mu = {name: low for name, (low, _) in paper_model.parameters.items()}
    assert first == f"{float(paper_model.evaluate(mu).lower[0, 0])!r} 5"
    assert "[fem]" in rest


def test_every_public_name_exists_and_is_in_the_manual():
    manual = (Path(__file__).parents[1] / "docs" / "api.md").read_text()
    for module in (rb, rb.library, rb.plot):
        for name in module.__all__:
            assert getattr(module, name).__doc__
            assert name in manual
