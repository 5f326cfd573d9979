from mpi4py import MPI

import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes
from helpers import centred_box

import rb_dolfinx as rb

MU = {"b1": 0.2, "b2": 0.33, "c1": 0.68, "c2": 0.8, "theta": -0.9}


def linear(gradient, side=1.0):
    """A macro solution with a uniform gradient, on [-side, side]²."""
    mesh = meshes.create_rectangle(MPI.COMM_WORLD, [[-side, -side], [side, side]], [3, 3])
    u = fem.Function(fem.functionspace(mesh, ("P", 1, np.shape(gradient)[:-1])))
    u.interpolate(lambda x: np.array(gradient, float) @ x[:2])
    return u


def scattered(count):
    return np.random.default_rng(0).uniform(-0.99, 0.99, (count, 2))


def laminate_fields(x, fraction, sigma, epsilon):
    """The closed form of u* + ε w and its slope across the layers, for u* = x0 + x1."""
    y, flux = x[:, 1] / epsilon % 1, 1 / (fraction / sigma + 1 - fraction)
    inner, outer = flux / sigma - 1, flux - 1
    corrector = np.where(y < fraction, inner * y, outer * (y - 1)) - inner * fraction / 2
    return x[:, 0] + x[:, 1] + epsilon * corrector, 1 + np.where(y < fraction, inner, outer)


@pytest.mark.parametrize("side", [1.0, 1e-6])
def test_graded_laminate_at_points_from_a_loaded_model(layers, tmp_path, side):
    layers.save(tmp_path / "layers.npz")
    u, x = linear([1, 1], side), side * scattered(500)
    mesh = u.function_space.mesh
    sigma = 5 + 4 * ufl.SpatialCoordinate(mesh)[1] / fem.Constant(mesh, side)
    mu = {"fraction": lambda x: 0.5 + 0.4 * x[0] / side, "sigma": sigma}
    fine = rb.reconstruct(rb.load(tmp_path / "layers.npz"), u, mu, x, epsilon=0.3 * side)
    value, slope = laminate_fields(x, mu["fraction"](x.T), 5 + 4 * x[:, 1] / side, 0.3 * side)
    assert fine.value == pytest.approx(value, abs=1e-8 * side)
    assert fine.gradient == pytest.approx(np.c_[np.ones(500), slope])
    assert fine.solid.all()


def test_a_jump_inside_an_element_is_noticed(layers, recwarn):
    u = linear([1, 1])
    x, edge = (
        ufl.SpatialCoordinate(u.function_space.mesh),
        fem.Constant(u.function_space.mesh, 1 / 3),
    )
    mu = {"fraction": 0.5, "sigma": ufl.conditional(x[0] < edge, 1.0, 10.0)}
    fine = rb.reconstruct(layers, u, mu, [[0.33, 0.1], [0.34, 0.1]], epsilon=1)
    assert fine.gradient[:, 1] == pytest.approx([1, 2 / 11])
    assert not recwarn
    edge.value = 0.2
    with pytest.warns(rb.Notice, match="'sigma' varies too sharply"):
        rb.reconstruct(layers, u, mu, [[0.19, 0.1]], epsilon=1)


def test_quadratic_tetrahedra():
    model = rb.train(rb.library.laminate(dim=3), tol=1e-9)
    mesh, x = meshes.create_unit_cube(MPI.COMM_WORLD, 2, 2, 2), np.abs(scattered(99)).reshape(-1, 3)
    u = fem.Function(fem.functionspace(mesh, ("P", 2)))
    u.interpolate(lambda x: x[0] * x[2])
    fine = rb.reconstruct(model, u, {"fraction": 0.3, "sigma": 4}, x, epsilon=0.4)
    value, slope = laminate_fields(x[:, 1:], 0.3, 4, 0.4)
    assert fine.value == pytest.approx(x[:, 0] * (value - x[:, 1]))
    assert fine.gradient[:, 2] == pytest.approx(x[:, 0] * slope)


