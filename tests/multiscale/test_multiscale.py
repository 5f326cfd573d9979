"""The method, against explicit basis functions, resolved solves and closed forms."""

from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx
import launcher
import meshio
import numpy as np
import pytest
import ufl
from multiscale import explicit_basis
from multiscale.explicit_basis import box
from numpy.testing import assert_allclose

import rb_dolfinx as rb
from rb_dolfinx.cell.cell import cell_from_arrays
from rb_dolfinx.files.mesh_data import MeshData
from rb_dolfinx.runtime import compat

HELD = [(lambda x: x[0] > -np.inf, 0.0)]
SCALAR = "2 + sin(23 * x0 + 5 * x1 * x1) * cos(17 * x1)"
coarse_cells = pytest.mark.filterwarnings("ignore:With n =")


def scalar(x):
    return 2 + np.sin(23 * x[0] + 5 * x[1] ** 2) * np.cos(17 * x[1])


def medium(kind, dim):
    """A formula, and the same as a function that gives matrices."""
    unit, corner = np.eye(dim), np.outer(np.eye(dim)[0], np.eye(dim)[-1])
    pattern = {
        "scalar": 0 * unit,
        "anisotropic": corner + corner.T,
        "skew": 3 * (corner - corner.T),
    }
    other = 0.4 * pattern[kind]
    formula = [
        [f"{unit[i, j]} * ({SCALAR}) + {other[i, j]} * cos(11 * x{dim - 1})" for j in range(dim)]
        for i in range(dim)
    ]
    return (
        formula,
        lambda x: scalar(x)[:, None, None] * unit + np.cos(11 * x[-1, :, None, None]) * other,
    )


def at_nodes(u):
    """A linear function's values in the order of the mesh's nodes."""
    mesh, values = u.function_space.mesh, np.empty_like(u.x.array)
    values[compat.cell_nodes(mesh)] = u.x.array[u.function_space.dofmap.list]
    return values


def mesh_of(points, cells, cell_type="triangle", degree=1):
    element = basix.ufl.element("Lagrange", cell_type, degree, shape=(points.shape[1],))
    return dolfinx.mesh.create_mesh(
        MPI.COMM_SELF, cells=np.array(cells, np.int64), x=points, e=element
    )


@coarse_cells
@pytest.mark.parametrize(
    ("counts", "n", "width", "kind"),
    [
        ((3, 3), 6, 1, "scalar"),
        ((3, 3), 6, 1, "skew"),
        ((3, 3), 6, 2, "anisotropic"),
        ((3, 1), 6, 1.5, "skew"),
        ((2, 1, 1), 6, 1, "skew"),
        ((2, 1, 1), 4, 2, "scalar"),
        ((2, 1, 1), 12, 1 + 2 / 3, "anisotropic"),  # large enough for the iterative solver
    ],
)
def test_it_is_the_method_with_explicit_basis_functions(counts, n, width, kind):
    mesh, dim, random = box(counts), len(counts), np.random.default_rng(0)
    x = mesh.geometry.x[:, :dim]
    x += 0.05 * random.uniform(-1, 1, x.shape) * (x[:, :1] > 1e-9)
    formula, function = medium(kind, dim)
    held = [(lambda x: x[0] < 1e-9, lambda x: np.sin(3 * x[1]))]
    problem = rb.MultiscaleProblem(
        formula, mesh, n=n, oversampling=width, dirichlet=held, source=2.0
    )
    u = at_nodes(problem.solve())

    arguments = function, mesh, n, width, lambda x: np.where(x[0] < 1e-9, np.sin(3 * x[1]), np.nan)
    expected, elements = explicit_basis.solve(*arguments, 2.0)
    assert_allclose(u, expected, rtol=1e-9, atol=1e-12)
    if width == 1:
        assert_allclose(
            u, explicit_basis.solve(*arguments, 2.0, "galerkin")[0], rtol=1e-9, atol=1e-12
        )

    weights = random.dirichlet(np.ones(dim + 1))
    fine = problem.reconstruct(np.concatenate([weights @ e.corners for e, _ in elements]))
    for found, parts in [
        (fine.value, [weights @ e.values @ u[nodes] for e, nodes in elements]),
        (fine.gradient, [e.gradients @ u[nodes] for e, nodes in elements]),
        (fine.flux, [e.fluxes @ u[nodes] for e, nodes in elements]),
    ]:
        assert_allclose(found, np.concatenate(parts), rtol=1e-7, atol=1e-8)


