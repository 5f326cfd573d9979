"""Neither the user's solver nor cancellation in a matrix may falsify a tensor or its bracket."""

import re
from pathlib import Path

import numpy as np
import pytest
from helpers import assert_bracket
from launcher import run

import rb_dolfinx as rb
from rb_dolfinx.cell.boundary import LoadClass
from rb_dolfinx.fullorder.mesh.discretization import MeshDiscretization
from rb_dolfinx.fullorder.problem import coefficient_of

pytestmark = pytest.mark.filterwarnings("ignore::rb_dolfinx.ToleranceWarning")

LSQR = {"ksp_type": "lsqr", "pc_type": "none"}
MINRES = {"ksp_type": "minres", "pc_type": "none", "ksp_rtol": 1e-3}
MULTIGRID = {"pc_type": "gamg", "pc_gamg_coarse_eq_limit": 5}


def speckle(seed, contrast, n=6):
    random = np.random.default_rng(seed)
    cell = rb.Cell.from_voxels(random.random((n, n)) < random.choice([0.3, 0.5, 0.7]))
    return rb.Conduction(cell, {0: 1, 1: "k"}, parameters={"k": (contrast / 3, contrast * 3)})


@pytest.mark.parametrize(
    ("seed", "k", "options", "certificate"),
    [(18, 1e-6, LSQR, "flux"), (22, 1e-9, MINRES, "residual")],
)
def test_a_solver_that_stops_early_measures_nothing(seed, k, options, certificate):
    problem = speckle(seed, k)
    exact = problem.solve({"k": k}).tensor
    model = rb.train(problem, certificate=certificate, petsc_options=options, max_size=8, samples=9)
    assert_bracket(model.evaluate({"k": k}), exact)


@pytest.mark.parametrize("options", [LSQR, MINRES, MULTIGRID | {"ksp_atol": 1e3}])
def test_a_full_solve_is_finished_by_a_trusted_solver(options):
    problem, mu = speckle(18, 1e-6), {"k": 1e-6}
    exact = problem.solve(mu).tensor
    np.testing.assert_allclose(problem.solve(mu, petsc_options=options).tensor, exact, rtol=1e-9)


@pytest.mark.parametrize("k", [0.1, 1e6])
def test_tol_bounds_the_tensors_error_and_saves_iterations(k, caplog):
    caplog.set_level("DEBUG", "rb_dolfinx")
    problem, mu, steps = speckle(3, k, n=24), {"k": k}, []
    exact = problem.solve(mu).tensor.diagonal()
    mesh = MeshDiscretization(coefficient_of(problem), LoadClass((0, 1)), MULTIGRID)
    for tol in (1e-3, None):
        caplog.clear()
        energies = mesh.solve(mu, tol)[1]
        np.testing.assert_allclose(energies.diagonal(), exact, rtol=tol or 1e-9)
        steps.append(sum(map(int, re.findall(r"(\d+) iteration", caplog.text))))
    assert 0 < steps[0] < steps[1]


@pytest.mark.parametrize("certificate", ["flux", "residual"])
@pytest.mark.parametrize(("width", "along"), [(0.2, 1e8), (1e-4, 1.0)])
def test_a_laminate_that_is_one_element_wide(width, along, certificate):
    cell = rb.Cell.from_voxels([[0], [1], [1], [0], [1]], size=(1, width))
    problem = rb.Conduction(cell, {0: 1, 1: [["k", 0], [0, along]]}, parameters={"k": (0.1, 10)})
    k = np.geomspace(0.1, 10, 21)
    out = rb.train(problem, tol=1e-8, certificate=certificate).evaluate({"k": k})
    harmonic = 1 / (0.4 + 0.6 / k)
    assert (out.lower[:, 0, 0] <= harmonic).all() and (harmonic <= out.tensor[:, 0, 0]).all()


def test_adjoints_and_a_short_work_space_on_two_ranks():
    assert "passed" in run(2, Path(__file__).with_name("two_ranks_solvers_script.py"))