def test_laminate_on_a_mesh_and_in_a_file(layers, tmp_path):
    mesh = meshes.create_unit_square(MPI.COMM_WORLD, 2, 20)
    fine = rb.reconstruct(layers, linear([1, 1]), {"fraction": 0.3, "sigma": 4}, mesh, epsilon=0.5)
    fine.write(tmp_path / "fine.vtu")
    file = meshio.read(tmp_path / "fine.vtu")
    assert file.point_data["u"] == pytest.approx(laminate_fields(file.points, 0.3, 4, 0.5)[0])
    centres = file.points[file.cells_dict["triangle"]].mean(axis=1)
    slope = laminate_fields(centres, 0.3, 4, 0.5)[1]
    assert file.cell_data["gradient"][0][:, 1] == pytest.approx(slope)
    assert (file.cell_data["solid"][0] == 1).all()


def test_shaped_cell_matches_the_full_solves_corrector(paper_problem, paper_model):
    corrector = paper_problem.solve(MU).correctors[0]
    y = corrector.function_space.tabulate_dof_coordinates()
    moved = np.transpose(
        [
            np.interp(y[:, k], [0, 0.25, 0.75, 1], [0, MU[f"b{k + 1}"], MU[f"c{k + 1}"], 1])
            for k in (0, 1)
        ]
    )
    x = 0.25 * (moved + np.array([-3, 2]))
    fine = rb.reconstruct(paper_model, linear([1, 0]), MU, x, epsilon=0.25)
    miss = (fine.value - x[:, 0]) / 0.25 - corrector.x.array
    assert np.abs(miss).max() < 0.01 * np.abs(corrector.x.array).max()


@pytest.mark.parametrize("array", ["square", "hexagonal"])
def test_holes_of_varying_size(array):
    problem = rb.library.disc(array=array, hole=True, n=3)
    model, lattice = rb.train(problem, tol=1e-2), problem.cell.lattice
    u, x = linear([1, 2]), scattered(3000)
    mu = {"fraction": lambda x: 0.35 + 0.25 * x[0]}
    fine = rb.reconstruct(model, u, mu, x, epsilon=0.3)
    centres = (np.array([*np.ndindex(15, 15)]) - 7) @ lattice
    distance = np.linalg.norm(x[:, None] / 0.3 - centres, axis=2).min(axis=1)
    depth = distance - np.sqrt(mu["fraction"](x.T) * np.linalg.det(lattice) / np.pi)
    clear = np.abs(depth) > 3e-3
    assert np.array_equal(fine.solid[clear], depth[clear] > 0)
    assert np.array_equal(fine.gradient.mask[:, 1], ~fine.solid)

    local = rb.localize(model, {"fraction": 0.15}, [1, 2])
    points = 0.3 * (local.points.reshape(-1, 2) - lattice[1])
    fine = rb.reconstruct(model, u, {"fraction": 0.15}, points, epsilon=0.3)
    assert fine.gradient == pytest.approx(local.strain.reshape(-1, 2), abs=1e-6)
    assert local.weights.sum() == pytest.approx(0.85, rel=1e-3)


def test_struts_far_from_their_reference_thickness():
    model = rb.train(rb.library.strut_lattice(thickness=(0.05, 0.85)), tol=0.3)
    mu = {"t0": lambda x: 0.45 + 0.4 * x[0], "t1": lambda x: 0.45 + 0.4 * x[1]}
    x = scattered(5000)
    fine = rb.reconstruct(model, linear([1, 0]), mu, x, epsilon=0.1)
    depth = ((0.45 + 0.4 * x) / 2 - np.abs(x / 0.1 % 1 - 0.5)).max(axis=1)
    clear = np.abs(depth) > 2e-3
    assert np.array_equal(fine.solid[clear], depth[clear] > 0)


def test_voxel_holes_with_solid_corners():
    cell = rb.Cell.from_voxels(centred_box(8, 2), void=True)
    model, x = rb.train(rb.Conduction(cell, {0: 1.0})), scattered(500)
    fine = rb.reconstruct(model, linear([1, 0]), None, x, epsilon=0.4)
    depth = np.abs(x / 0.4 % 1 - 0.5).max(axis=1) - 0.25
    clear = np.abs(depth) > 2e-3
    assert np.array_equal(fine.solid[clear], depth[clear] > 0)


