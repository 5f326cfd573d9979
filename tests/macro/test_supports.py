"""Robin conditions, floating parts and reactions."""

from pathlib import Path

from mpi4py import MPI

import launcher
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes
from numpy.testing import assert_allclose

import rb_dolfinx as rb

MU = {"fraction": 0.5, "sigma": 3.0}  # diag(2, 1.5)
LEFT, RIGHT = (lambda x: x[0] < 1e-9), (lambda x: x[0] > 1 - 1e-9)
BOTTOM, TOP = (lambda x: x[1] < 1e-9), (lambda x: x[1] > 1 - 1e-9)
SIDES = LEFT, RIGHT, BOTTOM, TOP


def square(n=4):
    return meshes.create_unit_square(MPI.COMM_WORLD, n, n)


def nodal(u):
    x = u.function_space.tabulate_dof_coordinates().T
    return x, u.x.array.reshape(-1, *u.ufl_shape).T


def test_convection_through_a_wall(layers):
    mesh = square()
    h = fem.Constant(mesh, 4.0)
    problem = rb.MacroProblem(layers, mesh, MU, robin=[(LEFT, h, 10.0), (RIGHT, 1.0, 3.0)])
    for h.value in (4.0, 0.5):
        flux = 7 / (1 / h.value + 1 / 2 + 1)
        x, u = nodal(problem.solve())
        assert_allclose(u, 10 - flux / h.value - flux * x[0] / 2, rtol=1e-8)
        found = [problem.reaction(side) for side in SIDES]
        assert_allclose(found, [flux, -flux, 0, 0], rtol=1e-8, atol=1e-12)
    h.value = 3.0
    with pytest.raises(rb.InputError, match="A load has changed"):
        problem.reaction(LEFT)
    for h.value in (-1.0, np.nan):
        with pytest.raises(rb.InputError, match="nowhere negative"):
            problem.solve()


def test_error_bound_with_convection(paper_problem):
    coarse = rb.train(paper_problem, tol=0, max_size=6)
    mu = {"b1": 0.2, "b2": 0.33, "c1": 0.68, "c2": 0.8, "theta": -0.9}
    exact, mesh = paper_problem.solve(mu).tensor, square()
    uniform = rb.train(rb.Conduction(rb.Cell.from_voxels(np.zeros((2, 2), int)), {0: exact}))
    data = {"robin": [(LEFT, 4.0, 10.0), (TOP, 1.0, 3.0)], "orientation": lambda x: x[0]}
    reduced, full = (rb.MacroProblem(m, mesh, p, **data) for m, p in [(coarse, mu), (uniform, {})])
    miss = ufl.grad(reduced.solve() - full.solve())
    energy = fem.form(ufl.dot(miss, full.field.tensor * miss) * full.field.dx)
    assert reduced.error_bound / 50 < np.sqrt(fem.assemble_scalar(energy)) <= reduced.error_bound


