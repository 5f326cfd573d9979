"""Many local fields at once, their peaks, images of them, and mirrored samples."""

import pickle
import tracemalloc

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem
from dolfinx import mesh as meshes
from helpers import random_points
from numpy.testing import assert_allclose

import rb_dolfinx as rb
from rb_dolfinx.files.vtk import read_vtk_image
from rb_dolfinx.macro import local_blocks
from rb_dolfinx.online.fields import VoxelFields
from rb_dolfinx.online.model import parts_of

SAMPLE = np.array([[0, 1, 0, 0], [1, 1, 0, 0], [0, 0, 0, 1]])
SOLIDS = {0: rb.Isotropic(E=1.0, nu=0.3, alpha=0.1), 1: rb.Isotropic(E=7.0, nu=0.2, alpha=0.4)}


@pytest.mark.parametrize("strains", [(), (3, 1)])
def test_a_batch_equals_its_points(paper_model, strains, monkeypatch):
    mu = random_points(paper_model.parameters, 5)
    strain = np.random.default_rng(0).normal(size=(*strains, 2))
    last = rb.localize(paper_model, {n: v[-1] for n, v in mu.items()}, strain.reshape(-1, 2)[-1])
    expected = {name: getattr(last, name) for name in ("points", "weights", "strain", "stress")}
    means = np.einsum("...ij,...j->...i", paper_model.evaluate(mu).tensor, strain)
    monkeypatch.setattr(local_blocks, "_BLOCK", 700)
    monkeypatch.setattr(local_blocks, "_STATES", 2)
    batch = pickle.loads(pickle.dumps(rb.localize(paper_model, mu, strain)))
    for name, values in expected.items():
        assert getattr(batch, name).shape == (*strains[:1], 5, *values.shape)
        found = getattr(batch, name).reshape(-1, *values.shape)[-1]
        assert_allclose(found, values, rtol=1e-10, atol=1e-12)
    energies = np.einsum("...ep,...epi,...epi->...", batch.weights, batch.stress, batch.strain)
    assert_allclose(energies, (means * strain).sum(axis=-1), rtol=1e-9)


def test_fields_keep_the_values_that_they_were_asked_for(layers, tmp_path):
    sigma = np.array([2.0, 4.0])
    local = rb.localize(layers, {"fraction": 0.5, "sigma": sigma}, [1, 0])
    sigma[:] = 1
    assert_allclose(local.stress[..., 0].max(axis=(1, 2)), [2, 4], rtol=1e-9)
    with pytest.raises(rb.InputError, match="holds one cell"):
        local.write(tmp_path / "cell.vtu")
    with pytest.raises(rb.InputError, match="do not broadcast"):
        rb.localize(layers, {"fraction": 0.5, "sigma": sigma}, np.ones((3, 2)))


def test_shaped_solid_in_three_dimensions():
    problem = rb.library.laminate("elasticity", dim=3)
    mu = {name: 0.7 * low + 0.3 * high for name, (low, high) in problem.parameters.items()}
    local, tensor = rb.localize(problem, mu, np.eye(6)), problem.solve(mu).tensor
    means = np.einsum("sep,sepi->si", local.weights, local.stress)
    assert_allclose(means, tensor, rtol=1e-8, atol=1e-9 * tensor.max())


def test_peak_stress_of_layers_pulled_along(elastic_layers):
    mesh = meshes.create_unit_square(MPI.COMM_WORLD, 2, 2)
    held = [(lambda x: True, lambda x: np.array([x[0], -0.3 * x[1]]))]
    problem = rb.MacroProblem(elastic_layers, mesh, {"E": 4.0}, dirichlet=held)
    problem.solve()
    peaks = problem.peak_stress()
    assert_allclose([peaks[0], peaks[1]], np.outer([1, 4], np.ones(8)), rtol=1e-8)


def test_an_image_with_void(tmp_path):
    labels = np.random.default_rng(0).integers(0, 2, (4, 3, 5))
    labels[0], labels[2, 1, 3] = 2, 2
    with pytest.warns(rb.Notice, match="percolate"):
        cell = rb.Cell.from_voxels(labels, size=(2.0, 3.0, 1.0), void=2)
    local = rb.localize(rb.Conduction(cell, {0: 1.0, 1: 5.0}), None, [0, 1, 2])
    local.write(tmp_path / "cell.vti")
    solid, spacing, _ = read_vtk_image(tmp_path / "cell.vti", "solid")
    assert_allclose(spacing, [0.5, 1, 0.2], rtol=1e-12)
    assert np.array_equal(solid.T, labels != 2)
    phases = read_vtk_image(tmp_path / "cell.vti", "phase")[0].T
    assert np.array_equal(phases[labels != 2], labels[labels != 2])


def test_an_image_holds_the_means_and_keeps_no_whole_field(tmp_path, monkeypatch):
    labels = np.random.default_rng(0).integers(0, 2, (48, 40))
    cell = rb.Cell.from_voxels(labels, size=(1, 1))
    local = rb.localize(rb.Elasticity(cell, SOLIDS), None, [1, 0, 2])
    monkeypatch.setattr(local_blocks, "_BLOCK", 256)
    tracemalloc.start()
    local.write(tmp_path / "cell.vti")
    kept = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert kept < local.stress.nbytes / 2
    voxels = (local.points.mean(axis=1) * labels.shape).astype(int)
    shear = read_vtk_image(tmp_path / "cell.vti", "stress_xy")[0].T
    assert_allclose(shear[*voxels.T], local.stress[..., 2].mean(axis=1), rtol=1e-10)


