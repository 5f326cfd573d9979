"""The 3D stiffness from a 2D section."""

import warnings

import numpy as np
import pytest
from helpers import assert_bracket, full_tensors, random_points
from physics.reference import hooke

import rb_dolfinx as rb
from rb_dolfinx.fullorder import choice
from rb_dolfinx.fullorder.problem import discretizations_of

LABELS = np.zeros((4, 6), int)
LABELS[1:3, 1:3] = LABELS[2, 3] = 1
LABELS[0, 4] = 2
RANGES = {"E": (2.0, 20.0)}
PLANES = rb.Breakpoints({0: {0.25: "a"}})
CARBON = {"ET": 15.0, "GLT": 14.0, "nuLT": 0.2, "nuTT": 0.3, "alpha": (-0.1, 1.2)}


def solids(turned=True):
    """A matrix, and a phase that couples every strain with every other unless it is aligned."""
    random = np.random.default_rng(0)
    root = random.normal(size=(6, 6))
    crystal = rb.Anisotropic((root @ root.T + np.eye(6)).tolist(), alpha=random.normal(size=6))
    fibre = rb.TransverselyIsotropic(EL=230.0, **CARBON)
    return {0: rb.Isotropic(E="E", nu=0.3, alpha=2.0), 1: crystal if turned else fibre}


def section(labels=LABELS, boundary="periodic", turned=True, **options):
    cell = rb.Cell.from_voxels(labels, size=(1, 1.5), void=2, boundary=boundary)
    options = {"parameters": RANGES} | options
    return rb.Elasticity(cell, solids(turned), plane="generalized", **options)


def extruded(boundary="periodic", turned=True, **options):
    labels = np.repeat(LABELS[..., None], 2, axis=2)
    cell = rb.Cell.from_voxels(labels, size=(1, 1.5, 0.4), void=2, boundary=boundary)
    return rb.Elasticity(cell, solids(turned), **{"parameters": RANGES} | options)


def assert_same(found, expected, accuracy=1e-10):
    for name in ("tensor", "thermal_stress"):
        ours, theirs = getattr(found, name), getattr(expected, name)
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=accuracy * abs(theirs).max())


@pytest.fixture(scope="module")
def model():
    return rb.train(section(), tol=1e-8)


@pytest.mark.parametrize("boundary", ["periodic", "mirror"])
@pytest.mark.parametrize("shaped", [False, True])
def test_a_section_equals_the_extruded_cell(boundary, shaped):
    """The mirror of the 3D cell reflects y2 as well, which only aligned phases do not notice."""
    options = {"boundary": boundary, "turned": boundary == "periodic"}
    mu = {"E": 7.0, "a": 0.35} if shaped else {"E": 7.0}
    if shaped:
        options |= {"shape": PLANES, "parameters": RANGES | {"a": (0.1, 0.4)}}
    assert_same(section(**options).solve(mu), extruded(**options).solve(mu))


@pytest.mark.parametrize("boundary", ["periodic", "mirror"])
def test_an_image_needs_no_matrix(boundary, monkeypatch):
    expected = section(boundary=boundary).solve({"E": 7.0})
    monkeypatch.setattr(choice, "_mesh_advantage", lambda *_: None)
    problem = section(boundary=boundary)
    assert discretizations_of(problem, None, choice.Job())[0].name == "voxels"
    assert_same(problem.solve({"E": 7.0}), expected)
    trained = rb.train(problem, tol=1e-5)
    assert trained.certified and trained.converged
    assert_bracket(trained.evaluate({"E": 7.0}), expected.tensor)
    assert_same(trained.evaluate({"E": 7.0}), expected, 1e-4)


def test_multigrid_gives_the_same_tensor():
    problem = section(np.kron(LABELS, np.ones((4, 4), int)))
    found = problem.solve({"E": 7.0}, petsc_options={"pc_type": "gamg"})
    assert_same(found, problem.solve({"E": 7.0}))


