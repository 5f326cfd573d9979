"""Imports go one way, and the online layer needs NumPy alone."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import rb_dolfinx as rb

PACKAGE = Path(rb.__file__).parent
LAYERS = [
    *("core", "formulas", "kernel", "online", "files", "runtime", "cell"),
    *("fullorder", "certificates", "training", "physics", "macro", "library", "multiscale"),
]
# Names with an underscore that Python and DOLFINx offer for use.
LIBRARIES_OWN = {"_replace", "_asdict", "_getframe", "_cpp_object"}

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


def nodes(folder, *kinds):
    for file in sorted(folder.rglob("*.py")):
        yield from (
            (file, n) for n in ast.walk(ast.parse(file.read_text())) if isinstance(n, kinds)
        )


def imports(folder):
    """The dotted name of everything that is imported, anywhere in a file."""
    for _, node in nodes(folder, ast.Import, ast.ImportFrom):
        assert not getattr(node, "level", 0), "imports are absolute"
        prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
        yield from ((prefix + alias.name).split(".") for alias in node.names)


def test_every_folder_is_a_layer_that_states_its_job():
    folders = {file.parent.name: file for file in PACKAGE.glob("*/__init__.py")}
    assert folders.keys() == set(LAYERS)
    assert all(ast.get_docstring(ast.parse(file.read_text())) for file in folders.values())


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_from_those_before_it(layer):
    used = {parts[1] for parts in imports(PACKAGE / layer) if parts[0] == "rb_dolfinx"}
    assert used and used <= set(LAYERS[: LAYERS.index(layer) + 1])


@pytest.mark.parametrize("layer", LAYERS[: LAYERS.index("online") + 1])
def test_the_online_layers_import_numpy_alone(layer):
    used = {parts[0] for parts in imports(PACKAGE / layer)}
    assert used - sys.stdlib_module_names == {"numpy", "rb_dolfinx"}
    assert "pickle" not in used


@pytest.mark.parametrize("layer", LAYERS[LAYERS.index("runtime") + 1 :])
def test_a_finite_element_layer_checks_the_installation_first(layer):
    body = ast.parse((PACKAGE / layer / "__init__.py").read_text()).body
    assert "from rb_dolfinx import runtime as runtime" in map(ast.unparse, body[1:2])


def test_files_need_neither_dolfinx_nor_mpi():
    assert not {parts[0] for parts in imports(PACKAGE / "files")} & {
        "dolfinx",
        "mpi4py",
        "petsc4py",
    }


def test_no_module_reads_the_private_names_of_another():
    def is_private(name):
        return name.startswith("_") and not name.endswith("__")

    own = {(file, node.name) for file, node in nodes(PACKAGE, ast.FunctionDef)}
    own |= {(file, node.id) for file, node in nodes(PACKAGE, ast.Name)}
    attributes = list(nodes(PACKAGE, ast.Attribute))
    own |= {(file, node.attr) for file, node in attributes if isinstance(node.ctx, ast.Store)}
    foreign = {
        f"{file.name}: {node.attr}"
        for file, node in attributes
        if is_private(node.attr) and (file, node.attr) not in own and node.attr not in LIBRARIES_OWN
    }
    foreign |= {".".join(p) for p in imports(PACKAGE) if p[0] == "rb_dolfinx" and is_private(p[-1])}
    assert not foreign
    assert not [file for file, node in attributes if node.attr == "__new__"]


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