@coarse_cells
@pytest.mark.parametrize("dim", [2, 3])
def test_an_element_has_the_tensor_of_a_dirichlet_cell(dim):
    kind, (weights, cells) = (
        ("triangle", "tetrahedron")[dim - 2],
        explicit_basis.fine_simplex(dim, 6),
    )
    vertices = np.tri(dim + 1, dim, -1) * [1.0, 0.7, 1.2][:dim]
    linear = "0.1 + 9 * {0}0 + 3 * {0}1"  # so that both rules of quadrature are exact
    mesh = mesh_of(vertices, [range(dim + 1)], kind)
    problem = rb.MultiscaleProblem(linear.format("x"), mesh, n=6, dirichlet=HELD)
    data = MeshData(weights @ vertices, cells, kind, 1, np.zeros(len(cells), int), {})
    cell = cell_from_arrays(MPI.COMM_SELF, data, None, "dirichlet")
    expected = rb.Conduction(cell, {0: linear.format("y")}).solve().tensor
    assert_allclose(problem.tensor.x.array, expected.ravel(), rtol=1e-9, atol=1e-12)


@coarse_cells
def test_it_approaches_the_resolved_solution(tmp_path):
    formula = "1 / (2 + 1.5 * sin(90 * x0)) / (2 + 1.5 * cos(77 * x1))"
    fine = box((192, 192))
    space, x = dolfinx.fem.functionspace(fine, ("Lagrange", 1)), ufl.SpatialCoordinate(fine)
    a = 1 / (2 + 1.5 * ufl.sin(90 * x[0])) / (2 + 1.5 * ufl.cos(77 * x[1]))
    u, v, dx = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.dx(degree=1)
    cold = dolfinx.fem.locate_dofs_geometrical(space, lambda x: x[0] < 1e-9)
    resolved = compat.linear_problem(
        a * ufl.inner(ufl.grad(u), ufl.grad(v)) * dx,
        v * dx + v * ufl.ds,
        [dolfinx.fem.dirichletbc(0.0, cold, space)],
        {"ksp_type": "preonly", "pc_type": "lu"},
    ).solve()

    def norm(f):
        return np.sqrt(dolfinx.fem.assemble_scalar(dolfinx.fem.form(ufl.inner(f, f) * dx)))

    conditions = {"dirichlet": [(lambda x: x[0] < 1e-9, 0.0)], "neumann": [(HELD[0][0], 1.0)]}
    errors = []
    for options in ({"n": 1}, {"n": 32}, {"n": 32, "oversampling": 2}):
        problem = rb.MultiscaleProblem(formula, box((6, 6)), source=1, **conditions, **options)
        problem.solve()
        field, slope = problem.reconstruct(fine), ufl.grad(resolved)
        pairs = (field.value, resolved), (field.gradient, slope), (field.flux, a * slope)
        errors.append([norm(ours - true) / norm(true) for ours, true in pairs])
    plain, multiscale, oversampled = np.array(errors)
    assert (oversampled < [0.02, 0.15, 0.15]).all()
    assert (oversampled < multiscale / 2).all()
    assert multiscale[1] < plain[1] / 2

    field.write(tmp_path / "fine.vtu")
    written = meshio.read(tmp_path / "fine.vtu")
    assert len(written.point_data["u"]) == 193**2
    assert_allclose(written.cell_data["flux"][0][:, :2].ravel(), field.flux.x.array, rtol=1e-15)


@pytest.mark.parametrize("counts", [(4, 1), (1, 2, 1)])
@pytest.mark.parametrize("oversampling", [1, 2])
def test_a_constant_medium_is_its_own_tensor(counts, oversampling):
    dim = len(counts)
    matrix = 3 * np.eye(dim) + np.arange(dim**2).reshape(dim, dim) / 10
    held = [(HELD[0][0], lambda x: 1 + x[0] - 2 * x[1])]
    problem = rb.MultiscaleProblem(matrix, box(counts), oversampling=oversampling, dirichlet=held)
    problem.solve()
    assert problem.n == 1
    assert_allclose(problem.tensor.x.array.reshape(-1, dim, dim) - matrix, 0, rtol=0, atol=1e-13)
    gradient, corners = np.array([1, -2, 0])[:dim], np.array([[0.0] * dim, [1.0] * dim])
    fine = problem.reconstruct(corners)
    assert_allclose(fine.value, 1 + corners @ gradient, rtol=0, atol=1e-13)
    assert_allclose(fine.flux, [matrix @ gradient] * 2, rtol=1e-12)
    assert problem.energy_norm**2 == pytest.approx(gradient @ matrix @ gradient, rel=1e-12)


