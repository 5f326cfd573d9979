"""Plain DOLFINx solves, which the demos compare the homogenized solution with."""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

from rb_dolfinx.runtime import compat


def cold(x: np.ndarray) -> np.ndarray:
    """The sides x0 = 1 and x1 = 1 of the unit square, where u = 0."""
    return np.isclose(x[:2], 1).any(axis=0)


def heated(x: np.ndarray) -> np.ndarray:
    """The sides x0 = 0 and x1 = 0, where the inflow is 1."""
    return np.isclose(x[:2], 0).any(axis=0)


# A facet is marked if all its vertices are, so the two markers share no facet.
CONDITIONS: dict[str, Sequence[Any]] = {"dirichlet": [(cold, 0.0)], "neumann": [(heated, 1.0)]}


def centres(domain: mesh.Mesh) -> np.ndarray:
    """The centres of a rank's cells, ghosts included, of shape (3, cells)."""
    return domain.geometry.x[compat.cell_nodes(domain)].mean(axis=1).T


def solve(domain: mesh.Mesh, conductivity: np.ndarray) -> fem.Function:
    """Solve with CONDITIONS, for a number or a matrix in each cell, from the first one on."""
    space, tensors = (fem.functionspace(domain, e) for e in [("P", 1), ("DG", 0, (2, 2))])
    A = fem.Function(tensors)
    matrices = conductivity if conductivity.ndim > 1 else np.multiply.outer(conductivity, np.eye(2))
    A.x.array.reshape(-1, 2, 2)[tensors.dofmap.list[: len(matrices), 0]] = matrices
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    # The test functions vanish on the cold sides, so the inflow may be given everywhere.
    return compat.linear_problem(
        ufl.inner(A * ufl.grad(u), ufl.grad(v)) * ufl.dx,
        v * ufl.ds,
        bcs=[fem.dirichletbc(0.0, fem.locate_dofs_geometrical(space, cold), space)],
        options={
            "ksp_type": "preonly",
            "pc_type": "cholesky",
            "pc_factor_mat_solver_type": "mumps",
            "mat_mumps_icntl_7": 0,  # the fastest ordering in 2D
            "ksp_error_if_not_converged": True,
        },
    ).solve()


def transfer(u: fem.Function, space: fem.FunctionSpace) -> fem.Function:
    """A function interpolated onto another mesh."""
    cells = np.arange(space.mesh.topology.index_map(2).size_local, dtype=np.int32)
    result = fem.Function(space)
    data = fem.create_interpolation_data(space, u.function_space, cells, padding=1e-9)
    result.interpolate_nonmatching(u, cells, data)
    result.x.scatter_forward()
    return result


def norm(expression: Any) -> float:
    """The L² norm."""
    form = fem.form(ufl.inner(expression, expression) * ufl.dx)
    comm = form.mesh.comm
    return float(np.sqrt(comm.allreduce(fem.assemble_scalar(form), MPI.SUM)))
