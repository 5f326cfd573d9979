"""Dirichlet and Neumann faces with no matrix, against dense solves and against the mesh."""

import functools
import itertools
from pathlib import Path

import numpy as np
import pytest
from helpers import assert_bracket, assert_ordered, full_tensors, random_points
from launcher import run

import rb_dolfinx as rb
from rb_dolfinx.fullorder.voxels import system
from rb_dolfinx.online.result import energies_of

pytestmark = [
    pytest.mark.usefixtures("matrix_free"),
    pytest.mark.filterwarnings("ignore::rb_dolfinx.Notice"),
]
MESH = {"petsc_options": {"pc_type": "cholesky"}}
UNIFORM, PHYSICS = ["dirichlet", "neumann"], [rb.Conduction, rb.Elasticity]
VOIGT = {2: [(0, 0), (1, 1), (0, 1)], 3: [(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)]}


def image(shape, cut=None):
    """Phases 1 and 2. Unless ``cut`` is None, there is the void 0, on the faces of those axes."""
    random = np.random.default_rng(0)
    labels, holes = random.integers(1, 3, shape), random.random(shape) < 0.12
    labels.flat[:2] = 1, 2
    for axis in range(len(shape)):
        np.moveaxis(holes, axis, 0)[[0, -1]] = False
    for axis in cut or ():
        np.moveaxis(holes, axis, 0)[0, 1:3, *[1] * (len(shape) - 2)] = True
    return labels if cut is None else np.where(holes, 0, labels)


def parametric(physics, boundary, labels, **options):
    sides = 3e-5 * np.array([1, 1.5, 0.8][: labels.ndim])
    cell = rb.Cell.from_voxels(labels, void=0, size=sides, boundary=boundary)
    materials = {1: "1e9 * k", 2: 2e9}
    if physics is rb.Elasticity:
        materials = {p: rb.Isotropic(E=E, nu=0.4 / p, alpha=1e-5 * p) for p, E in materials.items()}
    return physics(cell, materials, parameters={"k": (0.1, 10)}, **options)


def dense_tensor(labels, sides, matrices, boundary):
    """By trilinear elements. Neumann's is the inverse of the compliance under uniform tractions."""
    dim, order = labels.ndim, len(matrices[1])
    units = np.eye(dim)[:, None]
    if order > dim:
        units = np.zeros((order, dim, dim))
        for unit, (i, j) in zip(units, VOIGT[dim], strict=True):
            unit[i, j] = unit[j, i] = 1
    steps, strains = sides / labels.shape, []
    for point in itertools.product(0.5 + np.array([-1, 1]) / 12**0.5, repeat=dim):
        factors = [
            [np.array([-1, 1]) / steps[a] if a == axis else [1 - x, x] for a, x in enumerate(point)]
            for axis in range(dim)
        ]
        slopes = [functools.reduce(np.kron, own) for own in factors]
        strains.append(np.einsum("sci,in->snc", units, slopes).reshape(order, -1))

    nodes = np.indices(np.add(labels.shape, 1)).reshape(dim, -1).T
    numbers = np.arange(len(nodes) * units.shape[1]).reshape(*np.add(labels.shape, 1), -1)
    stiffness, tractions = np.zeros((numbers.size,) * 2), np.zeros((order, numbers.size))
    for voxel in np.ndindex(labels.shape):
        own = numbers[*(slice(k, k + 2) for k in voxel)].ravel()
        element = np.mean([b.T @ matrices[labels[voxel]] @ b for b in strains], axis=0)
        stiffness[np.ix_(own, own)] += element / labels.size
        tractions[:, own] += np.mean(strains, axis=0) / labels.size
    if boundary == "neumann":
        return np.linalg.inv(tractions @ np.linalg.pinv(stiffness, 1e-12, True) @ tractions.T)
    inner = (nodes % labels.shape).all(axis=1).repeat(units.shape[1])
    fields = np.einsum("sci,ni->ncs", units / units.sum(axis=(1, 2), keepdims=True), nodes * steps)
    fields = fields.reshape(-1, order)
    inverse = np.linalg.pinv(stiffness[np.ix_(inner, inner)], 1e-12, True)
    fields[inner] -= inverse @ (stiffness @ fields)[inner]
    return fields.T @ stiffness @ fields