@coarse_cells
def test_oversampling_finds_the_means_of_a_laminate():
    layers, errors = "5.5 + 4.5 * sign(sin(16 * pi * x0))", []
    for width in (1, 2):
        problem = rb.MultiscaleProblem(
            layers, box((1, 1)), n=16, oversampling=width, dirichlet=HELD
        )
        errors.append(abs(problem.tensor.x.array[0] * (1 + 1 / 10) / 2 - 1))
    assert errors[1] < errors[0] / 3
    assert rb.MultiscaleProblem(layers, box((1, 1)), dirichlet=HELD).n % 16 == 0  # on the jumps


@coarse_cells
def test_neither_units_nor_the_order_of_vertices_matter():
    grid, random = box((16, 16)), np.random.default_rng(0)
    points, cells = grid.geometry.x[:, :2], compat.cell_nodes(grid)
    places = random.random((20, 2))

    def solved(length, start, unit, cells):
        x0, x1 = (f"(x{k} - {start}) / {length}" for k in range(2))
        formula = f"{unit} * (2 + sin(141 * {x0}) * cos(117 * {x1}))"
        mesh, source = mesh_of(start + length * points, cells), unit / length**2
        problem = rb.MultiscaleProblem(formula, mesh, n=40, dirichlet=HELD, source=source)
        problem.solve()
        assert problem.num_full_solves < 40
        fine = problem.reconstruct(start + length * places)
        return np.c_[fine.value, fine.gradient * length, fine.flux * length / unit]

    shuffled = random.permuted(random.permutation(cells), axis=1)
    assert_allclose(solved(1e-6, 0.3, 1e-17, shuffled), solved(1, 0, 1, cells), rtol=1e-6)


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_a_solution_whose_squares_leave_the_range_of_floats(unit):
    def solved(conductivity):
        options = {"n": 1, "dirichlet": HELD, "source": 1.0}
        return rb.MultiscaleProblem(conductivity, box((3, 3)), **options).solve().x.array

    assert_allclose(unit * solved(unit), solved(1.0), rtol=1e-12)


def test_new_data_need_no_new_local_solves():
    mesh = box((3, 3))
    source = dolfinx.fem.Constant(mesh, 1.0)
    problem = rb.MultiscaleProblem(SCALAR, mesh, dirichlet=HELD, source=source)
    with pytest.raises(rb.InputError, match="call solve"):
        problem.reconstruct([0.5, 0.5])
    first, value = problem.solve().x.array.copy(), problem.reconstruct([0.4, 0.5]).value
    source.value = 3.0
    assert_allclose(problem.solve().x.array, 3 * first, rtol=1e-12)
    assert_allclose(problem.reconstruct([0.4, 0.5, 0]).value, 3 * value, rtol=1e-12)
    assert problem.reconstruct([]).flux.shape == (0, 2)
    for where, message in [
        ([[0.5, 1.5]], "outside"),
        ([[1e300, 0]], "outside"),
        ([[0.5, 0.5, 1]], "third coordinate"),
        ([[np.nan, 0]], "finite"),
        (box([1] * 3), "2D"),
    ]:
        with pytest.raises(rb.InputError, match=message):
            problem.reconstruct(where)

    source.value = np.nan
    with pytest.raises(rb.InputError, match="not finite"):
        problem.solve()
    assert_allclose(problem.u.x.array, 3 * first, rtol=1e-12)
    mesh.geometry.x[:] *= 2
    with pytest.raises(rb.InputError, match="has moved"):
        problem.solve()


@pytest.mark.parametrize(
    "formula",
    [
        "2 + sin(2 * pi * 48 * x0)",  # the centres of the fine cells all see one value
        "1 - 0.9999 * step(0.001 - abs(x0 - 0.5))",  # a barrier that they all miss
    ],
)
def test_an_unresolved_medium_is_noticed(formula):
    with pytest.warns(rb.Notice, match="n = 8 the fine cells do not resolve"):
        rb.MultiscaleProblem(formula, box((2, 2)), n=8, dirichlet=HELD)


def test_the_default_n_is_within_a_percent():
    default = rb.MultiscaleProblem(SCALAR, box((2, 2)), dirichlet=HELD)
    finer = rb.MultiscaleProblem(SCALAR, box((2, 2)), n=4 * default.n, dirichlet=HELD)
    assert 12 <= default.n <= 32
    assert_allclose(default.tensor.x.array, finer.tensor.x.array, rtol=0, atol=0.02)


def test_a_medium_must_hold_as_far_as_oversampling_reaches():
    def tensor(formula, width):
        problem = rb.MultiscaleProblem(formula, box((2, 2)), oversampling=width, dirichlet=HELD)
        return problem.tensor.x.array

    with pytest.raises(rb.InputError, match=r"positive at \(-0.*beyond the mesh"):
        tensor("1 + sqrt(x0)", 2)
    assert_allclose(tensor("1 + sqrt(max(x0, 0))", 2), tensor("1 + sqrt(x0)", 1), rtol=0, atol=0.05)


