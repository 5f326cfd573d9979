"""Reduced models of oversampled cells."""

import ctypes
import json
import subprocess
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from helpers import full_tensors, random_points
from launcher import run
from numpy.testing import assert_allclose

import rb_dolfinx as rb
from rb_dolfinx.fullorder.oversampling import averaged_over

POLYNOMIAL = "(1 + 4 * x0 * x0) * (1 + x1)"
SKEWED = [[POLYNOMIAL, "0.5 + 0.3 * x1"], ["-0.2 * x0", "3 + x0 * x1"]]
AT = {"x0": 0.3, "x1": 0.4}


def window(medium=POLYNOMIAL, **options):
    return rb.library.window(medium, **{"h": 0.5, "n": 3, "oversampling": 2} | options)


def inclusions(boundary, shape=(6, 6), unit=1.0):
    """Two materials at a high contrast, in an inner part that is no box."""
    random = np.random.default_rng(3)
    outer = np.indices(shape).sum(axis=0) > sum(shape) // 2 - 1
    cell = rb.Cell.from_voxels(random.integers(2, size=shape) + 2 * outer, boundary=boundary)
    materials = {0: unit, 1: "k", 2: unit, 3: "k"}
    ranges = {"k": (1e-2 * unit, 1e2 * unit)}
    return averaged_over(rb.Conduction(cell, materials, parameters=ranges), [0, 1])


def waves(**options):
    return window("2 + 1.5 * sin(5 * x0 + x1)", box=[(0, 0.4), (0, 0.2)], **options)


# The problem, the certificate that is asked for, and whether the bound is proven.
CASES = {
    "flux, mirror": (lambda: inclusions("mirror"), "flux", True),
    "flux, tiny units": (lambda: inclusions("neumann", unit=1e-30), "flux", True),
    "flux, 3D": (lambda: inclusions("periodic", (3, 3, 3)), "flux", True),
    "residual, degree 2": (lambda: window(boundary="dirichlet", degree=2), "residual", True),
    "not symmetric": (lambda: window(SKEWED, boundary="mirror", oversampling=1.5), "auto", True),
    "interpolated": (lambda: waves(boundary="dirichlet"), "flux", False),
    "estimated": (lambda: waves(boundary="neumann"), "residual", False),
}


@pytest.fixture(scope="module", params=CASES)
def case(request):
    make, certificate, proven = CASES[request.param]
    problem = make()
    return problem, rb.train(problem, tol=1e-4, certificate=certificate, samples=100), proven


@pytest.fixture(scope="module")
def model():
    return rb.train(window(boundary="dirichlet"), tol=1e-6, samples=100)


