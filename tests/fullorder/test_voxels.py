"""The matrix-free discretization, against the assembled one and against closed forms."""

import itertools

import numpy as np
import pytest
from helpers import assert_bracket, centred_box, full_tensors, random_points

import rb_dolfinx as rb
from rb_dolfinx.fullorder.problem import fields_of
from rb_dolfinx.runtime import memory

pytestmark = [
    pytest.mark.usefixtures("matrix_free"),
    pytest.mark.filterwarnings("ignore::rb_dolfinx.Notice"),
]
MESH = {"petsc_options": {"pc_type": "cholesky"}}
VOIGT = {2: [(0, 0), (1, 1), (0, 1)], 3: [(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)]}


def definite(size, seed):
    root = np.random.default_rng(seed).standard_normal((size, size))
    return root @ root.T + np.eye(size)


def image(shape, phases=3, seed=0):
    return np.random.default_rng(seed).integers(phases, size=shape)


def materials(physics, dim, phases, *, turned, unit=1.0):
    if physics is rb.Conduction:
        return {p: unit * (definite(dim, p) if turned else 1 + 3 * p) for p in phases}
    if turned:
        size = len(VOIGT[dim])
        return {
            p: rb.Anisotropic(unit * definite(size, p), alpha=1e-5 * np.arange(p, p + size))
            for p in phases
        }
    return {p: rb.Isotropic(E=unit * (1 + 3 * p), nu=0.1 * (p % 5), alpha=1e-5 * p) for p in phases}


@pytest.mark.parametrize("physics", [rb.Conduction, rb.Elasticity])
@pytest.mark.parametrize("shape", [(7, 11), (5, 3, 11), (1, 2, 16), (3, 1, 1)])
@pytest.mark.parametrize(("turned", "void"), [(False, None), (True, 0)])
def test_it_gives_the_tensor_of_the_mesh(physics, shape, turned, void):
    labels = np.minimum(image(shape, 6), 2)
    labels.flat[:3] = 0, 1, 2
    size = 1e-6 * np.array([1.0, 2.5, 0.7][: len(shape)])
    cell = rb.Cell.from_voxels(labels, size=size, void=void)
    problem = physics(
        cell, materials(physics, len(shape), cell.volume_fractions, turned=turned, unit=1e9)
    )
    result, expected = problem.solve(), problem.solve(**MESH)
    np.testing.assert_allclose(result.tensor, expected.tensor, rtol=0, atol=1e-11 * 1e9)
    if physics is rb.Elasticity:
        np.testing.assert_allclose(
            result.thermal_stress, expected.thermal_stress, rtol=0, atol=1e-11 * 1e5
        )


@pytest.mark.parametrize("physics", [rb.Conduction, rb.Elasticity])
def test_hundreds_of_anisotropic_grains(physics):
    cell = rb.Cell.from_voxels(
        np.random.default_rng(0)
        .permutation(300)
        .reshape(6, 5, 10)
        .repeat(2, 0)
        .repeat(2, 1)
        .repeat(2, 2)
    )
    problem = physics(cell, materials(physics, 3, range(300), turned=True))
    np.testing.assert_allclose(
        problem.solve().tensor, problem.solve(**MESH).tensor, rtol=0, atol=1e-11
    )


def reflected(labels, given, physics):
    """The periodic cell of a mirrored one. Each copy has phases of its own, reflected."""
    dim, count = labels.ndim, labels.max() + 1
    whole, result = np.empty(2 * np.array(labels.shape), int), {}
    for copy, flips in enumerate(itertools.product((1, -1), repeat=dim)):
        part = labels[*(slice(None, None, flip) for flip in flips)]
        spans = [
            slice(n) if flip > 0 else slice(n, None)
            for n, flip in zip(labels.shape, flips, strict=True)
        ]
        whole[*spans] = np.where(np.isin(part, [*given]), part + count * copy, -1)
        signs = np.array(
            flips if physics is rb.Conduction else [flips[i] * flips[j] for i, j in VOIGT[dim]]
        )
        for phase, material in given.items():
            result[phase + count * copy] = (
                material * np.outer(signs, signs)
                if physics is rb.Conduction
                else rb.Anisotropic(
                    material.stiffness * np.outer(signs, signs), alpha=material.alpha * signs
                )
            )
    return rb.Cell.from_voxels(whole, void=-1), result


