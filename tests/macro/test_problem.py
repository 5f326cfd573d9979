from mpi4py import MPI

import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes
from helpers import centred_box, full_tensors

import rb_dolfinx as rb

MU = {"fraction": 0.5, "sigma": 3.0}  # the laminate's tensor is diag(2, 1.5)


def square(n=4, side=1.0, cell_type="triangle"):
    corners = [[0, 0], [side, side]]
    return meshes.create_rectangle(MPI.COMM_WORLD, corners, [n, n], meshes.CellType[cell_type])


def face(axis, at):
    return lambda x: np.abs(x[axis] - at) <= 1e-9 * max(at, 1e-6)


def everywhere(x):
    return True


LEFT, RIGHT, BOTTOM, TOP = face(0, 0), face(0, 1), face(1, 0), face(1, 1)
ROLLERS = [(LEFT, [0.0, None]), (BOTTOM, [None, 0.0])]


def assert_solution(u, exact, rtol=1e-8):
    expected = np.transpose(exact(u.function_space.tabulate_dof_coordinates().T)).ravel()
    assert np.abs(u.x.array - expected).max() <= rtol * np.abs(expected).max()


def interpolated(mesh, values):
    function = fem.Function(fem.functionspace(mesh, ("P", 1)))
    function.interpolate(values)
    return function


@pytest.mark.parametrize(
    "value",
    [
        lambda mesh: lambda x: 1 + x[0] - 2 * x[1],
        lambda mesh: 1 + ufl.SpatialCoordinate(mesh)[0] - 2 * ufl.SpatialCoordinate(mesh)[1],
        lambda mesh: interpolated(mesh, lambda x: 1 + x[0] - 2 * x[1]),
    ],
)
def test_each_kind_of_dirichlet_value(layers, value):
    mesh = square()
    problem = rb.MacroProblem(layers, mesh, MU, dirichlet=[(everywhere, value(mesh))])
    assert_solution(problem.solve(), lambda x: 1 + x[0] - 2 * x[1])
    assert problem.energy_norm**2 == pytest.approx(2 + 1.5 * 4)


def test_source_and_inflow_on_quadratic_quadrilaterals(layers):
    problem = rb.MacroProblem(
        layers,
        square(2, cell_type="quadrilateral"),
        MU,
        dirichlet=[(LEFT, 0.0)],
        neumann=[(RIGHT, lambda x: 4 + 2 * x[1] ** 2), (TOP, lambda x: 3 * x[0])],
        source=lambda x: -4 - 3 * x[0],
        degree=2,
    )
    assert_solution(problem.solve(), lambda x: x[0] ** 2 + x[0] * x[1] ** 2)


def test_facet_indices_bc_objects_overlapping_loads_and_a_second_solve(layers):
    mesh = square()
    u = fem.Function(fem.functionspace(mesh, ("P", 1)))
    level, inflow = fem.Constant(mesh, 1.0), fem.Constant(mesh, 1.0)
    bc = fem.dirichletbc(
        level, fem.locate_dofs_geometrical(u.function_space, LEFT), u.function_space
    )
    loads = [(meshes.locate_entities_boundary(mesh, 1, RIGHT), inflow), (RIGHT, 3.0)]
    problem = rb.MacroProblem(layers, mesh, MU, dirichlet=[bc], neumann=loads, u=u)
    assert problem.solve() is u
    assert_solution(u, lambda x: 1 + 2 * x[0])
    level.value, inflow.value = -1.0, 5.0
    assert_solution(problem.solve(), lambda x: -1 + 4 * x[0])
    with pytest.raises(rb.InputError, match="space of the function passed as u"):
        rb.MacroProblem(layers, mesh, MU, dirichlet=[bc])