def test_other_cells_fit_no_image(tmp_path):
    triangles = rb.Cell(meshes.create_unit_square(MPI.COMM_WORLD, 2, 2))
    mesh = meshes.create_unit_square(MPI.COMM_WORLD, 3, 3, meshes.CellType.quadrilateral)
    mesh.geometry.x[:, 0] **= 2
    for cell, message in [(triangles, "triangle elements"), (rb.Cell(mesh), "other shapes")]:
        with pytest.raises(rb.InputError, match=message):
            rb.localize(rb.Conduction(cell, {0: 1.0}), None, [1, 0]).write(tmp_path / "cell.vti")


@pytest.mark.parametrize("boundary", ["periodic", "mirror"])
def test_reconstruction_in_an_image_finds_the_local_fields(boundary, monkeypatch):
    monkeypatch.setattr("rb_dolfinx.fullorder.choice._mesh_advantage", lambda *_: None)
    labels = np.zeros((4, 3, 5), int)
    labels[0, 1, 1:3], labels[2, 2] = 2, 1
    cell = rb.Cell.from_voxels(labels, size=(4, 3, 5), void=2, boundary=boundary)
    model = rb.train(rb.Conduction(cell, {0: 1.0, 1: 5.0}), tol=1e-9)
    assert isinstance(parts_of(model).fields.stored(), VoxelFields)
    mesh = meshes.create_box(MPI.COMM_WORLD, [[-9] * 3, [9] * 3], [1] * 3)
    u = fem.Function(fem.functionspace(mesh, ("P", 1)))
    u.interpolate(lambda x: x[0] + 2 * x[2])
    local = rb.localize(model, None, [1, 0, 2])
    fine = rb.reconstruct(model, u, None, local.points.reshape(-1, 3) - [8, 0, 0], epsilon=1)
    assert_allclose(fine.gradient, local.strain.reshape(-1, 3), rtol=1e-9, atol=1e-10)
    near_the_hole = [[0.5, 1.5, 1.0], [0.5, 1.5, 1.1], [0.0, 1.5, 1.5], [4.0, 1.5, 1.5]]
    solid = rb.reconstruct(model, u, None, near_the_hole, epsilon=1).solid
    assert solid.tolist() == [True, False, boundary == "periodic", True]


def test_a_mirrored_mesh_under_a_shape_map():
    """A sample of two layers, reflected, is a laminate of twice the period."""
    mesh = meshes.create_rectangle(MPI.COMM_WORLD, [[1, 1], [2, 2]], [2, 2])
    cells = np.arange(8, dtype=np.int32)
    lower = (meshes.compute_midpoints(mesh, 2, cells)[:, 1] < 1.5).astype(np.int32)
    cell = rb.Cell(mesh, meshes.meshtags(mesh, 2, cells, lower), boundary="mirror")
    shape = rb.Breakpoints({1: {1.5: "1 + f"}})
    problem = rb.Conduction(cell, {0: 1.0, 1: 4.0}, parameters={"f": (0.1, 0.9)}, shape=shape)
    u = fem.Function(fem.functionspace(mesh, ("P", 1)))
    u.interpolate(lambda x: x[0] + x[1])
    x = np.random.default_rng(0).uniform(1, 2, (200, 2))
    fine = rb.reconstruct(rb.train(problem, tol=1e-9), u, {"f": 0.2}, x, epsilon=0.3)
    height = (x[:, 1] / 0.3) % 2 - 1  # above the middle of the stiff layer
    inner = 0.2 * (1 / 4 / 0.85 - 1)
    corrector = np.interp(height, [-1, -0.2, 0.2, 1], [0, -inner, inner, 0])
    assert_allclose(fine.value, x.sum(axis=1) + 0.3 * corrector, rtol=1e-8)


@pytest.mark.parametrize("elastic", [False, True])
def test_a_mirrored_sample_equals_its_reflected_image(elastic):
    whole = np.pad(SAMPLE, [(0, 3), (0, 4)], mode="symmetric")
    cells = [
        rb.Cell.from_voxels(SAMPLE, size=(1, 1.5), boundary="mirror"),
        rb.Cell.from_voxels(whole, size=(2, 3)),
    ]
    mesh = meshes.create_unit_square(MPI.COMM_WORLD, 2, 2)
    gradient = np.array([[0.3, 0.5], [-0.1, 0.2]] if elastic else [1.0, 2.0])
    x, found = np.random.default_rng(0).random((200, 2)), []
    for cell in cells:
        problem = rb.Elasticity(cell, SOLIDS) if elastic else rb.Conduction(cell, {0: 1.0, 1: 7.0})
        part = rb.MacroProblem(
            rb.train(problem, tol=1e-10),
            mesh,
            orientation=0.3,
            dirichlet=[(lambda x: True, lambda x: gradient @ x[:2])],
            temperature=fem.Constant(mesh, 1.0) if elastic else None,
        )
        part.solve()
        fine = part.reconstruct(x, epsilon=0.2)
        found.append([fine.value, fine.gradient, *part.peak_stress().values()])
    for mirrored, periodic in zip(*found, strict=True):
        assert_allclose(mirrored, periodic, rtol=1e-5, atol=1e-6)