@pytest.mark.parametrize("physics", PHYSICS)
@pytest.mark.parametrize("boundary", UNIFORM)
@pytest.mark.parametrize(
    ("shape", "cut", "contrast"), [((7, 9), (), 1), ((3, 2, 3), None, 1e4), ((1, 2, 9), None, 5)]
)
def test_it_gives_the_tensor_of_a_dense_solve(physics, boundary, shape, cut, contrast):
    dim, labels = len(shape), image(shape, cut)
    order, sides = dim if physics is rb.Conduction else 3 * dim - 3, np.array([1, 2.5, 0.7][:dim])
    roots = np.random.default_rng(1).standard_normal((3, order, order))
    matrices = (roots @ roots.swapaxes(1, 2) + np.eye(order)) * np.reshape(
        [0, 1, contrast], (3, 1, 1)
    )
    cell = rb.Cell.from_voxels(labels, size=1e-6 * sides, void=0, boundary=boundary)
    found = physics(cell, {p: 1e9 * matrices[p] for p in (1, 2)}).solve().tensor / 1e9
    expected = dense_tensor(labels, sides, matrices, boundary)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9 * expected.max())


@pytest.mark.parametrize("boundary", UNIFORM)
@pytest.mark.parametrize(
    ("shape", "cut", "options"),
    [
        ((5, 6, 4), (1,), {}),
        ((5, 6, 4), (0, 1, 2), {}),
        ((8, 7), (0,), {}),
        ((8, 7), (0,), {"plane": "generalized"}),
        ((8, 7), None, {"shape": rb.Stretch([[1, 0.3], [0, 2]])}),
    ],
)
def test_cut_faces_and_thermal_loads_give_the_energies_of_the_mesh(boundary, shape, cut, options):
    problem = parametric(rb.Elasticity, boundary, image(shape, cut), **options)
    found, expected = (energies_of(problem.solve({"k": 5}, **o)).upper for o in ({}, MESH))
    units = np.r_[np.ones(len(found) - 1), 1e-5]
    scale = 1e9 * np.outer(units, units)
    np.testing.assert_allclose(found / scale, expected / scale, rtol=0, atol=1e-10)


def test_a_load_that_no_face_carries_has_no_stress_at_all():
    problem = parametric(rb.Elasticity, "neumann", image((5, 6, 4), (1,)))
    tensor = problem.solve({"k": 5}, tol=0.1).tensor
    assert not tensor[[1, 3, 5]].any() and (tensor.diagonal()[[0, 2, 4]] > 1e8).all()
    stress = rb.localize(problem, {"k": 5}, [0, 1, 0, 1, 0, 1]).stress
    np.testing.assert_allclose(stress, 0, rtol=0, atol=1e-12 * 1e9)


@pytest.mark.parametrize("physics", PHYSICS)
def test_the_two_enclose_the_periodic_tensor(physics):
    tensors = []
    for boundary in ("neumann", "periodic", "dirichlet"):
        cell = rb.Cell.from_voxels(image((5, 7, 3)), boundary=boundary)
        solids = {1: rb.Isotropic(E=1, nu=0.3), 2: rb.Isotropic(E=1e4, nu=0.2)}
        problem = physics(cell, solids if physics is rb.Elasticity else {1: 1, 2: 1e4})
        tensors.append(problem.solve(tol=1e-6).tensor)
    assert np.linalg.eigvalsh(np.diff(tensors, axis=0)).min() > 1