@pytest.mark.parametrize("physics", [rb.Conduction, rb.Elasticity])
@pytest.mark.parametrize("shape", [(5, 7), (4, 3, 5), (1, 3, 2)])
def test_mirror_is_the_periodic_solve_of_the_reflected_cell(physics, shape):
    labels = np.minimum(image(shape, 5), 2)
    labels.flat[:3] = 0, 1, 2
    given = materials(physics, len(shape), [1, 2], turned=True)
    result = physics(rb.Cell.from_voxels(labels, void=0, boundary="mirror"), given).solve()
    expected = physics(*reflected(labels, given, physics)).solve(**MESH)
    np.testing.assert_allclose(result.tensor, expected.tensor, rtol=0, atol=1e-11)
    if physics is rb.Elasticity:
        np.testing.assert_allclose(
            result.thermal_stress, expected.thermal_stress, rtol=0, atol=1e-15
        )


@pytest.mark.parametrize("shape", [(21, 18, 35), (70, 37)])
def test_mirrored_correctors_vanish_exactly_on_their_faces(shape):
    """Rows this long share their FFTs. The least slip at a face would undercut the true tensor."""
    cell = rb.Cell.from_voxels(image(shape), boundary="mirror")
    problem = rb.Conduction(cell, {0: 1, 1: 2, 2: 5})
    solution = problem.solve()
    for axis, corrector in enumerate(fields_of(solution).basis):
        nodal = np.moveaxis(corrector.reshape(np.add(shape, 1)), axis, 0)
        assert nodal[1].any() and not nodal[[0, -1]].any()
    expected = problem.solve(petsc_options={"pc_type": "gamg"}).tensor
    np.testing.assert_allclose(solution.tensor, expected, rtol=1e-12)


def test_the_cube_has_the_tensor_that_dolfinx_gave():
    problem = rb.Conduction(rb.Cell.from_voxels(centred_box(32, 3)), {0: 1, 1: 0.01})
    np.testing.assert_allclose(
        problem.solve().tensor, 0.814856241155 * np.eye(3), rtol=0, atol=1e-12
    )


@pytest.mark.parametrize("contrast", [10, 1e4, 1e9, 1e-9, None])
@pytest.mark.parametrize("tol", [1e-2, 1e-6])
def test_tol_limits_the_error_of_the_tensor(contrast, tol):
    cell = rb.Cell.from_voxels(image((10, 9, 8), 4) == 0, void=None if contrast else 1)
    solids = {0: rb.Isotropic(E=1, nu=0.3), 1: rb.Isotropic(E=contrast or 1, nu=0.2)}
    problem = (
        rb.Conduction(cell, {0: 1, 1: contrast})
        if contrast
        else rb.Elasticity(cell, {0: solids[0]})
    )
    exact = problem.solve(**MESH).tensor.diagonal()
    error = problem.solve(tol=tol).tensor.diagonal() / exact - 1
    assert -1e-7 * tol <= error.min() <= error.max() <= tol
    if contrast in (10, None):  # it stops early, where the bound of the error is sharp
        assert error.max() > 1e-5 * tol


def test_rods_in_a_void_carry_nothing_across_and_have_no_tortuosity_along():
    labels = np.broadcast_to(np.pad(np.ones((3, 4), int), 3)[..., None], (9, 10, 5))
    result = rb.Conduction(rb.Cell.from_voxels(labels, void=0), {1: 2.0}).solve(tol=1e-2)
    np.testing.assert_allclose(result.tensor, np.diag([0, 0, 2 * 12 / 90]), rtol=0, atol=1e-13)
    np.testing.assert_allclose(result.tortuosity(), [np.inf, np.inf, 1], rtol=1e-12)


