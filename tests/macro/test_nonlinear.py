from itertools import pairwise

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes
from scipy.optimize import brentq

import rb_dolfinx as rb


def bar(model, sigma, *, n=32, length=1.0, ends=(0.0, 1.0), start=0.0, **options):
    """Conduction across the layers, where the laminate conducts 2 sigma / (1 + sigma)."""
    mesh = meshes.create_rectangle(MPI.COMM_WORLD, [[0, 0], [length / n, length]], [1, n])
    u = fem.Function(fem.functionspace(mesh, ("P", 1)))
    u.x.array[:] = start
    held = [(lambda x: x[1] == 0, ends[0]), (lambda x: x[1] > 0.999 * length, ends[1])]
    mu = {"fraction": 0.5, "sigma": sigma(u)}
    return rb.MacroProblem(model, mesh, mu, dirichlet=held, u=u, **options)


def exponential(rate=4.0, centre=0.5):
    def sigma(u):
        mesh = u.function_space.mesh
        return ufl.exp(fem.Constant(mesh, rate) * (u - fem.Constant(mesh, centre)))

    return sigma


def kirchhoff_error(problem, source=0.0, length=1.0, ends=(0.0, 1.0)):
    """For sigma = exp(4 u - 2), the potential ½ log(1 + sigma) solves a linear problem."""
    x = problem.u.function_space.tabulate_dof_coordinates()[:, 1] / length
    low, high = np.log1p(np.exp([-2, 2])) / 2
    potential = low + (high - low) * x + source * x * (1 - x) / 2
    exact = (np.log(np.expm1(2 * potential)) + 2) / 4
    return np.abs((problem.u.x.array - ends[0]) / (ends[1] - ends[0]) - exact).max()


def assert_quadratic(residuals):
    """Each step near the solution nearly squares the residual, until round-off."""
    steps = [(a, b) for a, b in pairwise(residuals) if a < 1e-3 and b > 1e-14]
    assert steps
    assert all(after < before**1.5 for before, after in steps)
    assert len(residuals) <= 7


def test_kirchhoff_transform_and_quadratic_convergence(layers):
    errors = []
    for n in (256, 512):
        problem = bar(layers, exponential(), n=n, source=1.0)
        problem.solve()
        errors.append(kirchhoff_error(problem, source=1.0))
        assert_quadratic(problem.residuals)
    assert errors[1] < 1e-5
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.1)
    with pytest.raises(rb.CertificateError, match="linear problems only"):
        _ = problem.error_bound


@pytest.mark.parametrize("options", [None, {"pc_type": "gamg"}])
@pytest.mark.parametrize(("length", "ends"), [(1e-6, (0, 1e-9)), (1e3, (0, 1e9)), (1, (300, 301))])
def test_units_do_not_matter(layers, length, ends, options):
    plain = bar(layers, exponential())
    sigma = exponential(4 / (ends[1] - ends[0]), np.mean(ends))
    scaled = bar(layers, sigma, length=length, ends=ends, petsc_options=options)
    expected = plain.solve().x.array
    assert (scaled.solve().x.array - ends[0]) / np.ptp(ends) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("start", [-50.0, 1e3])
def test_iterates_may_leave_the_range(layers, start):
    # From -50 the first step takes the lowest conductivity, and overshoots the range's other end.
    near = bar(layers, exponential(), source=2.0, start=0.5).solve().x.array
    far = bar(layers, exponential(), source=2.0, start=start)
    assert far.solve().x.array == pytest.approx(near, abs=1e-8)


def test_an_answer_outside_the_range_is_refused(layers):
    problem = bar(layers, exponential(), source=20.0, start=0.25)
    with pytest.raises(rb.InputError, match=r"solution leaves the trained range.*'sigma'"):
        problem.solve()
    assert (problem.u.x.array == 0.25).all()


def test_failure_to_converge_is_reported(layers):
    problem = bar(layers, exponential(), petsc_options={"snes_max_it": 0})
    with pytest.raises(rb.SolverError, match="Newton"):
        problem.solve()


def test_strain_softening_with_thermal_load(elastic_layers):
    mesh = meshes.create_unit_square(MPI.COMM_WORLD, 3, 3)
    u = fem.Function(fem.functionspace(mesh, ("P", 1, (2,))))
    problem = rb.MacroProblem(
        elastic_layers,
        mesh,
        {"E": 8 / (1 + u[0].dx(0))},
        dirichlet=[(lambda x: x[0] == 0, [0, None]), (lambda x: x[1] == 0, [None, 0])],
        neumann=[(lambda x: x[0] == 1, [2.0, 0.0])],
        temperature=10.0,
        u=u,
    )
    problem.solve()
    strain = brentq(lambda e: (e - 0.1) / 2 + 4 / (1 + e) * (e - 0.3) - 2, 0, 5)
    x = u.function_space.tabulate_dof_coordinates()
    assert u.x.array[::2] == pytest.approx(strain * x[:, 0], abs=1e-8)
    assert_quadratic(problem.residuals)