def test_the_bound_holds_at_every_size_and_meets_the_tolerance(case):
    problem, model, proven = case
    mu = random_points(model.parameters, 5)
    truth, result = full_tensors(problem, mu), model.evaluate(mu)
    assert model.converged and model.certified == result.certified == proven
    assert result.relative_bound.max() <= 1e-4
    for size in range(model.size + 1) if proven else (model.size // 2, model.size):
        result = model.evaluate(mu, size=size)
        assert (np.abs(result.tensor - truth) <= result.bound).all()
    assert_allclose(model.evaluate(mu, bounds=False).tensor, result.tensor, rtol=1e-9)
    with pytest.raises(rb.CertificateError, match="Oversampling"):
        _ = result.lower


def test_the_gradient_is_that_of_the_tensor(case):
    model = case[1]
    name, (low, high) = next(iter(model.parameters.items()))
    mu, step = {n: (2 * a + b) / 3 for n, (a, b) in model.parameters.items()}, 1e-5 * (high - low)
    ends = model.evaluate(mu | {name: mu[name] + np.array([-step, step])}).tensor
    slope = (ends[1] - ends[0]) / (2 * step)
    assert_allclose(model.gradient(mu)[name], slope, rtol=0, atol=1e-6 * np.abs(slope).max())


def test_compiled_and_loaded_models_agree(case, tmp_path):
    model = case[1]
    model.save(tmp_path / "model.npz")
    mu, loaded = random_points(model.parameters, 11), rb.load(tmp_path / "model.npz").compiled()
    assert loaded.certified == model.certified
    for point, size in ((mu, None), (mu, 0), ({n: float(v[0]) for n, v in mu.items()}, None)):
        ours, theirs = (m.evaluate(point, size=size) for m in (loaded, model))
        assert_allclose(ours.tensor, theirs.tensor, rtol=0, atol=1e-11 * theirs.tensor.max())
        assert_allclose(ours.bound, theirs.bound, rtol=1e-3)
    for name, slope in model.gradient(mu).items():
        assert_allclose(loaded.gradient(mu)[name], slope, rtol=0, atol=1e-9 * np.abs(slope).max())


def test_local_fields_have_the_inner_means(case):
    problem, model, _ = case
    mu = {name: (low + high) / 3 for name, (low, high) in model.parameters.items()}
    loads = np.eye(problem.cell.dim)
    fields, tensor = rb.localize(model, mu, loads), model.evaluate(mu).tensor
    strain, stress = (
        np.einsum("lep,lepi->il", fields.weights, a) for a in (fields.strain, fields.stress)
    )
    assert_allclose(strain, loads, rtol=0, atol=1e-9)
    assert_allclose(stress, tensor, rtol=0, atol=1e-5 * tensor.max())
    assert_allclose(sum(model.volume_fractions(mu).values()), 1, rtol=1e-12)


def test_oversampling_by_two_cuts_the_error_tenfold():
    options = {"h": 1, "box": [(0, 0.01), (0, 0.01)], "n": 24, "degree": 2, "boundary": "dirichlet"}
    medium, mu = "1 / (2 + 1.8 * cos(8 * pi * x0 + 1))", {"x0": 0.0, "x1": 0.0}
    with pytest.warns(rb.Notice, match="x1"):
        plain, wide = (rb.library.window(medium, oversampling=k, **options) for k in (1, 2))
    error = plain.solve(mu).tensor[0, 0] - 0.5
    assert 0.03 < error < 0.045
    for result in (wide.solve(mu), rb.train(wide, tol=1e-3, samples=mu).evaluate(mu)):
        assert abs(result.tensor[0, 0] - 0.5) < error / 10


def test_too_small_a_basis_has_an_infinite_bound():
    with pytest.warns(rb.ToleranceWarning, match="max_size"):
        model = rb.train(inclusions("periodic", (3, 3, 3)), max_size=1, samples=10)
    result = model.evaluate({"k": 100})
    assert np.isinf(result.bound).all() and np.isinf(result.rotated(0.3).bound).all()
    mesh = dolfinx.mesh.create_unit_cube(MPI.COMM_WORLD, 1, 1, 1)
    macro = rb.MacroProblem(
        model, mesh, {"k": 100}, dirichlet=[(lambda x: x[0] < 0.1, 0)], source=1
    )
    macro.solve()
    assert macro.error_bound == np.inf


def test_the_macro_bound_holds(model):
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 3, 3)
    mu, fixed = {"x0": lambda x: x[0], "x1": lambda x: x[1]}, [(lambda x: x[0] < 0.1, 0)]
    rough = rb.train(window(boundary="dirichlet"), tol=3e-2, samples=20)
    coarse, fine = (rb.MacroProblem(m, mesh, mu, dirichlet=fixed, source=1) for m in (rough, model))
    error = fine.solve().copy()
    error.x.array[:] -= coarse.solve().x.array
    form = dolfinx.fem.form(ufl.inner(ufl.grad(error), ufl.grad(error)) * ufl.dx)
    norm = np.sqrt(dolfinx.fem.assemble_scalar(form))  # the conductivity is above 1
    assert 0 < norm < coarse.error_bound < 0.2 * coarse.energy_norm


