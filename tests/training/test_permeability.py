"""Reduced models of Stokes flow, and Darcy's law with them."""

import ctypes
import subprocess
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from helpers import assert_bracket, centred_box, diagonals, full_tensors, random_points
from launcher import run
from numpy.testing import assert_allclose

import rb_dolfinx as rb

pytestmark = pytest.mark.filterwarnings("ignore::rb_dolfinx.Notice")


def post(size=1.0, boundary="periodic"):
    """A rectangular post with two sides that move, in a fluid of any viscosity."""
    cell = rb.Cell.from_voxels(centred_box(8, 2).astype(int), size=size, boundary=boundary)
    shape = rb.Breakpoints({0: {size / 4: "a"}, 1: {size * 3 / 4: "b"}})
    ranges = {"a": (0.15 * size, 0.35 * size), "b": (0.6 * size, 0.9 * size), "v": (1e-3, 1)}
    return rb.Stokes(cell, fluid=0, viscosity="2 * v", parameters=ranges, shape=shape)


@pytest.fixture(scope="module")
def discs():
    problem = rb.library.disc("stokes")
    return problem, rb.train(problem)


def test_discs_match_the_table(discs):
    # Sangani and Acrivos (1982), as quoted in Basilisk's tests: the drag F / (μ U).
    drag = np.array([24.83, 102.90, 532.55])[:, None]
    tensor = discs[1].evaluate({"fraction": [0.1, 0.3, 0.5]}).tensor
    assert_allclose(diagonals(tensor) * drag, 1, rtol=1e-3)


def test_spheres_match_the_table():
    # Zick and Homsy (1982), as quoted in Basilisk's tests: the drag over that of a lone sphere.
    fraction, drag = np.array([0.125, 0.343]), np.array([4.292, 15.4])
    drag *= 6 * np.pi * np.cbrt(3 * fraction / (4 * np.pi))
    model = rb.train(rb.library.sphere("stokes"), tol=3e-3)
    assert_allclose(diagonals(model.evaluate({"fraction": fraction}).tensor).T * drag, 1, rtol=0.02)


def test_the_bracket_holds_at_every_size(discs):
    problem, model = discs
    mu = {"fraction": np.linspace(0.1, 0.6, 12)}
    full = full_tensors(problem, mu)
    assert model.converged
    assert not model.certified
    assert full[0, 0, 0] > 50 * full[-1, 0, 0]
    assert_allclose(diagonals(model.evaluate(mu).tensor), diagonals(full), rtol=1e-4)
    for size in range(model.size + 1):
        assert_bracket(model.evaluate(mu, size=size), full)


@pytest.mark.parametrize("boundary", ["periodic", "mirror"])
def test_no_result_depends_on_the_units(boundary):
    problem, small = post(boundary=boundary), post(1e-6, boundary)
    model = rb.train(small, tol=1e-3)
    mu = random_points(problem.parameters, 10)
    result = model.evaluate(mu | {"a": 1e-6 * mu["a"], "b": 1e-6 * mu["b"]})
    assert_bracket(result, 1e-12 * full_tensors(problem, mu))
    assert result.relative_bound.max() < 1e-3
    assert model.interpolation_error == 0


def test_discs_from_dilute_to_nearly_touching():
    problem = rb.library.disc("stokes", array="hexagonal", fraction=(0.02, 0.85), n=2)
    model, mu = rb.train(problem, tol=1e-3), {"fraction": np.linspace(0.02, 0.85, 9)}
    assert model.converged
    assert_bracket(model.evaluate(mu), full_tensors(problem, mu))


def test_a_slit_over_three_decades():
    cell, shape = rb.Cell.from_voxels([[0, 1], [0, 1]]), rb.Breakpoints({1: {0.5: "h"}})
    model = rb.train(rb.Stokes(cell, fluid=0, parameters={"h": (0.05, 0.9)}, shape=shape), tol=1e-6)
    h = np.geomspace(0.05, 0.9, 9)
    exact = h[:, None, None] ** 3 / 12 * np.diag([1, 0])
    assert_allclose(model.evaluate({"h": h}).tensor, exact, rtol=1e-6)
    assert_allclose(model.gradient({"h": h})["h"][:, 0, 0], h**2 / 4, rtol=1e-6)
    assert_allclose(model.volume_fractions({"h": h})[0], h, rtol=1e-12)