@pytest.mark.parametrize("options", [None, {"pc_type": "gamg"}])
@pytest.mark.parametrize(("side", "k"), [(1e-6, 1e-9), (1e3, 1e11)])
def test_non_symmetric_tensor_in_extreme_units(side, k, options):
    cell = rb.Cell.from_voxels(np.zeros((2, 2), int))
    model = rb.train(rb.Conduction(cell, {0: [[2 * k, k], [-k, 3 * k]]}))
    # u = x1 has the flux (k, 3 k); the transposed tensor would give (-k, 3 k).
    loads = [(face(0, 0), -k), (face(0, side), k), (face(1, side), 3 * k)]
    problem = rb.MacroProblem(
        model, square(24, side), dirichlet=[(BOTTOM, 0.0)], neumann=loads, petsc_options=options
    )
    assert_solution(problem.solve(), lambda x: x[1])
    assert problem.error_bound <= 1e-8 * problem.energy_norm
    local = problem.localize([side / 3, side / 2])
    assert local.stress / k == pytest.approx(np.broadcast_to([1, 3], local.stress.shape))


def test_traction_on_rollers(elastic_layers):
    problem = rb.MacroProblem(
        elastic_layers, square(), {"E": 4.0}, dirichlet=ROLLERS, neumann=[(RIGHT, [2.0, 0.0])]
    )
    # Layers with one Poisson's ratio, pulled along them, have the mean modulus 2.5.
    assert_solution(problem.solve(), lambda x: [0.8 * x[0], -0.24 * x[1]])


def test_components_may_be_any_value(elastic_layers):
    mesh = square()
    pull = fem.Constant(mesh, 0.1)
    held = [(BOTTOM, [lambda x: pull.value * x[0], 0.0]), (LEFT, [0, None]), (RIGHT, [pull, None])]
    problem = rb.MacroProblem(elastic_layers, mesh, {"E": 4.0}, dirichlet=held)
    for pull.value in (0.1, -0.3):
        assert_solution(problem.solve(), lambda x: pull.value * np.array([x[0], -0.3 * x[1]]))


def test_free_thermal_expansion(elastic_layers):
    problem = rb.MacroProblem(
        elastic_layers, square(), {"E": 4.0}, dirichlet=ROLLERS, temperature=10.0
    )
    along = 10 * (0.01 + 4 * 0.03) / 5
    across = 10 * 0.02 * 1.3 - 0.3 * along
    assert_solution(problem.solve(), lambda x: [along * x[0], across * x[1]])
    local = problem.localize([0.3, 0.6])
    expected = np.where(local.phases == 1, 4 * (along - 0.3), along - 0.1)
    assert local.stress[:, 0] == pytest.approx(np.outer(expected, [1, 0, 0]), abs=1e-8)


def test_column_under_its_weight_with_multigrid(tmp_path):
    cell = rb.Cell.from_voxels(np.zeros((2, 2, 2), int))
    model = rb.train(rb.Elasticity(cell, {0: rb.Isotropic(E=2e11, nu=0.0)}))
    mesh = meshes.create_unit_cube(MPI.COMM_WORLD, 6, 6, 6, meshes.CellType.hexahedron)
    problem = rb.MacroProblem(
        model,
        mesh,
        dirichlet=[(face(2, 0), 0)],
        source=[0, 0, lambda x: np.full(x.shape[1], -8e4)],
        petsc_options={"pc_type": "gamg"},
    )
    assert_solution(problem.solve(), lambda x: np.outer([0, 0, -4e-7], x[2] - x[2] ** 2 / 2))
    problem.write(tmp_path / "column.vtu")
    file = meshio.read(tmp_path / "column.vtu")
    corners = file.points[file.cells_dict["hexahedron"]]
    assert (np.linalg.det(corners[:, [1, 3, 4]] - corners[:, :1]) > 0).all()
    assert corners[:, 2] == pytest.approx(corners[:, 1] + corners[:, 3] - corners[:, 0])
    assert file.cell_data["stress_zz"][0] == pytest.approx(
        -8e4 * (1 - corners[..., 2].mean(axis=1))
    )
    assert file.cell_data["tensor_yz_yz"][0] == pytest.approx(1e11)