def test_loose_fibres_carry_only_a_pull_along_them():
    with warnings.catch_warnings(action="ignore", category=rb.Notice):
        cell = rb.Cell.from_voxels(np.pad(np.ones((2, 2), int), 1), void=0)
        problem = rb.Elasticity(cell, {1: rb.Isotropic(E=8, nu=0.3)}, plane="generalized")
    np.testing.assert_allclose(
        problem.solve().tensor, np.diag([0, 0, 2.0, 0, 0, 0]), rtol=1e-12, atol=1e-11
    )


def test_a_fibre_composite_obeys_the_relations_of_hill_and_levin():
    """Any two phases with an axis along y2 fix the axial constants by the plane bulk modulus."""
    phases = {"matrix": (3.0, 0.35, 6.0), "inclusion": (70.0, 0.2, 0.5)}
    materials = {name: rb.Isotropic(E=E, nu=nu, alpha=a) for name, (E, nu, a) in phases.items()}
    problem = rb.library.disc("elasticity", n=2, materials=materials, plane="generalized")
    solution = problem.solve({"fraction": 0.5})
    shares = np.bincount(
        (fields := rb.localize(problem, {"fraction": 0.5}, np.zeros(6))).phases,
        fields.weights.sum(axis=1),
    )

    def moduli(c, beta):
        return np.array([(c[0, 0] + c[0, 1]) / 2, c[0, 2], c[2, 2], beta[0], beta[2]])

    laws = [hooke(E, nu, 3) for E, nu, _ in phases.values()]
    stresses = [c[:, :3].sum(axis=1) * a for c, (*_, a) in zip(laws, phases.values(), strict=True)]
    own = np.array([*map(moduli, laws, stresses)])
    jump, excess = own[1] - own[0], moduli(solution.tensor, solution.thermal_stress) - shares @ own
    ratio = jump[1] / jump[0]
    expected = excess[0] * np.array([ratio, ratio**2, jump[3] / jump[0], ratio * jump[3] / jump[0]])
    np.testing.assert_allclose(excess[1:], expected, rtol=1e-8)


@pytest.mark.parametrize("kind", ["flux", "residual", "shaped"])
def test_the_bracket_holds(kind):
    if kind == "shaped":  # Korn's inequality needs a cell without holes
        cell = rb.Cell.from_voxels(LABELS[:, :3])
        options = {"shape": PLANES, "parameters": {"a": (0.2, 0.3)}, "plane": "generalized"}
        problem = rb.Elasticity(cell, solids() | {0: rb.Isotropic(E=9, nu=0.3)}, **options)
    else:
        problem = section()
    trained = rb.train(problem, tol=1e-4, certificate="auto" if kind == "shaped" else kind)
    assert trained.certified and trained.converged
    mu = random_points(problem.parameters, 3)
    exact = full_tensors(problem, mu)
    for size in (8, trained.size):
        assert_bracket(trained.evaluate(mu, size=size), exact)


def test_from_outside_the_model_is_that_of_the_3d_cell(model, tmp_path):
    model.save(tmp_path / "ply.npz")
    expected, turn = extruded().solve({"E": 7.0}), np.linalg.qr(np.vander([1.0, 2, 3]))[0]
    turn *= np.linalg.det(turn)
    for found in (rb.load(tmp_path / "ply.npz"), model.compiled()):
        result = found.evaluate({"E": 7.0})
        assert_same(result.rotated(turn), expected.rotated(turn), 1e-7)
        constants = expected.engineering_constants()
        assert result.engineering_constants() == pytest.approx(constants, rel=1e-5, abs=1e-7)
    with warnings.catch_warnings(action="ignore", category=rb.Notice):
        assert "aniso" in result.card().lower()


def test_a_3d_cell_is_no_section():
    with pytest.raises(rb.InputError, match="'generalized' or 'stress' for a 2D cell"):
        extruded(plane="generalized")
