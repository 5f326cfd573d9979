"""Full Stokes solves on meshes, against closed forms and published tables."""

import logging
import re

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from numpy.testing import assert_allclose

import rb_dolfinx as rb

pytestmark = pytest.mark.filterwarnings("ignore::rb_dolfinx.Notice")


def meshed(labels, size=1.0, simplices=False, **options):
    """The mesh of an image, as a cell that is no image."""
    labels = np.array(labels)
    dim, kinds = labels.ndim, dolfinx.mesh.CellType
    kind = [[kinds.quadrilateral, kinds.triangle], [kinds.hexahedron, kinds.tetrahedron]]
    create = dolfinx.mesh.create_rectangle if dim == 2 else dolfinx.mesh.create_box
    sides = size * np.divide(labels.shape, labels.shape[0])
    mesh = create(MPI.COMM_WORLD, [0 * sides, sides], labels.shape, kind[dim - 2][simplices])
    cells = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
    places = dolfinx.mesh.compute_midpoints(mesh, dim, cells)[:, :dim] / sides * labels.shape
    tags = dolfinx.mesh.meshtags(mesh, dim, cells, labels[*places.astype(int).T].astype(np.int32))
    return rb.Cell(mesh, tags, **options)


def layers(dim):
    return np.broadcast_to([0, 0, 0, 1], (4,) * dim)


@pytest.mark.parametrize("boundary", ["periodic", "mirror"])
@pytest.mark.parametrize(("dim", "simplices"), [(2, False), (2, True), (3, False), (3, True)])
def test_a_slit_in_metres(dim, simplices, boundary):
    cell = meshed(layers(dim), 4e-6, simplices, boundary=boundary)
    with pytest.warns(rb.Notice, match=f"does not percolate along y{dim - 1}"):
        problem = rb.Stokes(cell, fluid=0, viscosity=1e-3)
    # A mirror doubles both the slit and the period.
    width, period = np.array([3e-6, 4e-6]) * (2 if boundary == "mirror" else 1)
    exact = width**3 / 12 / period / 1e-3 * np.diag(np.arange(dim) < dim - 1)
    assert_allclose(problem.solve().tensor, exact, rtol=1e-10, atol=1e-14 * exact[0, 0])
    assert not problem.solve().tensor[-1].any()


def test_the_velocity_in_a_slit_is_a_parabola():
    problem = rb.Stokes(meshed(layers(2)), fluid=0, viscosity="v", parameters={"v": (1, 3)})
    along, across = problem.solve({"v": 2}).correctors
    y = along.function_space.tabulate_dof_coordinates()[:, 1]
    exact = np.c_[(y * (0.75 - y)).clip(0) / 4, 0 * y]
    assert_allclose(along.x.array.reshape(-1, 2), exact, rtol=0, atol=1e-12)
    assert not across.x.array.any()
    fields = rb.localize(problem, {"v": 2}, [-1, 5])
    y = fields.points[..., 1]
    assert_allclose(fields.velocity[..., 0], (y * (0.75 - y)).clip(0) / 4, rtol=0, atol=1e-12)
    with pytest.raises(rb.InputError, match="Use velocity"):
        _ = fields.stress


def test_a_slit_across_the_lattice():
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 8, 8)
    cells = np.arange(128, dtype=np.int32)
    x, y, _ = dolfinx.mesh.compute_midpoints(mesh, 2, cells).T
    tags = dolfinx.mesh.meshtags(mesh, 2, cells, ((y - x) % 1 > 0.5).astype(np.int32))
    with pytest.warns(rb.Notice, match=r"percolate along \(0.707, -0.707"):
        problem = rb.Stokes(rb.Cell(mesh, tags), fluid=[0])
    width = 0.5 / np.sqrt(2)
    assert_allclose(problem.solve().tensor, np.full((2, 2), 0.5 * width**2 / 24), rtol=1e-10)


def test_closed_pores_dead_ends_and_corners_carry_nothing():
    labels = np.ones((12, 12), int)
    labels[:, :3] = 0
    slit = rb.Stokes(meshed(labels), fluid=0).solve().tensor
    labels[4:7, 5:8] = labels[7:9, 3:5] = 0
    labels[7:9, 3] = 1
    with pytest.warns(rb.Notice, match="2 closed pore"):
        assert_allclose(rb.Stokes(meshed(labels), fluid=0).solve().tensor, slit, rtol=1e-12)

    labels[:, 3:], labels[5, 3:11] = 1, 0
    fields = rb.localize(rb.Stokes(meshed(labels).refined(), fluid=0), None, [1, 1])
    speed = np.linalg.norm(fields.velocity, axis=-1)
    assert speed[fields.points[..., 1] > 0.6].max() < 1e-4 * speed.max()

    checkerboard = rb.Stokes(meshed(np.kron([[0, 1], [1, 0]], np.ones((2, 2)))), fluid=0)
    assert not checkerboard.solve().tensor.any()
    assert not rb.localize(checkerboard, None, [1, 1]).velocity.any()
    with pytest.raises(rb.InputError, match="nothing to train"):
        rb.train(checkerboard)


