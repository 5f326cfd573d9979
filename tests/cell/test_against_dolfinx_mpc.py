"""The periodic constraint gives the tensor that dolfinx_mpc's gives, on the same elements."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem

import rb_dolfinx as rb

dolfinx_mpc = pytest.importorskip("dolfinx_mpc")

CONDUCTIVITIES = [1.0, 25.0]
LAME = [(1.0, 0.5), (12.0, 20.0)]
VOIGT = {2: [(0, 0), (1, 1), (0, 1)], 3: [(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)]}


def two_phases(kind):
    """A mesh, and phases with no symmetry, so that no entry of the tensor vanishes."""
    kind = dolfinx.mesh.CellType[kind]
    if (dim := dolfinx.mesh.cell_dim(kind)) == 2:
        mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 6, 5, kind)
    else:
        mesh = dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, 3, 4, 3, kind)
    cells = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
    phases = np.random.default_rng(0).integers(0, 2, len(cells), np.int32)
    return mesh, dolfinx.mesh.meshtags(mesh, dim, cells, phases)


def by_phase(mesh, tags, values):
    function = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    function.x.array[function.function_space.dofmap.list[:, 0]] = np.take(values, tags.values)
    return function


def their_tensor(space, strain, stress, loads):
    """Each corrector is periodic through dolfinx_mpc, and zero at the corners of the cell."""
    mesh, dim = space.mesh, space.mesh.geometry.dim
    corners = fem.locate_dofs_geometrical(space, lambda y: np.isclose(y * (1 - y), 0).all(axis=0))
    bcs = [fem.dirichletbc(fem.Function(space), corners)]
    constraint = dolfinx_mpc.MultiPointConstraint(space)
    constraint.create_periodic_constraint_geometrical(
        space, lambda y: np.isclose(y[:dim], 1).any(axis=0), lambda y: y - np.isclose(y, 1), bcs
    )
    constraint.finalize()

    load = fem.Constant(mesh, loads[0])
    w, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    a, L = (ufl.inner(stress(part), strain(v)) * ufl.dx for part in (strain(w), -load))
    options = {"ksp_type": "preonly", "pc_type": "lu"}
    problem = dolfinx_mpc.LinearProblem(a, L, constraint, bcs=bcs, petsc_options=options)
    corrector, other = fem.Function(space), fem.Constant(mesh, loads[0])
    work = fem.form(ufl.inner(stress(load + strain(corrector)), other) * ufl.dx)
    tensor = np.empty((len(loads), len(loads)))
    for column, load.value in enumerate(loads):
        corrector.x.array[:] = problem.solve().x.array
        for row, other.value in enumerate(loads):
            tensor[row, column] = fem.assemble_scalar(work)
    return tensor


def assert_same(ours, theirs):
    assert np.abs(theirs).min() > 1e-6 * theirs.max()
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-11 * theirs.max())


ELEMENTS = [("triangle", 1), ("quadrilateral", 2), ("tetrahedron", 2), ("hexahedron", 1)]


@pytest.mark.parametrize(("kind", "degree"), ELEMENTS)
def test_conduction(kind, degree):
    mesh, tags = two_phases(kind)
    k, space = by_phase(mesh, tags, CONDUCTIVITIES), fem.functionspace(mesh, ("Lagrange", degree))
    theirs = their_tensor(space, ufl.grad, lambda gradient: k * gradient, np.eye(tags.dim))
    ours = rb.Conduction(rb.Cell(mesh, tags), dict(enumerate(CONDUCTIVITIES)), degree=degree)
    assert_same(ours.solve().tensor, theirs)


@pytest.mark.parametrize(("kind", "degree"), ELEMENTS)
def test_elasticity(kind, degree):
    mesh, tags = two_phases(kind)
    lam, mu = (by_phase(mesh, tags, values) for values in zip(*LAME, strict=True))
    axes = np.eye(dim := tags.dim)
    theirs = their_tensor(
        fem.functionspace(mesh, ("Lagrange", degree, (dim,))),
        lambda u: ufl.sym(ufl.grad(u)),
        lambda strain: lam * ufl.tr(strain) * ufl.Identity(dim) + 2 * mu * strain,
        [(np.outer(axes[i], axes[j]) + np.outer(axes[j], axes[i])) / 2 for i, j in VOIGT[dim]],
    )
    solids = {phase: rb.Isotropic(lam=lam, mu=mu) for phase, (lam, mu) in enumerate(LAME)}
    assert_same(rb.Elasticity(rb.Cell(mesh, tags), solids, degree=degree).solve().tensor, theirs)
