"""The paper's largest macro problem against a solve with a given field, and local fields."""

from __future__ import annotations

from collections.abc import Callable, Iterator

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

import rb_dolfinx as rb
from benchmarks.measure import Row, best_times, one_by_one, random_points, ratio
from benchmarks.online import paper_model
from rb_dolfinx.runtime import compat

USUAL_SOLVER = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
SAME_SOLVER = USUAL_SOLVER | {"pc_type": "cholesky", "mat_mumps_icntl_7": "0"}


def macro_solve(quick: bool) -> Iterator[Row]:
    """Both sides set the problem up, assemble it and factorize it; ours evaluates the model too."""
    n = 120 if quick else 333
    mesh, model = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, n, n), paper_model()
    x = ufl.SpatialCoordinate(mesh)
    mu = {"b1": 0.15 + 0.2 * x[0], "b2": 0.15 + 0.2 * x[1], "theta": -0.99 * x[0] * x[1]}
    mu |= {"c1": 0.85 - 0.2 * x[1], "c2": 0.85 - 0.2 * x[0]}
    field = rb.EffectiveField(model, mesh, mu, degree=1)

    def side(value: float) -> Callable[[np.ndarray], np.ndarray]:
        return lambda x: np.isclose(x[0], value) | np.isclose(x[1], value)

    def ours() -> float:
        macro = rb.MacroProblem(model, mesh, mu, dirichlet=[(side(1), 0)], neumann=[(side(0), 1)])
        macro.solve()
        return macro.error_bound + macro.max_relative_bound

    def given(options: dict[str, object]) -> dolfinx.fem.Function:
        space = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        facets = dolfinx.mesh.locate_entities_boundary(mesh, 1, side(1))
        bc = dolfinx.fem.dirichletbc(
            0.0, dolfinx.fem.locate_dofs_topological(space, 1, facets), space
        )
        a = ufl.inner(field.tensor * ufl.grad(u), ufl.grad(v)) * field.dx
        return compat.linear_problem(a, v * ufl.ds, [bc], options).solve()

    times = best_times(ours, lambda: given(SAME_SOLVER), lambda: given(USUAL_SOLVER))
    label = f"{2 * n * n:,} triangles with bounds / given field"
    yield ratio(f"{label}, same solver", times[0], times[1], at_most=2)
    yield ratio(f"{label}, MUMPS's LU", times[0], times[2])
    yield _localization(model, 300 if quick else 1000)


def _localization(model: rb.Model, count: int) -> Row:
    """The strain and the stress at many points, each with its own parameters and load."""
    mu, loads = random_points(model.parameters, count), np.random.default_rng(1).random((count, 2))
    few = list(zip(one_by_one(mu), loads, strict=True))[:50]
    loop, batch = best_times(
        lambda: [rb.localize(model, point, load).stress for point, load in few],
        lambda: rb.localize(model, mu, loads).stress,
    )
    label = "localize, a point in a loop / in a batch"
    return ratio(label, loop / len(few), batch / count, at_least=20)