def porous(physics, boundary, shape=(6, 5, 7)):
    cell = rb.Cell.from_voxels(np.minimum(image(shape, 4), 2), void=0, size=3e-5, boundary=boundary)
    if physics is rb.Conduction:
        return physics(
            cell, {1: "1e9 * k", 2: 1e9 * definite(len(shape), 0)}, parameters={"k": (0.1, 10)}
        )
    solids = {
        1: rb.Isotropic(E="1e9 * k", nu=0.3, alpha="1e-5 / k"),
        2: rb.Isotropic(E=2e9, nu=0.2, alpha=1e-6),
    }
    return physics(cell, solids, parameters={"k": (0.1, 10)})


@pytest.mark.parametrize("physics", [rb.Conduction, rb.Elasticity])
@pytest.mark.parametrize("boundary", ["periodic", "mirror"])
@pytest.mark.parametrize("tol", [1e-3, 1e-7])
def test_a_trained_bracket_holds_at_every_size(physics, boundary, tol):
    problem = porous(physics, boundary, (6, 5, 7) if tol > 1e-4 else (9, 8))
    model, mu = rb.train(problem, tol=tol), random_points(problem.parameters, 4)
    assert model.converged and model.certified and model.certificate == "flux"
    exact = full_tensors(problem, mu)
    for size in range(model.size + 1):
        assert_bracket(model.evaluate(mu, size=size), exact)
    if physics is rb.Elasticity:
        result, stress = model.evaluate({"k": 0.3}), problem.solve({"k": 0.3}).thermal_stress
        assert (np.abs(result.thermal_stress - stress) <= result.thermal_stress_bound).all()


def test_a_laminate_trains_to_its_means_and_stops():
    cell = rb.Cell.from_voxels(np.broadcast_to([0, 0, 1, 2], (3, 5, 4)), void=2)
    model = rb.train(rb.Conduction(cell, {0: 1, 1: "k"}, parameters={"k": (0.1, 10)}), tol=1e-6)
    assert model.converged and model.size <= 2
    result = model.evaluate({"k": 6.0})
    assert_bracket(result, np.diag([2.0, 2.0, 0.0]))
    np.testing.assert_allclose(result.tortuosity()[:2], 1, rtol=1e-6)


@pytest.mark.parametrize("boundary", ["periodic", "mirror"])
def test_checkpoints_files_and_fields(tmp_path, boundary):
    problem, mu, strain = porous(rb.Elasticity, boundary, (7, 6)), {"k": 3.0}, [1e-3, 0, 2e-3]
    coarse = rb.train(problem, tol=1e-2, checkpoint=tmp_path / "journal")
    model = rb.train(problem, tol=1e-7, checkpoint=tmp_path / "journal")
    assert model.converged and model.history[: len(coarse.history)] == coarse.history
    with pytest.raises(rb.FileError, match="different problem"):
        rb.train(porous(rb.Elasticity, boundary, (6, 7)), checkpoint=tmp_path / "journal")

    model.save(tmp_path / "whole.npz")
    model.save(tmp_path / "bare.npz", fields=False)
    whole, bare = (rb.load(tmp_path / name) for name in ("whole.npz", "bare.npz"))
    np.testing.assert_array_equal(bare.evaluate(mu).lower, model.evaluate(mu).lower)
    with pytest.raises(rb.InputError, match="fields=False"):
        rb.localize(bare, mu, strain)
    reduced, full = (rb.localize(source, mu, strain, temperature=50) for source in (whole, problem))
    np.testing.assert_allclose(
        reduced.stress, full.stress, rtol=0, atol=1e-3 * np.abs(full.stress).max()
    )