def test_a_model_is_saved_compiled_and_exported(discs, tmp_path):
    problem, model = discs
    mu = {"fraction": np.array([0.17, 0.44])}
    result, slope = model.evaluate(mu), model.gradient(mu)["fraction"]
    ends = [full_tensors(problem, {"fraction": mu["fraction"] + step}) for step in (-1e-5, 1e-5)]
    assert_allclose(diagonals(slope), diagonals(ends[1] - ends[0]) / 2e-5, rtol=1e-3)
    model.save(tmp_path / "discs.npz")
    for other in (rb.load(tmp_path / "discs.npz"), model.compiled()):
        assert_allclose(other.evaluate(mu).lower, result.lower, rtol=1e-9, atol=1e-13)
        assert_allclose(other.gradient(mu)["fraction"], slope, rtol=1e-7, atol=1e-11)
        velocities = [rb.localize(m, {"fraction": 0.2}, [1, 2]).velocity for m in (other, model)]
        assert_allclose(*velocities, rtol=0, atol=1e-12)

    model.export(tmp_path / "discs.c")
    subprocess.run(
        ["cc", "-shared", "-fPIC", "discs.c", "-o", "discs.so", "-lm"], cwd=tmp_path, check=True
    )
    ends = np.empty((2, 2, 2, 2))
    pointers = (ctypes.c_void_p(a.ctypes.data) for a in (mu["fraction"], *ends))
    assert ctypes.CDLL(tmp_path / "discs.so").discs_evaluate(ctypes.c_long(2), *pointers) == 0
    assert_allclose(ends, [result.tensor, result.lower], rtol=1e-9, atol=1e-13)


def test_the_pore_velocity_averages_to_darcys(discs, tmp_path):
    problem, model = discs
    mu, gradient = {"fraction": 0.45}, np.array([1.0, -2.0])
    fields, full = (rb.localize(source, mu, gradient) for source in (model, problem))
    mean = np.tensordot(full.weights, full.velocity, 2)
    assert_allclose(mean, -problem.solve(mu).tensor @ gradient, rtol=1e-9)
    assert_allclose(fields.velocity, full.velocity, rtol=0, atol=2e-3 * np.abs(full.velocity).max())
    fields.write(tmp_path / "cell.vtu")
    assert b'Name="velocity"' in (tmp_path / "cell.vtu").read_bytes()


@pytest.mark.parametrize("boundary", ["periodic", "mirror"])
def test_a_reconstruction_repeats_the_cell(boundary, tmp_path):
    model = rb.train(post(boundary=boundary), tol=1e-1)
    mu, turn = {"a": 0.2, "b": 0.8, "v": 0.3}, np.array([[0.8, -0.6], [0.6, 0.8]])
    mesh = dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [[-1, -1], [1, 1]], [2, 2])
    ends = [(lambda x: np.full(x.shape[1], True), lambda x: x[0] + 2 * x[1])]
    darcy = rb.MacroProblem(model, mesh, mu, dirichlet=ends, orientation=turn)
    darcy.solve()
    # The copy at y0 < 0 is a translate, or else a reflection.
    signs = np.array([-1 if boundary == "mirror" else 1, 1])
    cell = rb.localize(model, mu, signs * (turn.T @ [1, 2]))
    y = (signs * cell.points - [boundary == "periodic", 0]).reshape(-1, 2)
    fine = darcy.reconstruct(0.1 * y @ turn.T, epsilon=0.1)
    expected = (signs * cell.velocity).reshape(-1, 2) @ turn.T
    assert_allclose(fine.velocity, expected, rtol=0, atol=1e-9 * np.abs(expected).max())
    assert (fine.solid == cell.phases.repeat(cell.points.shape[1])).all()
    darcy.reconstruct(mesh, epsilon=0.13).write(tmp_path / "fine.vtu")
    assert b'Name="velocity"' in (tmp_path / "fine.vtu").read_bytes()
    turned = darcy.localize([0.1, 0.2])
    mean = np.tensordot(turned.weights, turned.velocity, 2)
    if boundary == "periodic":
        exact = -model.evaluate(mu).rotated(turn).tensor @ [1, 2]
        assert_allclose(mean, exact, rtol=0.05)


def test_a_checkpoint_of_another_flow_is_refused(tmp_path):
    rb.train(post(), tol=0.5, checkpoint=tmp_path / "run")
    with pytest.raises(rb.FileError, match="different problem"):
        rb.train(post(2.0), checkpoint=tmp_path / "run")


def test_ranks_give_the_same_tensors_and_share_checkpoints(tmp_path):
    tolerances = {3: 1e-1, 1: 1e-3}
    for ranks, tol in tolerances.items():
        run(ranks, Path(__file__).with_name("permeability_script.py"), tmp_path, tol)
    serial, parallel = (np.load(tmp_path / f"seen-{ranks}.npz") for ranks in (1, 3))
    for name, values in serial.items():
        assert_allclose(parallel[name], values, rtol=0, atol=1e-8 * np.abs(values).max())
    for name in ("periodic", "mirror"):
        first, second = (rb.load(tmp_path / f"{name}-{ranks}.npz") for ranks in tolerances)
        assert second.history[: len(first.history)] == first.history
        assert first.size < second.size
        for model in (first, second):
            assert_bracket(model.evaluate({"a": 0.3}), serial[name])
            velocity, full = rb.localize(model, {"a": 0.3}, [1, 2]).velocity, serial[f"{name} flow"]
            assert_allclose(velocity, full, rtol=0, atol=np.sqrt(model.tol) * np.abs(full).max())
