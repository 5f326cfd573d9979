"""One module knows how the releases of DOLFINx differ, and hides that from the others."""

import ast
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl

from rb_dolfinx.cell.geometry import tabulate
from rb_dolfinx.runtime import compat, jit

ROOT = Path(__file__).parents[2]
# The first hides the differences, and the second refuses a release that the first does not know.
EXEMPT = {ROOT / "rb_dolfinx/runtime" / name for name in ("compat.py", "requirements.py")}
FENICS = {"basix", "dolfinx", "ffcx", "ufl"}
# Attributes and keywords that some release lacks, or takes otherwise.
UNEVEN = {
    *("cmaps", "compute_integration_domains", "dofmaps", "interpolation_points", "jit_comm"),
    *("LinearProblem", "max_facet_to_cell_links", "petsc_options_prefix"),
}


def dependence(node):
    """Whether a piece of code asks for the release, or works in only some."""
    match node:
        case ast.Attribute(value=ast.Name("compat")):
            return False
        case ast.Attribute(value=ast.Name(package), attr="__version__"):
            return package in FENICS
        case ast.Attribute(value=ast.Attribute(attr="geometry"), attr="cmap" | "dofmap"):
            return True
        case ast.Attribute(attr=name) | ast.keyword(arg=name) | ast.alias(name=name):
            return name in UNEVEN
        case ast.Call(func=ast.Attribute(attr="create_mesh"), args=[_, _, _, *_]):
            return True
        case ast.Call(func=ast.Name("getattr" | "hasattr"), args=[owner, *_]):
            return ast.unparse(owner).partition(".")[0] in FENICS
    return False


def offences(source):
    return [ast.unparse(node) for node in ast.walk(ast.parse(source)) if dependence(node)]


@pytest.mark.parametrize("folder", ["rb_dolfinx", "demos"])
def test_no_other_module_depends_on_the_release(folder):
    files = set((ROOT / folder).rglob("*.py")) - EXEMPT
    assert files
    assert not [(file.name, code) for file in files for code in offences(file.read_text())]


@pytest.mark.parametrize(
    "code",
    [
        "dolfinx.__version__",
        "hasattr(dolfinx.fem, 'name')",
        "mesh.geometry.dofmap",
        "mesh.geometry.dofmaps[0]",
        "dolfinx.mesh.create_mesh(comm, cells, element, points)",
        "from dolfinx.fem.petsc import LinearProblem",
    ],
)
def test_a_dependence_is_seen(code):
    assert offences(code)


@pytest.mark.parametrize("count", [0, 1, 2])
def test_an_expression_keeps_the_axes_of_cells_points_and_values(count):
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 1, 1)
    x, cells = ufl.SpatialCoordinate(mesh), np.arange(count, dtype=np.int32)
    source = ufl.outer(ufl.as_vector([1, 2, 3]), x)
    values = jit.expression(mesh.comm, source, np.full((1, 2), 1 / 3)).eval(mesh, cells)
    centres = mesh.geometry.x[compat.cell_nodes(mesh)[cells], :2].mean(axis=1)
    assert values.shape == (count, 1, 3, 2)
    np.testing.assert_allclose(values[:, 0], centres[:, None] * [[1], [2], [3]], rtol=1e-14)


def test_a_basis_is_tabulated_at_no_point():
    values, gradients = tabulate("hexahedron", 2, np.empty((0, 3)))
    assert (values.shape, gradients.shape) == ((0, 27), (0, 27, 3))


def test_a_notice_reaches_the_terminal():
    program = (
        "import rb_dolfinx as rb\n"
        "rb.Conduction(rb.Cell.from_voxels([[0, 0]] * 2), {0: 1}, parameters={'unused': (1, 2)})"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0 and "Notice" in done.stderr, done.stderr