def test_elastic_struts_under_strain_rotation_and_heat():
    solid = {"solid": rb.Isotropic(E=2.0, nu=0.3, alpha=0.1)}
    problem = rb.library.strut_lattice("elasticity", n=6, materials=solid)
    mu = {"t0": 0.2, "t1": 0.45}
    model = rb.train(problem, tol=1e-8, samples=mu)
    u, strain = linear([[0.1, 0.5], [-0.2, -0.3]]), [0.1, -0.3, 0.3]
    local, full = rb.localize(problem, mu, strain, temperature=2), problem.solve(mu)
    mean = np.einsum("ep,epi->i", local.weights, local.stress)
    assert mean == pytest.approx(full.tensor @ strain - 2 * full.thermal_stress)

    def at(offset):
        x = 0.5 * local.points.reshape(-1, 2) + offset
        return rb.reconstruct(model, u, mu, x, epsilon=0.5, temperature=2)

    gradient = at(0).gradient
    voigt = np.c_[gradient[:, 0, 0], gradient[:, 1, 1], gradient[:, 0, 1] + gradient[:, 1, 0]]
    assert voigt == pytest.approx(local.strain.reshape(-1, 3), abs=1e-6)
    slopes = [(at(step).value - at(-step).value) / 2e-5 for step in 1e-5 * np.eye(2)]
    assert np.stack(slopes, axis=-1) == pytest.approx(gradient, abs=1e-6)


def test_localize_gives_the_laminates_fields(layers, tmp_path):
    local = rb.localize(layers, {"fraction": 0.2, "sigma": 4.0}, [1.0, 1.0])
    inclusion = local.points[..., 1] < 0.2
    assert np.array_equal(inclusion[:, 0], local.phases == 1)
    assert local.weights[inclusion].sum() == pytest.approx(0.2)
    assert local.stress[..., 0] == pytest.approx(np.where(inclusion, 4, 1))
    assert local.stress[..., 1] == pytest.approx(1 / 0.85)
    local.write(tmp_path / "cell.vtu")
    file = meshio.read(tmp_path / "cell.vtu")
    assert np.unique(file.points[:, 1]) == pytest.approx([0, 0.2, 1])
    assert file.cell_data["stress"][0][:, 0] == pytest.approx(1 + 3 * file.cell_data["phase"][0])


def test_energy_of_the_local_error_is_the_tensors_error(paper_problem, paper_model):
    load = np.array([1.0, -2.0])
    full, reduced = rb.localize(paper_problem, MU, load), rb.localize(paper_model, MU, load, size=6)
    exact = paper_problem.solve(MU).tensor
    assert np.einsum("ep,epi->i", full.weights, full.stress) == pytest.approx(exact @ load)
    misses = reduced.strain - full.strain, reduced.stress - full.stress
    excess = load @ (paper_model.evaluate(MU, size=6).tensor - exact) @ load
    assert np.einsum("ep,epi,epi->", full.weights, *misses) == pytest.approx(excess)


def test_localize_a_material_that_varies_in_the_cell():
    cell = rb.Cell.from_voxels(np.zeros((8, 8), int))
    problem = rb.Conduction(cell, {0: "exp(a * sin(2 * pi * y0))"}, parameters={"a": (0, 1)})
    model = rb.train(problem, tol=1e-5)
    local = rb.localize(model, {"a": 0.7}, [1, 1])
    mean = np.einsum("ep,epi->i", local.weights, local.stress)
    assert mean == pytest.approx(model.evaluate({"a": 0.7}).tensor @ [1, 1], rel=1e-4)


def test_bad_input(layers, paper_problem, tmp_path):
    u, mu = linear([1, 1]), {"fraction": 0.5, "sigma": 2.0}

    def fine(where, u=u, epsilon=0.1, **options):
        return rb.reconstruct(layers, u, mu, where, epsilon=epsilon, **options)

    assert fine(np.empty((0, 2))).gradient.shape == (0, 2)
    for attempt, message in [
        (lambda: fine([[0, 0], [1.5, 0]]), "1 of 2 points lie outside"),
        (lambda: fine([[0, np.nan]]), "finite"),
        (lambda: fine([[0, 0]], epsilon=0), "epsilon"),
        (lambda: fine([[0, 0]], u=linear(np.eye(2))), "shape"),
        (lambda: fine([[0, 0]], temperature=1.0), "alpha"),
        (lambda: fine([[0, 0]]).write(tmp_path / "points.vtu"), "on a mesh"),
        (lambda: rb.localize(layers, mu, [1, 0, 0]), "2 finite components"),
        (lambda: rb.localize(layers, mu, [1, 0], temperature=1), "alpha"),
        (lambda: rb.localize(paper_problem, MU, [1, 0], size=3), "a problem has none"),
    ]:
        with pytest.raises(rb.InputError, match=message):
            attempt()
