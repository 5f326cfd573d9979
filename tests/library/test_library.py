"""The ready-made problems against published values and moved meshes."""

import numpy as np
import pytest
from cell.meshes import assert_close
from helpers import assert_bracket, diagonals, full_tensors, random_points
from physics.reference import homogenize, hooke

import rb_dolfinx as rb
from rb_dolfinx import library


@pytest.mark.parametrize(
    "values, a11, a22, a12",
    [  # from a separate SciPy solver, P1 on the stretched 20 × 20 grid
        ((0.25, 0.25, 0.75, 0.75, -0.99), 0.590909662272, 0.590909662272, 0),
        ((0.2, 0.33, 0.68, 0.8, -0.9), 0.681988011019, 0.677394442016, 6.5471786e-6),
        ((0.35, 0.15, 0.65, 0.85, -0.5), 0.850265765850, 0.883444071038, 0),
    ],
)
def test_the_papers_cell(paper_problem, values, a11, a22, a12):
    mu = dict(zip(["b1", "b2", "c1", "c2", "theta"], values, strict=True))
    assert_close(paper_problem.solve(mu).tensor, [[a11, a12], [a12, a22]])
    assert "18 affine terms" in repr(paper_problem)


@pytest.mark.parametrize("n", [3, 7, 10])
def test_any_grid_follows_the_inclusion(n):
    cell = library.rectangular_inclusion(n).cell
    assert cell.volume_fractions == pytest.approx({0: 0.75, 1: 0.25})
    assert f"{2 * n * n} triangle" in repr(cell)


def move_layers(y, mu):
    y[:, -1] = np.interp(y[:, -1], [0, 0.5, 1], [0, mu["fraction"], 1])
    return y


def move_struts(y, mu):
    for axis, t in enumerate(mu.values()):
        y[:, axis] = np.interp(y[:, axis], np.arange(4) / 3, [0, (1 - t) / 2, (1 + t) / 2, 1])
    return y


def ball_mover(make, options):
    """A problem whose range is one fraction has its mesh there, with the same numbering."""

    def move(y, mu):
        mesh = make(**options, fraction=(mu["fraction"],) * 2).cell.mesh
        return mesh.geometry.x[:, : y.shape[1]]

    return move


@pytest.mark.parametrize("physics", ["conduction", "elasticity"])
@pytest.mark.parametrize(
    "make, options, move",
    [
        (library.laminate, {}, move_layers),
        (library.laminate, {"dim": 3}, move_layers),
        (library.strut_lattice, {"n": 9}, move_struts),
        (library.strut_lattice, {"dim": 3, "n": 3}, move_struts),
        (library.disc, {"n": 1}, None),
        (library.disc, {"n": 1, "array": "hexagonal", "hole": True}, None),
    ],
    ids=["laminate", "laminate-3d", "struts", "struts-3d", "disc", "hexagonal-holes"],
)
def test_models_agree_with_moved_meshes(make, options, move, physics):
    problem = make(physics, **options)
    mu = random_points(problem.parameters, 30)
    result, full = rb.train(problem, tol=1e-4).evaluate(mu), full_tensors(problem, mu)
    assert_bracket(result, full)
    np.testing.assert_allclose(diagonals(result.tensor), diagonals(full), rtol=1e-4)
    proven = move is move_layers or (move is move_struts and physics == "conduction")
    assert result.certified == proven
    point = {name: values[0] for name, values in mu.items()}
    assert_close(full[0], on_moved_mesh(problem, physics, point, move or ball_mover(make, options)))


def on_moved_mesh(problem, physics, mu, move):
    dim = problem.cell.dim
    unit = np.eye(dim) if physics == "conduction" else hooke(1, 0.3, dim)
    matrices = {0: unit, 1: mu.get("sigma", mu.get("E", 0)) * unit}
    return homogenize(problem.cell, matrices, lambda y: move(y, mu))


@pytest.mark.parametrize("physics, hole", [("conduction", False), ("elasticity", True)])
def test_spheres_agree_with_moved_meshes(physics, hole):
    options = {"n": 1, "hole": hole}
    problem = library.sphere(physics, **options)
    mu = {"fraction": 0.31} | ({} if hole else {"sigma": 6})
    expected = on_moved_mesh(problem, physics, mu, ball_mover(library.sphere, options))
    assert_close(problem.solve(mu).tensor, expected)


def test_one_disc_model_gives_rayleighs_values():
    result = rb.train(library.disc()).evaluate({"fraction": [0.3, 0.5], "sigma": 10})
    multipoles = np.multiply.outer([1.6520360, 2.4154674], np.eye(2))
    np.testing.assert_allclose(result.tensor, multipoles, rtol=0, atol=1e-3)


