"""`mesh_error` against the cases whose exact tensor is known."""

from pathlib import Path

from mpi4py import MPI

import dolfinx
import launcher
import numpy as np
import pytest
from helpers import centred_box

import rb_dolfinx as rb
from rb_dolfinx.cell.voxel_domain import VoxelDomain
from rb_dolfinx.runtime import memory


def assert_estimates(problem, exact, mu=None, factor=2.0):
    """The estimate is within a factor of the true error, on the leading diagonal entries."""
    count = np.size(exact)
    true = problem.solve(mu).tensor.diagonal()[:count] - exact
    ratios = problem.mesh_error(mu).diagonal()[:count] / true
    assert (1 / factor < ratios).all() and (ratios < factor).all(), ratios


def square(n, k):
    return rb.Conduction(rb.Cell.from_voxels(centred_box(n, 2)), {0: 1, 1: k})


def obnosov(k):
    return np.sqrt((1 + 3 * k) / (3 + k))


@pytest.mark.parametrize("k", [0.01, 100])
def test_the_rate_at_a_corner_is_found(k):
    assert_estimates(square(8, k), [obnosov(k)] * 2, factor=1.02)


@pytest.mark.parametrize("n", [2, 8])
@pytest.mark.parametrize("k", [3, 100, 1e4, 1e8])
def test_a_checkerboard_of_any_contrast(n, k):
    cell = rb.Cell.from_voxels(np.kron(np.eye(2, dtype=int), np.ones((n // 2,) * 2, int)))
    assert_estimates(rb.Conduction(cell, {0: 1, 1: k}), [np.sqrt(k)] * 2, factor=1.5)


@pytest.mark.filterwarnings("ignore:.*only at edges or corners:rb_dolfinx.Notice")
@pytest.mark.parametrize("soft", [0, 1e-9])
@pytest.mark.parametrize("degree", [1, 2])
def test_a_contact_among_other_corners(degree, soft):
    """Along y0 the solid is joined only across a corner, so next to nothing passes."""
    labels = np.array([[1, 1, 1, 1], [1, 0, 0, 0], [0, 1, 0, 0], [0, 1, 1, 0], [0, 0, 1, 0]])
    cell = rb.Cell.from_voxels(labels, void=None if soft else 0).refined()
    problem = rb.Conduction(cell, {0: soft, 1: 1} if soft else {1: 1}, degree=degree)
    assert_estimates(problem, [0], factor=1.8)


def test_a_mirrored_quarter_with_a_hole():
    cell = rb.Cell.from_voxels(centred_box(8, 2)[:4, :4], void=1, boundary="mirror")
    assert_estimates(rb.Conduction(cell, {0: 1}), [obnosov(0)] * 2, factor=1.02)


def test_a_shape_map_on_triangles_and_on_an_image():
    mu = {"b1": 0.15, "b2": 0.35, "c1": 0.65, "c2": 0.85, "theta": -0.99}
    assert_estimates(rb.library.rectangular_inclusion(8), [obnosov(0.01)] * 2, mu, factor=1.05)
    labels = np.pad(np.ones((2, 2), int), ((1, 3), (2, 2)))
    shape = rb.Breakpoints({0: {1 / 6: 0.2, 0.5: 0.7}, 1: {1 / 3: 0.25, 2 / 3: 0.75}})
    problem = rb.Conduction(rb.Cell.from_voxels(labels, void=1), {0: 1}, shape=shape)
    assert_estimates(problem, [obnosov(0)] * 2, factor=1.1)


def test_a_formula_in_the_coordinates_is_sampled_anew_under_a_displacement():
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 6, 6)
    field = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", 1, (2,))))
    field.interpolate(lambda y: np.sin(2 * np.pi * y[[1, 0]]))
    shape, law = rb.Displacements([("t", field)]), {0: "1 / (2 + cos(2 * pi * y0))"}
    problem = rb.Conduction(rb.Cell(mesh), law, parameters={"t": (0, 0.05)}, shape=shape)
    assert_estimates(problem, [1 / 2, 1 / np.sqrt(3)], {"t": 0.04}, factor=1.1)


@pytest.mark.parametrize(
    ("make", "fraction", "exact"),  # by Rayleigh's multipoles
    [
        (lambda: rb.library.disc(n=2), 0.5, 2.4154674),
        (lambda: rb.library.disc(n=2), 0.3, 1.6520360),
        (lambda: rb.library.disc(), 0.5, 2.4154674),
        (lambda: rb.library.sphere(n=1), 0.1, 1.24334),
        (lambda: rb.library.sphere(n=1), 0.3, 1.88774),
    ],
)
def test_discs_and_spheres_include_the_error_of_their_geometry(make, fraction, exact):
    assert_estimates(make(), exact, {"fraction": fraction, "sigma": 10})


def test_thermal_elasticity_with_equal_shear_moduli():
    """Hill: in plane strain, 1 / (λ + 2μ) is the mean of the phases' whatever the geometry."""
    lame, labels = np.array([0.5, 20.0]), centred_box(8, 2)
    materials = {
        phase: rb.Isotropic(E=(3 * own + 2) / (own + 1), nu=own / (2 * own + 2), alpha=1e-5 * own)
        for phase, own in enumerate(lame)
    }
    exact = 1 / (1 / (lame[labels.astype(int)] + 2)).mean()
    problem = rb.Elasticity(rb.Cell.from_voxels(labels), materials)
    assert problem.mesh_error().shape == (3, 3)
    assert_estimates(problem, [exact] * 2, factor=1.2)


def test_the_matrix_turns_with_the_cell():
    turn, errors = np.array([[0.8, -0.6], [0.6, 0.8]]), []
    for rotation in (np.eye(2), turn):
        image = rb.Cell.from_voxels(np.pad(np.ones((1, 2), int), 1))
        mesh, tags = image.mesh, image.tags
        mesh.geometry.x[:, :2] = mesh.geometry.x[:, :2] @ rotation.T
        cell = rb.Cell(mesh, tags, lattice=image.lattice @ rotation.T)
        errors.append(rb.Conduction(cell, {0: 1e-9, 1: 5e-8}).mesh_error())
    np.testing.assert_allclose(errors[1], turn @ errors[0] @ turn.T, rtol=1e-6)


def test_a_conductivity_without_symmetry():
    """A uniform skew part carries no divergence, so it adds itself to the tensor."""
    skew = np.array([[0, 2], [-2, 0]])
    materials = {0: np.eye(2) + skew, 1: 10 * np.eye(2) + skew}
    problem = rb.Conduction(rb.Cell.from_voxels(centred_box(4, 2)), materials)
    np.testing.assert_allclose(problem.mesh_error(), square(4, 10).mesh_error(), rtol=0, atol=1e-8)


@pytest.mark.filterwarnings("ignore::rb_dolfinx.Notice")
def test_an_exact_tensor_has_no_error_even_where_it_is_singular():
    assert abs(rb.library.laminate().mesh_error({"fraction": 0.3, "sigma": 9})).max() < 1e-11
    for labels in ([[0, 1], [0, 1]], np.pad([[1]], 1)):
        problem = rb.Conduction(rb.Cell.from_voxels(labels, void=0), {1: 1})
        assert abs(problem.mesh_error()).max() < 1e-11


def test_an_image_is_refined_without_a_mesh(monkeypatch):
    monkeypatch.delattr(VoxelDomain, "_mesh")
    cell = rb.Cell.from_voxels(np.repeat(centred_box(16, 2)[:, :, None], 8, 2))
    assert_estimates(rb.Conduction(cell, {0: 1, 1: 0.01}), [obnosov(0.01)] * 2, factor=1.02)


def test_what_does_not_fit_in_memory_is_replaced_or_refused(monkeypatch):
    problem = square(16, 0.01)
    monkeypatch.setattr(memory, "_ALWAYS_FITS", 0)
    monkeypatch.setattr(memory, "machine_memory", lambda: 3e6)
    with pytest.warns(rb.Notice, match="assumed.*needs an estimated"):
        assert_estimates(problem, [obnosov(0.01)] * 2, factor=1.3)
    monkeypatch.setattr(memory, "machine_memory", lambda: 1e5)
    with pytest.raises(rb.SolverError, match=r"mesh_error.*GB of memory"):
        problem.mesh_error()


@pytest.mark.filterwarnings("ignore:.*resolve:rb_dolfinx.Notice")
def test_a_mesh_that_is_far_too_coarse_is_reported():
    cell = rb.Cell.from_voxels(np.zeros((2, 2), int))
    with pytest.warns(rb.Notice, match="far too coarse"):
        rb.Conduction(cell, {0: "1.1 + sin(8 * pi * y0)"}).mesh_error()


def test_a_subclass_that_makes_its_own_cell():
    class Square(rb.Conduction):
        def __init__(self, k):
            materials = {0: 1, 1: k}
            super().__init__(rb.Cell.from_voxels(centred_box(4, 2)), materials)
            materials.clear()

    assert_estimates(Square(10), [obnosov(10)] * 2, factor=1.05)


def test_written_terms_and_bad_points_are_refused():
    problem = rb.Conduction.from_terms(square(4, 1).cell, [(1, 2.0)])
    with pytest.raises(rb.InputError, match=r"from_terms.*refined"):
        problem.mesh_error()
    with pytest.raises(rb.InputError, match="sigma"):
        rb.library.laminate().mesh_error({"fraction": 0.5})


def test_two_ranks_give_the_estimate_of_one():
    launcher.run(2, Path(__file__).with_name("mesh_error_ranks_script.py"))