@pytest.mark.parametrize("shape", [(6, 5), (3, 4, 3)])
def test_a_mirror_is_the_reflected_cell(shape):
    labels = (np.random.default_rng(1).random(shape) < 0.2).astype(int)
    whole = np.pad(labels, [(0, n) for n in shape], "symmetric")
    mirrored = rb.Stokes(meshed(labels, boundary="mirror"), fluid=0).solve().tensor
    periodic = rb.Stokes(meshed(whole, 2.0), fluid=0).solve().tensor
    assert mirrored.diagonal().min() > 1e-4
    assert_allclose(mirrored, periodic, rtol=1e-9, atol=1e-13)


def test_a_shape_map_is_the_moved_mesh():
    labels = (np.random.default_rng(2).random((3, 3, 3)) < 0.2).astype(int)

    def motion(y):
        return (
            0.05
            * np.sin(2 * np.pi * np.array([y[1] + y[2], y[0], y[2] - y[0]]))
            * np.sin(np.pi * y) ** 2
        )

    cell = meshed(labels)
    mapped = rb.Stokes(cell, fluid=0, shape=rb.Displacements([(1.0, motion)])).solve().tensor
    cell.mesh.geometry.x[:] += motion(cell.mesh.geometry.x.T).T
    assert_allclose(
        mapped, rb.Stokes(rb.Cell(cell.mesh, cell.tags), fluid=0).solve().tensor, rtol=1e-9
    )


@pytest.mark.parametrize("void", [None, 1])
def test_an_image_needs_no_mesh(void, tmp_path, monkeypatch):
    labels = np.broadcast_to(np.arange(32) >= 24, (2, 32))
    cell = rb.Cell.from_voxels(labels, size=32e-6, void=void)
    problem = rb.Stokes(cell, fluid=0, viscosity="v", parameters={"v": (1, 3)})
    with monkeypatch.context() as patch:
        patch.delattr(dolfinx.mesh, "create_mesh")
        with pytest.warns(rb.Notice, match="does not percolate along y1"):
            solution = problem.solve({"v": 2})
        fields = rb.localize(problem, {"v": 2}, [-1, 0])
        fields.write(tmp_path / "flow.vti")
        with pytest.raises(rb.InputError, match="no reduced model"):
            rb.train(problem)
    assert_allclose(solution.tensor, np.diag([24e-6**3 / 12 / 32e-6 / 2, 0]), rtol=5e-3)
    assert_allclose(
        np.tensordot(fields.weights, fields.velocity, 2), solution.tensor[0], rtol=1e-3, atol=1e-20
    )
    function = solution.correctors[0]
    y = function.function_space.tabulate_dof_coordinates()[:, 1]
    exact = (y * (24e-6 - y)).clip(0) / 4
    assert_allclose(function.x.array[::2], exact, rtol=0, atol=5e-3 * exact.max())


def test_the_iterations_hardly_grow_with_the_mesh(caplog):
    counts = []
    for n in (4, 16):
        problem = rb.library.disc("stokes", n=n)
        caplog.clear()
        with caplog.at_level(logging.DEBUG, "rb_dolfinx"):
            tensor = problem.solve(
                {"fraction": 0.3}, tol=1e-6, petsc_options={"pc_type": "gamg"}
            ).tensor
        counts.append(sum(map(int, re.findall(r"minres: (\d+)", caplog.text))))
        assert_allclose(tensor, problem.solve({"fraction": 0.3}).tensor, rtol=1e-6, atol=1e-10)
    assert 0 < counts[1] < 1.6 * counts[0]


def test_a_solver_that_fails_says_so():
    options = {"pc_type": "gamg", "ksp_max_it": 3}
    with pytest.raises(rb.SolverError, match="did not converge"):
        rb.library.disc("stokes", n=2).solve({"fraction": 0.3}, petsc_options=options)


def test_the_mesh_error_follows_the_true_one():
    problem = rb.library.disc("stokes", n=2)
    error = problem.solve({"fraction": 0.5}).tensor[0, 0] - 1 / 532.55
    assert 0.5 < problem.mesh_error({"fraction": 0.5})[0, 0] / error < 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "infinite"),
        ({"fluid": [0, 1]}, "infinite"),
        ({"fluid": []}, "fluid must be"),
        ({"fluid": [[0]]}, "fluid must be"),
        ({"fluid": "water"}, "no phase 'water'"),
        ({"fluid": 0, "viscosity": 0}, "must be positive"),
        ({"fluid": 0, "viscosity": "y0"}, "parameters alone"),
        ({"fluid": 0, "viscosity": "v", "parameters": {"v": (-1, 1)}}, "not positive"),
        ({"fluid": 0, "shape": rb.Stretch([[2, 0], [0, 1]])}, "no Stretch"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(rb.InputError, match=message):
        rb.Stokes(meshed(layers(2)), **options)


def test_what_a_flow_lacks_is_refused():
    problem = rb.Stokes(meshed(layers(2)), fluid=0)
    with pytest.raises(rb.CertificateError, match="Stokes flow"):
        problem.solve(certificate="exact")
    with pytest.raises(rb.CertificateError, match="Stokes flow"):
        rb.train(problem, certificate="flux")
    with pytest.raises(rb.InputError, match="degree 2"):
        rb.library.disc("stokes", degree=1)
    with pytest.raises(rb.InputError, match="viscosity"):
        rb.library.sphere("stokes", materials={"inclusion": 1})