def test_written_conduction_fields(layers, tmp_path):
    problem = rb.MacroProblem(layers, square(), MU, dirichlet=[(everywhere, lambda x: x[0] - x[1])])
    problem.solve()
    problem.write(tmp_path / "part.vtu")
    file = meshio.read(tmp_path / "part.vtu")
    assert file.point_data["u"] == pytest.approx(file.points @ [1, -1, 0])
    assert file.cell_data["stress"][0] == pytest.approx(np.tile([2, -1.5, 0], (32, 1)))
    assert file.cell_data["tensor"][0][0] == pytest.approx(np.diag([2, 1.5, 0]).ravel())
    assert file.cell_data["mu_sigma"][0] == pytest.approx(3)
    with pytest.raises(rb.InputError, match=r"\.vtu"):
        problem.write(tmp_path / "part.png")
    with pytest.raises(rb.FileError, match="absent"):
        problem.write(tmp_path / "absent" / "part.vtu")


def true_error(cell_problem, macro, mu, heat):
    """The energy error against dense linear triangles with a full cell solve in each.

    Both problems have the same loads, so the error answers the difference of the stresses.
    """
    space = macro.u.function_space
    samples, size = rb.MacroProblem.samples(space.mesh, mu), space.dofmap.bs
    points = space.tabulate_dof_coordinates()
    matrix, load = np.zeros((size * len(points),) * 2), np.zeros(size * len(points))
    for index, nodes in enumerate(space.dofmap.list):
        full = cell_problem.solve({name: values[index] for name, values in samples.items()})
        affine = np.c_[np.ones(3), points[nodes, :2]]
        strain, area = np.linalg.inv(affine)[1:], abs(np.linalg.det(affine)) / 2
        if size == 2:
            (dx, dy), pair = strain, np.kron
            strain = np.array(
                [pair(dx, [1, 0]), pair(dy, [0, 1]), pair(dy, [1, 0]) + pair(dx, [0, 1])]
            )
        dofs = (size * nodes[:, None] + np.arange(size)).ravel()
        excess = (
            (macro.field.result.tensor[index, 0] - full.tensor) @ strain @ macro.u.x.array[dofs]
        )
        if heat:
            excess -= heat * (macro.field.result.thermal_stress[index, 0] - full.thermal_stress)
        matrix[np.ix_(dofs, dofs)] += area * strain.T @ full.tensor @ strain
        load[dofs] += area * strain.T @ excess
    free = np.repeat(points[:, 0] > 0, size)
    return np.sqrt(load[free] @ np.linalg.solve(matrix[free][:, free], load[free]))


def two_phase(physics):
    cell = rb.Cell.from_voxels(centred_box(8, 2).astype(int))
    ranges = {"k": (0.1, 10)}
    if physics == "thermal":
        materials = {0: rb.Isotropic(E=1, nu=0.3), 1: rb.Isotropic(E="k", nu=0.2, alpha=1)}
        return rb.Elasticity(cell, materials, parameters=ranges)
    inclusion = [["k", 0.5], [-0.5, "k"]] if physics == "hall" else "k"
    return rb.Conduction(cell, {0: 1, 1: inclusion}, parameters=ranges)


@pytest.mark.parametrize(
    ("physics", "certificate", "size"),
    [
        ("plain", "flux", 2),
        ("plain", "residual", 4),
        ("hall", "residual", 6),
        ("thermal", "flux", 8),
    ],
)
def test_error_bound_against_full_cell_solves(physics, certificate, size):
    cell_problem = two_phase(physics)
    model = rb.train(cell_problem, tol=0, max_size=size, certificate=certificate)
    mu, heat = {"k": lambda x: 10 ** (x[0] + x[1] - 1)}, 2.0 * (physics == "thermal")
    loads = {"temperature": heat} if heat else {"neumann": [(RIGHT, 1.0)]}
    macro = rb.MacroProblem(model, square(), mu, dirichlet=[(LEFT, 0)], **loads)
    macro.solve()
    assert true_error(cell_problem, macro, mu, heat) <= macro.error_bound
    assert macro.error_bound < 2 * macro.max_relative_bound * macro.energy_norm