def test_one_sphere_model_gives_the_multipole_values():
    problem = library.sphere(materials={"matrix": 1, "inclusion": 10})
    tensor = rb.train(problem, tol=1e-3).evaluate({"fraction": [0.1, 0.2, 0.3]}).tensor
    multipoles = np.multiply.outer([1.24334, 1.53172, 1.88774], np.eye(3))
    np.testing.assert_allclose(tensor, multipoles, rtol=0, atol=1e-2)


def test_the_hexagonal_array_has_bleyers_stiffness():
    # J. Bleyer, Numerical tours of computational mechanics with FEniCSx: discs of radius 0.2.
    solids = {"matrix": rb.Isotropic(E=50e3, nu=0.2), "inclusion": rb.Isotropic(E=210e3, nu=0.3)}
    problem = library.disc("elasticity", array="hexagonal", materials=solids)
    tensor = problem.solve({"fraction": np.pi * 0.2**2 / np.sqrt(0.75)}).tensor
    expected = [[65560, 17440, 0], [17440, 65560, 0], [0, 0, 24060]]
    np.testing.assert_allclose(tensor, expected, rtol=1e-3, atol=1e-6)


def test_degree_1_on_curved_elements_converges_around_a_hole():
    # Perrins, McKenzie and McPhedran's formula for a square array of insulating discs.
    f = 0.3
    exact = 1 - 2 * f / (1 + f - 0.305827 * f**4 / (1 - 1.402958 * f**8) - 0.013362 * f**8)
    coarse, fine = (
        library.disc(hole=True, degree=1, n=n).solve({"fraction": f}).tensor[0, 0] - exact
        for n in (7, 15)
    )
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.25)


def test_curved_elements_of_degree_1_keep_a_homogeneous_cell_exact():
    cell = library.disc(n=2, array="hexagonal").cell
    assert_close(rb.Conduction(cell, {0: 1, 1: 1}, degree=1).solve().tensor, np.eye(2), 1e-13)


def test_a_window_trains_although_its_inverse_cannot_be_interpolated():
    medium = "(1 + x0) * (2.2 + sin(2 * pi * x0 / 0.02) + sin(2 * pi * x1 / 0.0283))"
    problem, mu = library.window(medium, h=0.1, n=8), {"x0": 0.33, "x1": 0.71}
    assert_bracket(rb.train(problem, tol=1e-2).evaluate(mu), problem.solve(mu).tensor)


def test_a_window_sees_the_medium_at_its_position():
    h, medium = 0.1, "(1 + x1) * (2 + sin(2 * pi * x0 / 0.1) * x0)"
    problem = library.window(medium, h=h, n=16, degree=2, box=[(0, 1), (0, 2)])
    x0, x1 = np.add.outer([0.33, 1.5], h * (np.arange(10_000) + 0.5) / 10_000)
    f, g = 2 + np.sin(2 * np.pi * x0 / 0.1) * x0, 1 + x1
    # A product of laminates takes the harmonic mean of one factor and the mean of the other.
    expected = np.diag([g.mean() / np.mean(1 / f), f.mean() / np.mean(1 / g)])
    mu = {"x0": 0.33, "x1": 1.5}
    full = problem.solve(mu).tensor
    assert_close(full, expected, 1e-5)
    assert_bracket(rb.train(problem).evaluate(mu), full)


@pytest.mark.parametrize(
    "make, options, message",
    [
        (library.disc, {"fraction": (0.1, 0.8)}, "below 0.7854"),
        (library.disc, {"array": "cubic"}, "'square' or 'hexagonal'"),
        (library.sphere, {"fraction": (0, 0.3)}, "above 0"),
        (library.laminate, {"physics": "heat"}, "'conduction' or 'elasticity'"),
        (library.laminate, {"dim": 2.0}, "dim must be"),
        (library.laminate, {"plane": "stress"}, "elasticity"),
        (library.laminate, {"parameters": {"fraction": (0.2, 0.3)}}, "shape's own argument"),
        (library.laminate, {"parameters": ["sigma"]}, "parameters"),
        (library.strut_lattice, {"thickness": (0.1, 1)}, "folds over"),
        (library.strut_lattice, {"n": 2}, "3 or more"),
        (library.rectangular_inclusion, {"delta": 0.25}, "folds over"),
        (library.rectangular_inclusion, {"delta": (0, 0.1)}, "must be numbers"),
        (library.rectangular_inclusion, {"theta0": 1}, "not positive"),
        (library.window, {"conductivity": "x0 - 0.5", "h": 0.1}, "not positive"),
        (library.window, {"conductivity": 1, "h": 0}, "positive h"),
    ],
)
def test_bad_arguments_are_refused(make, options, message):
    with pytest.raises(rb.InputError, match=message):
        make(**options)