TRIANGLE = np.array([[0, 0], [1, 0], [0, 1], [0.6, 0.6], [0, 0.5], [0.5, 0]])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"medium": "x0 - 0.5"}, "not finite and positive at"),
        ({"medium": 0}, "not positive"),
        ({"medium": -1}, "positive"),
        ({"medium": [[1, 2], [2, 1]]}, "positive"),
        ({"medium": [[1, 0], [0, 0]]}, "positive"),
        ({"medium": "1 + x2"}, "unknown name"),
        ({"medium": lambda x: x[0]}, "formula"),
        ({"medium": np.eye(3)}, "2 x 2"),
        ({"n": 0}, "n must be"),
        ({"n": 4.0}, "n must be"),
        ({"tol": -1}, "tol must be"),
        ({"tol": np.nan}, "tol must be"),
        ({"oversampling": 0.5}, "oversampling must be"),
        ({"oversampling": True}, "oversampling must be"),
        ({"dirichlet": ()}, "at least one pair"),
        ({"mesh": lambda: None}, "DOLFINx mesh"),
        ({"mesh": lambda: mesh_of(TRIANGLE, [range(6)], degree=2)}, "straight triangles"),
        ({"mesh": lambda: mesh_of(TRIANGLE[:4], [range(4)], "quadrilateral")}, "straight tri"),
        ({"mesh": lambda: mesh_of(TRIANGLE[[0, 1, 5]], [range(3)])}, "no volume"),
    ],
)
def test_bad_input_is_refused(change, message):
    arguments = {"medium": 1, "mesh": lambda: box((1, 1)), "dirichlet": HELD} | change
    with pytest.raises(rb.InputError, match=message):
        rb.MultiscaleProblem(**arguments | {"mesh": arguments["mesh"]()})


@pytest.mark.parametrize("size", [{"n": 10**6}, {"n": 10**400}, {"oversampling": 1e308}])
def test_a_local_problem_beyond_the_memory_is_refused(size):
    with pytest.raises(rb.SolverError, match="memory"):
        rb.MultiscaleProblem(1, box((1, 1)), dirichlet=HELD, **size)


def test_cells_that_follow_the_jumps_must_also_resolve_the_fields():
    def board(high, **options):
        formula = f"1 + {high - 1} * step(sin(8 * pi * x0) * sin(8 * pi * x1))"
        return rb.MultiscaleProblem(formula, box((1, 1)), dirichlet=HELD, **options)

    # A checkerboard has the geometric mean, and one fine square in each of its own the arithmetic.
    assert board(3, oversampling=2).tensor.x.array[0] == pytest.approx(np.sqrt(3), rel=0.02)
    with pytest.warns(rb.Notice, match="n = 8 the fine cells follow the medium's jumps"):
        assert board(100, n=8).tensor.x.array[0] == pytest.approx(50.5, rel=1e-12)


@coarse_cells
@pytest.mark.parametrize("oversampling", [1, 2])
def test_round_off_at_extreme_contrast_is_refused(oversampling):
    def tensor(inclusion):
        inside = "step(0.1 - abs(x0 - 0.7)) * step(0.1 - abs(x1 - 0.25))"
        formula, mesh = f"{inclusion} ** ({inside})", box((1, 1))
        problem = rb.MultiscaleProblem(
            formula, mesh, n=21, oversampling=oversampling, dirichlet=HELD
        )
        return problem.tensor.x.array

    assert_allclose(tensor(1e9), tensor(1e7), rtol=0, atol=1e-5)
    assert_allclose(tensor(1e-30), tensor(1e-7), rtol=0, atol=1e-5)
    for inclusion in (1e14, 1e15, 1e20):
        with pytest.raises(rb.SolverError, match="Round-off spoils"):
            tensor(inclusion)


@coarse_cells
def test_a_tensor_that_is_not_positive_has_no_error_bound():
    medium = [[1, "40 * sin(9 * x0 + 7 * x1)"], ["-40 * sin(9 * x0 + 7 * x1)", 1]]
    with pytest.warns(rb.Notice, match="not positive"):
        problem = rb.MultiscaleProblem(
            medium, box((4, 4)), n=6, oversampling=2, dirichlet=HELD, source=1
        )
    problem.solve()
    assert problem.error_bound == np.inf


def test_the_ranks_change_nothing():
    assert "alike" in launcher.run(3, Path(__file__).with_name("multiscale_ranks_script.py"))
