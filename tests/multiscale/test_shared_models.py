"""The reduced model that translates share: its bounds hold in every element."""

import dolfinx
import numpy as np
import pytest
import ufl
from multiscale.explicit_basis import box

import rb_dolfinx as rb
from rb_dolfinx.kernel.bordered import BorderedSum
from rb_dolfinx.multiscale import costs
from rb_dolfinx.multiscale.elements import Elements
from rb_dolfinx.multiscale.local import LocalProblems
from rb_dolfinx.multiscale.medium import Medium
from rb_dolfinx.multiscale.patch import Patch
from rb_dolfinx.multiscale.tensors import element_tensors

pytestmark = pytest.mark.filterwarnings("ignore:With n =")

WAVES = "(2 + 0.7 * sin(131 * x0) * cos(113 * x1))"
DATA = {"dirichlet": [(lambda x: x[0] < 1e-9, 0.0)], "source": 1.0}


@pytest.fixture
def always_pays(monkeypatch):
    monkeypatch.setattr(costs, "full_solve", lambda patch: 1e10)


def relative_errors(reduced, full):
    whitener = np.linalg.inv(np.linalg.cholesky((reduced + reduced.mT) / 2))
    return np.linalg.norm(whitener @ (reduced - full) @ whitener.mT, 2, axis=(1, 2))


@pytest.mark.parametrize(
    ("medium", "counts", "n", "layers", "tol"),
    [
        (WAVES, (20, 20), 16, 0, 1e-2),
        (WAVES, (20, 20), 9, 3, 1e-2),
        ("1 / (2 + 1.9 * cos(131 * x0))", (200, 1), 16, 0, 1e-2),
        ("2 + sin(331 * x0)", (60, 3), 12, 2, 1e-6),
        ([[WAVES, "0.2 * sin(131 * x0)"], ["0.2 * sin(131 * x0)", 9]], (18, 18), 14, 0, 1e-2),
        ([[WAVES, "step(x0 - 2)"], ["step(x0 - 2)", WAVES]], (12, 12), 12, 0, 1e-2),
        (f"exp(14 * x1) * {WAVES}", (20, 20), 16, 0, 1e-2),
        ("2 + sin(31 * x0 + 17 * x2)", (5, 3, 5), 7, 0, 1e-3),
        ("2 + sin(31 * x0 + 17 * x2)", (5, 3, 5), 4, 1, 1e-2),
    ],
)
def test_each_bound_holds_and_is_sharp(always_pays, medium, counts, n, layers, tol):
    mesh, dim = box(counts), len(counts)
    local = LocalProblems(Medium(medium, dim), Elements(mesh), Patch(dim, n, layers))
    reduced, bounds = element_tensors(mesh.comm, local, tol)
    errors = relative_errors(reduced, element_tensors(mesh.comm, local, None)[0])
    assert (bounds == 0).mean() < 0.2
    assert (errors <= bounds + 1e-10).all()
    assert errors.max() > bounds.max() / 5
    assert bounds.max() <= tol


def compared(medium, mesh, **options):
    """The problem, whose figures are checked against full solves."""
    problem = rb.MultiscaleProblem(medium, mesh, **DATA, **options)
    full = rb.MultiscaleProblem(medium, mesh, **DATA, **options | {"tol": None})
    tensors = [p.tensor.x.array.reshape(-1, 2, 2) for p in (problem, full)]
    assert relative_errors(*tensors).max() <= problem.max_relative_bound + 1e-12
    assert problem.max_relative_bound <= options.get("tol", 1e-3)

    error = problem.solve().copy()
    error.x.array[:] -= full.solve().x.array
    energy = ufl.inner(problem.tensor * ufl.grad(error), ufl.grad(error)) * ufl.dx
    norm = np.sqrt(dolfinx.fem.assemble_scalar(dolfinx.fem.form(energy)))
    assert norm - 1e-12 <= problem.error_bound
    assert problem.error_bound <= (1.1 * problem.max_relative_bound + 1e-12) * problem.energy_norm
    return problem


def test_a_speck_in_one_fine_cell_is_not_missed():
    centre = (7 + np.array([20 + 2 / 3, 9 + 1 / 3]) / 32) / 20
    speck = f"500 * step(1e-4 - abs(x0 - {centre[0]}) - abs(x1 - {centre[1]}))"
    plain = rb.MultiscaleProblem(WAVES, box((20, 20)), n=32, **DATA)
    problem = compared(f"{WAVES} + {speck}", box((20, 20)), n=32)
    assert problem.num_full_solves < 40
    assert np.abs(problem.tensor.x.array - plain.tensor.x.array).max() > 5e-3


def test_jumps_that_repeat_with_the_mesh_take_one_solve_for_each_shape():
    problem = compared("1 + 99 * step(sin(64 * pi * x0) * sin(32 * pi * x1))", box((16, 16)), n=32)
    assert problem.num_full_solves == 2
    assert problem.max_relative_bound < 1e-8


@pytest.mark.parametrize(
    ("medium", "options"),
    [
        ("1 + step(sin(131 * x0) + sin(113 * x1) + x0 * x1)", {}),
        ([[WAVES, "x0"], ["-x0", WAVES]], {}),
        (WAVES, {"tol": 1e-14}),
    ],
)
def test_what_cannot_be_reduced_is_solved_in_full(always_pays, medium, options):
    assert compared(medium, box((8, 8)), n=12, **options).num_full_solves == 128


def test_a_greedy_that_costs_too_much_leaves_the_rest_to_full_solves(always_pays, monkeypatch):
    monkeypatch.setattr(costs, "evaluation", lambda *_: 1e12)
    assert 400 < compared(WAVES, box((20, 20)), n=12, tol=1e-2).num_full_solves < 800


@pytest.mark.parametrize("error", [rb.SolverError, np.linalg.LinAlgError])
def test_a_reduced_problem_that_fails_leaves_the_rest_to_full_solves(
    always_pays, monkeypatch, error
):
    def fail(*_):
        raise error

    monkeypatch.setattr(BorderedSum, "schur", fail)
    assert compared(WAVES, box((8, 8)), n=8, tol=1e-2).num_full_solves == 128


def test_thin_layers_of_a_long_mesh_are_no_translates():
    mesh, heights = box((1, 3)), np.array([0, 1, 2.2, 3.6]) * 1e-9
    x = mesh.geometry.x
    x[:, 0] += 1e6
    x[:, 1] = heights[np.rint(3 * x[:, 1]).astype(int)]
    elements = Elements(mesh)
    volumes = np.sort(elements.volumes[elements.shapes])
    np.testing.assert_allclose(volumes, np.diff(heights).repeat(2) / 2, rtol=1e-12)


def test_translates_are_found_among_other_elements():
    mesh = box((6, 6))
    x = mesh.geometry.x
    x[np.abs(x[:, :2] - 0.5).max(axis=1) < 1e-9] += [1e-7, 2e-7, 0]
    elements = Elements(mesh)
    assert [len(family) for family in elements.families(2)] == [33, 33]
    assert len(elements.edges) == 2 + 6