def test_a_bed_that_leaves_sliding_free(elastic_layers):
    data = {"robin": [(BOTTOM, [0, 5.0], 0)], "neumann": [(TOP, [0, -2.0])]}
    with pytest.raises(rb.InputError, match="only up to a rigid motion"):
        rb.MacroProblem(elastic_layers, square(), {"E": 1.0}, **data).solve()
    problem = rb.MacroProblem(elastic_layers, square(), {"E": 1.0}, floating=True, **data)
    x, u = nodal(problem.solve())
    assert_allclose(u, [0.6 * (x[0] - 0.5), -0.4 - 2 * x[1]], rtol=1e-8, atol=1e-9)
    assert_allclose(problem.reaction(BOTTOM), [0, 2], rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("options", [None, {"pc_type": "gamg"}])
def test_a_free_plate_under_pull_and_heat(elastic_layers, options):
    pulls = [(LEFT, [-1.0, 0]), (RIGHT, [1.0, 0])]
    data = {"neumann": pulls, "temperature": 2.0, "floating": True, "petsc_options": options}
    problem = rb.MacroProblem(elastic_layers, square(), {"E": 1.0}, **data)
    x, u = nodal(problem.solve())
    strain = np.array([1, -0.3]) + 2 * elastic_layers.evaluate({"E": 1.0}).thermal_expansion[:2]
    assert_allclose(u, strain[:, None] * (x[:2] - 0.5), rtol=1e-7, atol=1e-8)
    assert problem.error_bound < 1e-4 * problem.energy_norm


def test_loads_out_of_balance(layers, elastic_layers):
    def solve(excess):
        data = {"source": 1 + excess, "neumann": [(RIGHT, -1.0)], "floating": True}
        return rb.MacroProblem(layers, square(), MU, degree=2, **data).solve()

    with pytest.warns(rb.Notice, match="net inflow"):
        x, u = nodal(solve(1e-4))
    assert_allclose(u, (1 / 3 - x[0] ** 2) / 4, rtol=1e-8, atol=1e-10)
    with pytest.raises(rb.InputError, match="net inflow"):
        solve(0.1)
    couple = [(LEFT, [0, -1.0]), (RIGHT, [0, 1.0])]
    with pytest.raises(rb.InputError, match="force or moment"):
        rb.MacroProblem(elastic_layers, square(), {"E": 1.0}, neumann=couple, floating=True).solve()


def test_nonlinear_and_floating(layers):
    mesh = square(8)
    u = fem.Function(fem.functionspace(mesh, ("P", 2)))
    mu = {"fraction": 0.5, "sigma": 2 * ufl.exp(2 * u)}
    data = {"neumann": [(LEFT, -1.5), (RIGHT, 1.5)], "floating": True}
    problem = rb.MacroProblem(layers, mesh, mu, u=u, **data)
    x, values = nodal(problem.solve())
    assert np.ptp((values + np.exp(2 * values)) / 2 - 1.5 * x[0]) < 2e-3  # Kirchhoff's transform
    assert abs(fem.assemble_scalar(fem.form(u * ufl.dx))) < 1e-13
    assert len(problem.residuals) <= 5
    assert problem.residuals[-1] < 1e-10


def test_nonlinear_reactions_balance_the_source(layers):
    mesh = square()
    u = fem.Function(fem.functionspace(mesh, ("P", 1)))
    data = {"dirichlet": [(LEFT, 0.0), (BOTTOM, 0.0)], "robin": [(RIGHT, 2.0, 1.0)]}
    mu = {"fraction": 0.5, "sigma": 2 * ufl.exp(u)}
    problem = rb.MacroProblem(layers, mesh, mu, u=u, neumann=[(TOP, 0.5)], source=3.0, **data)
    problem.solve()
    found = [problem.reaction(side) for side in SIDES]
    assert_allclose(
        [sum(found), found[3], problem.reaction(lambda x: True)], [-3, 0.5, -3], rtol=1e-9
    )


@pytest.mark.parametrize("as_object", [False, True])
def test_reactions_of_faces_that_meet(layers, as_object):
    mesh = square()
    u = fem.Function(fem.functionspace(mesh, ("P", 2)))
    held = (lambda x: True, lambda x: x[0] + 2 * x[1])
    if as_object:
        values = u.copy()
        values.interpolate(held[1])
        edge = fem.locate_dofs_geometrical(u.function_space, lambda x: sum(s(x) for s in SIDES) > 0)
        held = fem.dirichletbc(values, edge)
    problem = rb.MacroProblem(layers, mesh, MU, dirichlet=[held], u=u)
    problem.solve()
    assert_allclose([problem.reaction(side) for side in SIDES], [-2, 2, -3, 3], rtol=1e-8)


def test_a_beam_on_two_points(elastic_layers):
    mesh = square()
    space = fem.functionspace(mesh, ("P", 1, (2,)))
    corners = [lambda x, side=side: side(x) & BOTTOM(x) for side in (LEFT, RIGHT)]
    pins = [
        fem.dirichletbc(np.zeros(2), fem.locate_dofs_geometrical(space, c), space) for c in corners
    ]
    load = [(TOP, [0, lambda x: -6 * x[0]])]
    data = {"dirichlet": pins, "neumann": load, "u": fem.Function(space)}
    problem = rb.MacroProblem(elastic_layers, mesh, {"E": 2.0}, **data)
    problem.solve()
    assert_allclose([problem.reaction(corner)[1] for corner in corners], [1, 2], rtol=1e-9)
    facets = meshes.locate_entities_boundary(mesh, 1, BOTTOM)
    assert_allclose(problem.reaction(facets), [0, 3], rtol=1e-9, atol=1e-10)
    with pytest.raises(rb.InputError, match="marks no facet"):
        problem.reaction(lambda x: x[0] > 2)


def test_bad_input(layers):
    for data, message in [
        ({"robin": [(LEFT, 1.0)]}, "triples"),
        ({"robin": [(LEFT, [1.0, 2.0], 0)]}, "A Robin h must have the shape"),
        ({"robin": [(LEFT, 0.0, 1.0)]}, "only up to a constant"),
        ({"floating": "no"}, "True or False"),
    ]:
        with pytest.raises(rb.InputError, match=message):
            rb.MacroProblem(layers, square(), MU, **data).solve()


def test_two_ranks_agree_with_one(layers, elastic_layers, tmp_path):
    layers.save(tmp_path / "layers.npz")
    elastic_layers.save(tmp_path / "elastic.npz")
    output = launcher.run(2, Path(__file__).with_name("part_script.py"), tmp_path)
    assert output.count("passed") == 2


def test_a_floating_part_in_two_pieces_is_refused(layers):
    mesh = square(5)
    gap = meshes.locate_entities(mesh, 2, lambda x: np.abs(x[0] - 0.5) < 0.15)
    halves = meshes.create_submesh(mesh, 2, np.setdiff1d(np.arange(50, dtype=np.int32), gap))[0]
    with pytest.raises(rb.InputError, match="the mesh has 2 that share no node"):
        rb.MacroProblem(layers, halves, MU, floating=True)
