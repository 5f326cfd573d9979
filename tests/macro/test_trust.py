"""A macro solution is converged, bounded, and described as it was solved."""

import signal
from pathlib import Path

from mpi4py import MPI

import launcher
import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes

import rb_dolfinx as rb
from rb_dolfinx.files.vtk import writer as vtu
from rb_dolfinx.runtime import compat

MU = {"fraction": 0.5, "sigma": 3.0}  # the laminate's tensor is diag(2, 1.5)


def square(n=4, side=1.0):
    return meshes.create_rectangle(MPI.COMM_WORLD, [[0, 0], [side, side]], [n, n])


def left(x):
    return x[0] == 0


def unknown(mesh):
    return fem.Function(fem.functionspace(mesh, ("P", 1)))


def linear_field(layers, options):
    """A problem whose solution is x0, and the true energy norm of its error."""
    loads = {"dirichlet": [(left, 0)], "neumann": [(lambda x: x[0] == 1, 2.0)]}
    problem = rb.MacroProblem(layers, square(24), MU, **loads, petsc_options=options)
    miss = ufl.grad(problem.solve()) - ufl.as_vector([1, 0])
    energy = fem.assemble_scalar(fem.form((2 * miss[0] ** 2 + 1.5 * miss[1] ** 2) * ufl.dx))
    return problem, np.sqrt(energy)


@pytest.mark.parametrize("pc", ["gamg", "jacobi"])
@pytest.mark.parametrize("ksp", ["cg", "gmres"])
def test_the_bound_holds_the_solvers_error(layers, ksp, pc):
    problem, error = linear_field(layers, {"ksp_type": ksp, "pc_type": pc, "ksp_rtol": 1e-5})
    assert error > 1e-8
    assert error - 1e-13 <= problem.error_bound <= 1.01 * error  # 1e-13 is rounding


def test_a_solver_that_takes_no_step(layers):
    with pytest.warns(rb.Notice, match="relative residual of 1.0e"):
        problem, error = linear_field(layers, {"pc_type": "gamg", "ksp_atol": 1e3})
    assert problem.error_bound == pytest.approx(np.sqrt(2)) == error


def test_a_solver_that_cannot_measure_its_error(layers):
    options = {"pc_type": "gamg", "ksp_rtol": 1e-5, "ksp_max_it": 10}
    with pytest.warns(rb.Notice, match="error_bound is infinite"):
        assert linear_field(layers, options)[0].error_bound == np.inf


def heated(model, *, side=1.0, hot=1.0, k=1.0, fraction=0.5, **options):
    mesh = square(side=side)
    u = unknown(mesh)
    sigma = fem.Constant(mesh, 0.2 * k) * ufl.exp(3 * u / fem.Constant(mesh, hot))
    held = [(left, 0), (lambda x: x[0] > 0.99 * side, hot)]
    mu = {"sigma": sigma} | ({"fraction": fraction} if fraction else {})
    return rb.MacroProblem(model, mesh, mu, dirichlet=held, u=u, **options)


@pytest.mark.parametrize(
    "options",
    [
        {"snes_type": "ksponly"},
        {"snes_stol": 1.0},
        {"snes_convergence_test": "skip", "snes_max_it": 0},
    ],
)
def test_newton_that_ends_early_is_converged_or_refused(layers, options):
    exact, problem = heated(layers).solve().x.array, heated(layers, petsc_options=options)
    try:
        np.testing.assert_allclose(problem.solve().x.array, exact, rtol=1e-7)
    except rb.SolverError as error:
        assert "did not converge" in str(error)
        assert not problem.u.x.array.any()


def test_a_tolerance_that_was_asked_for_is_accepted(layers):
    problem = heated(layers, petsc_options={"snes_rtol": 1e-3})
    problem.solve()
    assert 1e-11 < problem.residuals[-1] <= 1e-3 * problem.residuals[0]


@pytest.mark.parametrize("options", [None, {"pc_type": "gamg"}])
def test_units_only_scale_the_solution(options):
    def solved(side, hot, k):
        cell = rb.Cell.from_voxels([[1, 0], [1, 0]])
        ranges = {"sigma": (0.1 * k, 10 * k)}
        model = rb.train(rb.Conduction(cell, {0: k, 1: "sigma"}, parameters=ranges), tol=1e-9)
        problem = heated(model, side=side, hot=hot, k=k, fraction=None, petsc_options=options)
        u, point = problem.solve().x.array, np.array([0.3, 0.63]) * side
        fine = problem.reconstruct(point, epsilon=0.1 * side).value
        stress = problem.localize(point).stress.ravel() * side / k
        return np.r_[u, fine, stress, problem.energy_norm / np.sqrt(k)] / hot

    expected = solved(1.0, 1.0, 1.0)
    for units in [(1e-6, 1e-24, 1e12), (1e-12, 1e24, 1e-12), (1e12, 1e12, 1e-12)]:
        np.testing.assert_allclose(solved(*units), expected, rtol=1e-7, atol=1e-8)