@pytest.mark.parametrize("boundary", UNIFORM)
@pytest.mark.parametrize(("shape", "nu"), [((5, 6, 4), 0.49), ((60, 3), -0.8)])
def test_tol_holds_where_the_preconditioner_is_poor(boundary, shape, nu):
    """It knows neither of a slender box's bending, nor of a solid that keeps its volume."""
    cell = rb.Cell.from_voxels(image(shape), boundary=boundary)
    problem = rb.Elasticity(cell, {p: rb.Isotropic(E=p**4, nu=nu) for p in (1, 2)})
    exact = problem.solve(**MESH).tensor.diagonal()
    for tol in (1e-2, 1e-5):
        error = problem.solve(tol=tol).tensor.diagonal() / exact - 1
        assert -1e-11 <= error.min() <= error.max() <= tol


@pytest.mark.parametrize("boundary", UNIFORM)
@pytest.mark.parametrize(
    ("physics", "shape", "cut", "tol"),
    [
        (rb.Conduction, (4, 5, 3), (1,), 1e-7),
        (rb.Elasticity, (4, 3, 3), None, 1e-2),
        (rb.Elasticity, (8, 7), (0,), 1e-5),
    ],
)
def test_a_trained_bracket_holds_at_every_size(physics, boundary, shape, cut, tol):
    problem = parametric(physics, boundary, image(shape, cut))
    model, mu = rb.train(problem, tol=tol, samples=50), random_points(problem.parameters, 3)
    assert model.converged and model.certified and model.certificate == "flux"
    exact = full_tensors(problem, mu)
    for size in range(model.size + 1):
        assert_bracket(model.evaluate(mu, size=size), exact)


@pytest.mark.parametrize("boundary", UNIFORM)
def test_checkpoints_fields_and_correctors(tmp_path, boundary):
    problem, mu = parametric(rb.Elasticity, boundary, image((7, 6))), {"k": 3.0}
    meshed = parametric(rb.Elasticity, boundary, image((7, 6)), **MESH)
    for ours, theirs in zip(problem.solve(mu).correctors, meshed.solve(mu).correctors, strict=True):
        scale = np.abs(theirs.x.array).max()
        np.testing.assert_allclose(ours.x.array, theirs.x.array, rtol=0, atol=1e-6 * scale)

    coarse = rb.train(problem, tol=1e-2, checkpoint=tmp_path / "journal")
    model = rb.train(problem, tol=1e-7, checkpoint=tmp_path / "journal")
    assert model.converged and model.history[: len(coarse.history)] == coarse.history
    other = parametric(rb.Elasticity, UNIFORM[boundary == "dirichlet"], image((7, 6)))
    with pytest.raises(rb.FileError, match="different problem"):
        rb.train(other, checkpoint=tmp_path / "journal")
    model.save(tmp_path / "model.npz")
    reduced, full = (
        rb.localize(source, mu, [1e-3, 0, 2e-3], temperature=50).stress
        for source in (rb.load(tmp_path / "model.npz"), meshed)
    )
    np.testing.assert_allclose(reduced, full, rtol=0, atol=1e-3 * np.abs(full).max())


def test_an_exact_elastic_solve_is_not_sent_to_options_that_it_refuses(monkeypatch):
    monkeypatch.setattr(system, "_MAX_ITERATIONS", 1)
    problem = parametric(rb.Elasticity, "dirichlet", image((7, 6)))
    with pytest.raises(rb.SolverError, match='do without certificate="exact" and solve on the'):
        problem.solve({"k": 5}, certificate="exact")


def test_two_ranks_give_the_same_brackets_and_fields(tmp_path):
    """The script compares them with each rank's own, and resumes that one's checkpoints."""
    run(2, Path(__file__).with_name("voxel_boundaries_script.py"), tmp_path)
    models = [rb.load(file) for file in sorted(tmp_path.glob("*.npz"))]
    lower, upper = (model.evaluate({"k": 2.0}).tensor for model in models[::-1])
    assert_ordered(lower, upper)