def test_reconstruction_repeats_the_inner_window(model):
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 1, 1)
    u = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", 1)))
    u.interpolate(lambda x: x[0] - 2 * x[1])
    fields = rb.localize(window(boundary="dirichlet"), AT, [1, -2])
    points = 0.25 * (fields.points.reshape(-1, 2) + np.array([1, 2]))
    fine = rb.reconstruct(model, u, AT, points, epsilon=0.25)
    assert_allclose(fine.gradient, fields.strain.reshape(-1, 2), rtol=0, atol=3e-3)
    assert abs(fields.weights.ravel() @ (fine.value - points @ [1, -2])) < 1e-12


def test_the_exported_model_agrees(model, tmp_path):
    model.export(tmp_path / "cell.c")
    flags = ["-std=c99", "-Wall", "-Werror", "-shared", "-fPIC"]
    subprocess.run(["cc", *flags, "cell.c", "-o", "cell.so", "-lm"], cwd=tmp_path, check=True)
    cell, mu = ctypes.CDLL(tmp_path / "cell.so"), np.array([0.3, 0.4])
    tensor, bound, slopes = np.empty((2, 2)), np.empty((2, 2)), np.empty((2, 2, 2))
    one, result = ctypes.c_long(1), model.evaluate(AT)
    assert cell.cell_evaluate(one, mu.ctypes, tensor.ctypes, bound.ctypes) == 1  # no lower end
    assert cell.cell_bound(one, mu.ctypes, tensor.ctypes, bound.ctypes) == 0
    assert cell.cell_gradient(one, mu.ctypes, slopes.ctypes) == 0
    assert_allclose([tensor, *slopes], [result.tensor, *model.gradient(AT).values()], rtol=1e-9)
    assert_allclose(bound, result.bound, rtol=1e-5)


def test_a_checkpoint_resumes_on_other_ranks(tmp_path):
    problem, checkpoint = window(boundary="mirror", n=2), tmp_path / "checkpoint"
    first = rb.train(problem, tol=1e-2, checkpoint=checkpoint, samples=10)
    run(2, Path(__file__).with_name("oversampling_script.py"), tmp_path)
    model, solution = rb.load(tmp_path / "model.npz"), problem.solve(AT)
    assert model.history[: len(first.history)] == first.history and model.size > first.size
    result = model.evaluate(AT)
    assert (np.abs(result.tensor - solution.tensor) <= result.bound).all() and model.converged
    expected = np.r_[solution.tensor.ravel(), np.sum(solution.correctors[0].x.array ** 2)]
    assert_allclose(np.load(tmp_path / "solution.npy"), expected, rtol=1e-9, atol=1e-12)
    reduced, full = (rb.localize(source, AT, [1, 2]).strain for source in (model, problem))
    assert_allclose(reduced, full, rtol=0, atol=2e-2)


def test_a_checkpoint_knows_the_inner_part(tmp_path):
    cell, checkpoint = rb.Cell.from_voxels([[0, 1], [1, 2]]), tmp_path / "checkpoint"
    whole = rb.Conduction(cell, {0: 1, 1: "k", 2: 3}, parameters={"k": (1, 2)})
    rb.train(averaged_over(whole, [0, 1]), checkpoint=checkpoint, samples=5)
    for other in (whole, averaged_over(whole, [1, 2])):
        with pytest.raises(rb.FileError, match="different problem"):
            rb.train(other, checkpoint=checkpoint)


def test_the_exact_certificate_is_refused():
    with pytest.raises(rb.CertificateError, match="oversampling"):
        rb.train(inclusions("periodic"), certificate="exact")


def test_only_what_older_releases_would_misread_has_a_new_version(tmp_path):
    versions = []
    for boundary, factor in (("periodic", 1), ("neumann", 1), ("periodic", 2)):
        problem = window(boundary=boundary, oversampling=factor)
        rb.train(problem, samples=AT).save(tmp_path / "model.npz")
        header = json.loads(np.load(tmp_path / "model.npz")["header"].item())
        assert header["version"] == 3 or "volume" not in header["cell"]
        versions.append(header["version"])
    assert versions == [2, 3, 3]