def test_error_bound_is_the_stated_integral(paper_model):
    mu = {"b1": 0.2, "b2": 0.3, "c1": 0.7, "c2": 0.8, "theta": -0.9}
    held = [(everywhere, lambda x: x[0] + 2 * x[1])]
    macro = rb.MacroProblem(paper_model, square(), mu, dirichlet=held)
    macro.solve()
    result = paper_model.evaluate(mu)
    gap = result.tensor - result.lower
    ratio = np.linalg.eigvals(np.linalg.solve(result.lower, gap)).real.max()
    assert macro.error_bound == pytest.approx(np.sqrt(ratio * np.dot([1, 2], gap @ [1, 2])))


def test_training_on_the_samples_of_a_mesh(paper_problem):
    mesh = square()
    mu = {"b1": lambda x: 0.2 + x[0] / 10, "b2": 0.3, "c1": 0.7, "c2": 0.8}
    mu["theta"] = lambda x: -0.9 * x[1]
    samples = rb.MacroProblem.samples(mesh, mu)
    model = rb.train(paper_problem, tol=1e-6, samples=samples)
    macro = rb.MacroProblem(model, mesh, mu, dirichlet=[(LEFT, 0)], source=1.0)
    macro.solve()
    assert macro.max_relative_bound <= 1e-6
    assert model.size < 30  # the whole range needs 40 for 1e-4
    exact = full_tensors(paper_problem, samples)
    assert macro.field.result.tensor[:, 0] == pytest.approx(exact, abs=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dirichlet": []}, "up to a constant"),
        ({"dirichlet": None}, "list of conditions"),
        ({"dirichlet": (LEFT, 0.0)}, "pairs"),
        ({"dirichlet": [(face(0, 2), 0.0)]}, "marks no facet"),
        ({"dirichlet": [(lambda x: x[0] - 1, 0.0)]}, "one boolean"),
        ({"dirichlet": [([1000], 0.0)]}, "facet indices"),
        ({"dirichlet": [(LEFT, [0.0, 0.0])]}, "shape"),
        ({"dirichlet": [(LEFT, lambda x: np.full(x.shape[1], np.nan))]}, "not finite"),
        ({"dirichlet": [(LEFT, lambda x: x)]}, "one value for each"),
        ({"dirichlet": [(LEFT, lambda x: 1.0)]}, "one value for each"),
        ({"neumann": [(np.arange(56), 1.0)]}, "not on the boundary"),
        ({"source": np.inf}, "not finite"),
        ({"source": [0.0, 0.0]}, "shape"),
        ({"temperature": 1.0}, "alpha"),
        ({"degree": 0}, "degree"),
        ({"u": 1.0}, "Lagrange function"),
        ({"petsc_options": {"pc_type": "magic"}}, "petsc_options"),
    ],
)
def test_bad_input(layers, options, message):
    with pytest.raises(rb.InputError, match=message):
        rb.MacroProblem(layers, square(), MU, **{"dirichlet": [(LEFT, 0)]} | options).solve()


def test_other_refusals(layers, elastic_layers):
    mesh = square()
    with pytest.raises(rb.InputError, match="rigid motion"):
        rb.MacroProblem(elastic_layers, mesh, {"E": 1}, dirichlet=[(LEFT, [0, None])])
    with pytest.raises(rb.InputError, match="2D"):
        rb.MacroProblem(layers, meshes.create_unit_cube(MPI.COMM_WORLD, 1, 1, 1), MU)
    u = interpolated(mesh, lambda x: x[0])
    with pytest.raises(rb.InputError, match="depends on u"):
        rb.MacroProblem(layers, mesh, MU, dirichlet=[(LEFT, 2 * u)], u=u)
    options = {"pc_type": "none", "ksp_max_it": 1}
    problem = rb.MacroProblem(layers, mesh, MU, dirichlet=[(LEFT, 1)], u=u, petsc_options=options)
    with pytest.raises(rb.SolverError, match="did not converge"):
        problem.solve()
    assert_solution(u, lambda x: x[0])
    with pytest.raises(rb.InputError, match="no solution yet"):
        _ = problem.error_bound