def fail(kind):
    if kind == "signal":
        signal.raise_signal(signal.SIGINT)
    else:
        raise kind


@pytest.mark.parametrize("call", [2, 3])  # in the residual, and in the derivative
@pytest.mark.parametrize("kind", [ZeroDivisionError, KeyboardInterrupt, "signal"])
def test_an_error_inside_newtons_method(layers, kind, call):
    calls = []

    def fraction(x):
        calls.append(x)
        if len(calls) == call:
            fail(kind)
        return 0.5

    problem = heated(layers, fraction=fraction)
    problem.u.x.array[:] = 0.25
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt if kind == "signal" else kind):
        problem.solve()
    assert signal.signal(signal.SIGINT, previous) is signal.default_int_handler
    assert (problem.u.x.array == 0.25).all()
    np.testing.assert_allclose(problem.solve().x.array, heated(layers).solve().x.array, rtol=1e-9)


@pytest.mark.parametrize(
    "what", ["u", "mesh", "Constant", "Function", "callable", "heat", "warmth"]
)
def test_a_change_after_the_solve(elastic_layers, tmp_path, what):
    mesh, factor, warmth = square(), np.ones(1), np.ones(1)
    constant, function, heat = fem.Constant(mesh, 2.0), unknown(mesh), fem.Constant(mesh, 1.0)
    function.x.array[:] = 1
    problem = rb.MacroProblem(
        elastic_layers,
        mesh,
        {"E": (lambda x: factor[0]) if what == "callable" else constant * function},
        dirichlet=[(left, 0)],
        temperature=(lambda x: warmth + x[0]) if what == "warmth" else heat,
    )
    problem.solve()
    problem.write(tmp_path / "before.vtu")
    bounds = problem.error_bound, problem.energy_norm, problem.max_relative_bound
    problem.field.update()
    problem.localize([0.5, 0.5])
    {
        "u": problem.u.x.array,
        "mesh": mesh.geometry.x,
        "Constant": constant.value,
        "Function": function.x.array,
        "callable": factor,
        "heat": heat.value,
        "warmth": warmth,
    }[what][...] *= 2
    problem.field.update()
    problem.write(tmp_path / "after.vtu")
    assert (tmp_path / "after.vtu").read_bytes() == (tmp_path / "before.vtu").read_bytes()
    assert bounds == (problem.error_bound, problem.energy_norm, problem.max_relative_bound)
    with pytest.raises(rb.InputError, match="has changed since"):
        problem.localize([0.5, 0.5])
    with pytest.raises(rb.InputError, match="has changed since"):
        problem.reconstruct([0.5, 0.5], epsilon=0.1)
    problem.solve()
    problem.localize([0.5, 0.5])


@pytest.mark.parametrize("mirror", [1, -1])
@pytest.mark.parametrize("name", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_written_cells_have_positive_volumes(tmp_path, monkeypatch, name, mirror):
    monkeypatch.setattr(vtu, "_BLOCK_BYTES", 64)
    kind = meshes.CellType[name]
    dim = meshes.cell_dim(kind)
    create = meshes.create_unit_square if dim == 2 else meshes.create_unit_cube
    mesh = create(MPI.COMM_SELF, *[2] * dim, kind)
    points, cells = mesh.geometry.x[:, :dim] * [mirror, 1, 1][:dim], compat.cell_nodes(mesh)
    centres = {"µ<centre>": points[cells].mean(axis=1)}
    vtu.write_vtu(tmp_path / "mesh.vtu", name, points, cells, {"x": points[:, 0]}, centres)
    file = meshio.read(tmp_path / "mesh.vtu")
    corners = file.points[file.cells[0].data][..., :dim]
    ends = {"triangle": [1, 2], "quadrilateral": [1, 3], "tetrahedron": [1, 2, 3]}
    edges = corners[:, ends.get(name, [1, 3, 4])] - corners[:, :1]
    assert np.linalg.det(edges) == pytest.approx(0.5**dim)
    assert file.cell_data["µ<centre>"][0][:, :dim] == pytest.approx(corners.mean(axis=1))
    assert (file.point_data["x"] == file.points[:, 0]).all()


def test_errors_memory_and_long_messages_on_two_ranks(layers, tmp_path):
    layers.save(tmp_path / "layers.npz")
    output = launcher.run(2, Path(__file__).with_name("two_ranks_script.py"), tmp_path)
    assert output.count("passed") == 2
    file = meshio.read(tmp_path / "part.vtu")
    assert len(file.cells[0]) == 72
    assert file.point_data["u"] == pytest.approx(file.points[:, 0])