def test_fields_and_correctors_are_those_of_the_mesh():
    cell = rb.Cell.from_voxels(image((5, 4, 3)), size=[1, 2, 3])
    given = materials(rb.Elasticity, 3, range(3), turned=True)
    own, meshed = rb.Elasticity(cell, given), rb.Elasticity(cell, given, **MESH)
    for ours, theirs in zip(own.solve().correctors, meshed.solve().correctors, strict=True):
        scale = np.abs(theirs.x.array).max()
        np.testing.assert_allclose(ours.x.array, theirs.x.array, rtol=0, atol=1e-6 * scale)
    ours, theirs = (rb.localize(p, None, np.arange(6.0), temperature=1e4) for p in (own, meshed))
    np.testing.assert_allclose(ours.points, theirs.points, rtol=0, atol=1e-14)
    np.testing.assert_allclose(
        ours.stress, theirs.stress, rtol=0, atol=1e-6 * np.abs(theirs.stress).max()
    )


def test_a_job_that_cannot_fit_is_refused_before_it_starts(monkeypatch):
    cell = rb.Cell.from_voxels(np.broadcast_to(0, (100, 100, 100)))
    problem = rb.Elasticity(cell, {0: rb.Isotropic(E="E", nu=0.3)}, parameters={"E": (1, 2)})
    monkeypatch.setattr(memory, "machine_memory", lambda: 2e8)
    with pytest.raises(rb.SolverError, match=r"A full solve needs an estimated 0\.3 GB"):
        problem.solve({"E": 1})
    monkeypatch.setattr(memory, "machine_memory", lambda: 1e9)
    with pytest.raises(rb.SolverError, match=r"Training needs an estimated 1\.3 GB"):
        rb.train(problem)


def test_tortuosity_belongs_to_the_points_as_they_were_when_evaluated():
    cell = rb.Cell.from_voxels(np.repeat([[1, 2]], 2, axis=0))
    model = rb.train(rb.Conduction(cell, {1: 1.0, 2: "k"}, parameters={"k": (1, 9)}))
    k = np.array([1.0, 9.0])
    result = model.evaluate({"k": k})
    k[:] = 5
    np.testing.assert_allclose(result.tortuosity().max(axis=-1), [1, 5 / 1.8], rtol=1e-10)


@pytest.mark.parametrize("boundary", ["periodic", "mirror"])
def test_a_model_whose_loads_need_no_corrector_is_saved(boundary, tmp_path):
    cell = rb.Cell.from_voxels(np.zeros((4, 3, 5), int), boundary=boundary)
    rb.train(rb.Conduction(cell, {0: "k"}, parameters={"k": (1, 9)})).save(tmp_path / "model.npz")
    found = rb.load(tmp_path / "model.npz").evaluate({"k": 2.0})
    np.testing.assert_allclose(found.tensor, 2 * np.eye(3), rtol=1e-10, atol=0)


@pytest.mark.filterwarnings("ignore::rb_dolfinx.ToleranceWarning")
def test_a_blocked_direction_does_not_stop_the_training_of_the_others():
    labels = np.zeros((20, 20, 20), int)
    labels[1:19, 1:19, 1:15] = 1 + image((18, 18, 14), phases=2)
    labels[:, 9, 9] = 1
    cell = rb.Cell.from_voxels(labels, void=0)
    model = rb.train(rb.Conduction(cell, {1: 1.0, 2: "k"}, parameters={"k": (1, 100)}), tol=1e-4)
    found = model.evaluate({"k": np.geomspace(1, 100, 20)})
    assert (found.bound[:, 0, 0] <= 1e-4 * found.tensor[:, 0, 0]).all()


@pytest.mark.parametrize(("height", "across"), [(0.01, 1.0), (1.0, 1e4)])
def test_tol_holds_around_holes_in_flat_voxels_and_anisotropic_phases(height, across):
    labels = (np.random.default_rng(1).random((12, 11, 12)) < 0.3) * 1
    cell = rb.Cell.from_voxels(labels, size=[12, 11, 12 * height], void=0)
    problem = rb.Conduction(cell, {1: np.diag([1, 1, across])})
    expected = problem.solve(**MESH).tensor.diagonal()
    for tol in (1e-2, 1e-4):
        np.testing.assert_allclose(problem.solve(tol=tol).tensor.diagonal(), expected, rtol=tol)
