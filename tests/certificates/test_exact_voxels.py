"""The exact certificate on images, against closed forms and against finer voxels."""

from pathlib import Path

import numpy as np
import pytest
from helpers import assert_bracket, assert_ordered, centred_box, diagonals, random_points
from launcher import run

import rb_dolfinx as rb
from rb_dolfinx.fullorder.mesh.raviart_thomas import FacetFluxes
from rb_dolfinx.fullorder.voxels.exact.fluxes import SplineFluxes
from rb_dolfinx.online.result import energies_of
from rb_dolfinx.runtime import memory

pytestmark = pytest.mark.filterwarnings("ignore::rb_dolfinx.Notice")
PHYSICS = [rb.Conduction, rb.Elasticity]
RANGE = {"k": (0.2, 8)}


def lame(first, shear, **options):
    young, nu = shear * (3 * first + 2 * shear) / (first + shear), first / (first + shear) / 2
    return rb.Isotropic(E=young, nu=nu, **options)


def definite(random, size):
    root = random.standard_normal((size, size))
    return root @ root.T + np.eye(size)


def porous(random, shape, void=0.06):
    """Phases 1 and 2, and some of the void 0."""
    labels = random.choice(3, shape, p=[void, (1 - void) / 2, (1 - void) / 2])
    labels.flat[:3] = 0, 1, 2
    return labels


def parametric(physics, cell):
    materials = {1: 1, 2: "k"}
    if physics is rb.Elasticity:
        materials = {p: rb.Isotropic(E=E, nu=0.1 * p, alpha=1e-5 * p) for p, E in materials.items()}
    return physics(cell, materials, parameters=RANGE)


def assert_below(exact, finer):
    """The lower end is below the other's upper end, with the thermal load, in any units."""
    ours, upper = energies_of(exact), energies_of(finer).upper
    roots = np.sqrt(diagonals(ours.upper + ours.gap))
    units = roots[..., :, None] * roots[..., None, :]
    assert_ordered((ours.upper - ours.gap) / units, upper / units)


def train_to_the_floor(problem, **options):
    with pytest.warns(rb.ToleranceWarning, match="mesh's own error.*refined"):
        return rb.train(problem, tol=1e-3, certificate="exact", samples=30, **options)


@pytest.mark.parametrize(("axis", "boundary"), [(0, "periodic"), (1, "mirror"), (2, "periodic")])
def test_a_laminate_has_the_tensor_of_backus(axis, boundary):
    layers, first, shear = np.array([0, 1, 1, 2, 0]), np.array([1, 9, 0.5]), np.array([1, 4, 0.3])
    labels = np.moveaxis(np.tile(layers, (2, 3, 1)), 2, axis)
    cell = rb.Cell.from_voxels(labels, size=(1, 2, 0.7), boundary=boundary)
    problem = rb.Elasticity(cell, {p: lame(first[p], shear[p]) for p in range(3)})
    first, shear = first[layers], shear[layers]
    normal = first + 2 * shear
    across, ratio = 1 / np.mean(1 / normal), np.mean(first / normal)
    along = 4 * np.mean(shear * (first + shear) / normal) + ratio**2 * across
    exact = np.diag([2 * shear.mean()] * 3 + [1 / np.mean(1 / shear)] * 3)
    exact[:3, :3] += along - 2 * shear.mean()
    exact[axis, :3] = exact[:3, axis] = ratio * across
    exact[axis, axis], exact[3 + axis, 3 + axis] = across, shear.mean()
    for result in (
        problem.solve(certificate="exact"),
        rb.train(problem, tol=1e-6, certificate="exact").evaluate(),
    ):
        assert_bracket(result, exact)
        np.testing.assert_allclose(result.lower, exact, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("axis", range(3))
@pytest.mark.parametrize("case", ["square", "hole", "checkerboard"])
def test_extruded_cells_hold_their_closed_forms(case, axis):
    section, sigma = centred_box(24, 2), 0 if case == "hole" else 5
    across = np.sqrt((1 + 3 * sigma) / (3 + sigma))  # Obnosov
    if case == "checkerboard":
        section, across = (np.indices((24, 24)) // 12).sum(axis=0) == 1, np.sqrt(sigma)  # Dykhne
    labels = np.stack([section.astype(int)] * 2, axis)
    cell = rb.Cell.from_voxels(labels, void=None if sigma else 1)
    problem = rb.Conduction(cell, {p: [1, sigma][p] for p in cell.volume_fractions})
    exact = np.full(3, across)
    exact[axis] = 1 + (sigma - 1) * section.mean()
    result = problem.solve(certificate="exact")
    assert_bracket(result, np.diag(exact))
    assert (result.lower.diagonal() > (0.97 if case == "checkerboard" else 0.99) * exact).all()


@pytest.mark.parametrize("shape", [(12, 10), (6, 4, 8)])
def test_equal_shear_moduli_give_the_bulk_modulus_of_hill(shape):
    labels = np.random.default_rng(0).integers(2, size=[n // 2 for n in shape])
    first, dim = np.array([0.5, 6.0]), len(shape)
    cell = rb.Cell.from_voxels(labels).refined()
    result = rb.Elasticity(
        cell, {p: lame(first[p], 1) for p in (0, 1)}, **{2: {"plane": "strain"}, 3: {}}[dim]
    ).solve(certificate="exact")
    exact = np.diag([2.0] * dim + [1.0] * (2 * dim - 3))
    exact[:dim, :dim] += 1 / np.mean(1 / (first[labels] + 2)) - 2
    assert_bracket(result, exact)
    assert (result.lower.diagonal() > 0.93 * exact.diagonal()).all()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("boundary", ["periodic", "mirror"])
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("physics", PHYSICS)
def test_every_lower_bound_is_below_every_refinement(physics, dim, boundary, seed):
    random = np.random.default_rng([seed, dim])
    labels = porous(random, random.integers(2, {2: 10, 3: 4}[dim], dim), [0.06, 0.3, 0.06][seed])
    unit, size = (
        10.0 ** random.integers(-12, 12),
        10.0 ** random.integers(-9, 4) * random.uniform(1, 3, dim),
    )
    void = None if seed == 2 and (dim, physics) != (2, rb.Conduction) else 0
    cell = rb.Cell.from_voxels(labels, size=size, void=void, boundary=boundary)
    order = dim if physics is rb.Conduction else 3 * dim - 3
    materials = {p: unit * 4**p * definite(random, order) for p in cell.volume_fractions}
    if physics is rb.Elasticity:
        materials = {
            p: rb.Anisotropic(c, alpha=1e-5 * random.random(order)) for p, c in materials.items()
        }
    cells = [cell, cell.refined(), cell.refined().refined()]
    results = [physics(c, materials).solve(certificate="exact") for c in cells[:2]]
    results.append(
        physics(cells[2], materials).solve(tol=1e-4, certificate="exact" if dim == 2 else None)
    )
    for exact in results[: 5 - dim]:
        for other in results:
            assert_below(exact, other)
    if seed != 1:
        assert np.trace(results[1].lower) > 0.5 * np.trace(results[1].tensor)


@pytest.mark.parametrize("shape", [(9, 6), (4, 1, 5)])
@pytest.mark.parametrize("physics", PHYSICS)
def test_a_mirrored_sample_has_the_bound_of_its_reflected_cell(physics, shape):
    labels = porous(np.random.default_rng(1), shape)
    reflected = np.pad(labels, [(0, n) for n in shape], "symmetric")
    cells = (
        rb.Cell.from_voxels(labels, void=0, boundary="mirror"),
        rb.Cell.from_voxels(reflected, void=0),
    )
    ours, theirs = (parametric(physics, c).solve({"k": 5}, certificate="exact") for c in cells)
    np.testing.assert_allclose(ours.bound.diagonal(), theirs.bound.diagonal(), rtol=0.05, atol=1e-9)


@pytest.mark.parametrize("physics", PHYSICS)
def test_the_bound_does_not_depend_on_the_units(physics):
    labels, results = porous(np.random.default_rng(2), (4, 5, 3)), []
    for unit, length in (1, 1), (1e-100, 1e-9), (1e100, 1e4):
        cell = rb.Cell.from_voxels(labels, size=length * np.array([1, 2, 3]), void=0)
        order = 3 if physics is rb.Conduction else 6
        problem = physics(
            cell, {p: unit * definite(np.random.default_rng(p), order) for p in (1, 2)}
        )
        results.append(problem.solve(certificate="exact").lower / unit)
        np.testing.assert_allclose(results[-1], results[0], rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("physics", PHYSICS)
def test_a_closed_direction_leaves_the_others_their_bounds(physics):
    labels = np.tile([0, 1, 2, 2], (3, 2, 1))
    problem = parametric(physics, rb.Cell.from_voxels(labels, void=0))
    exact = problem.solve({"k": 3}).tensor
    model = rb.train(problem, tol=1e-4, certificate="exact")
    assert model.converged
    for result in problem.solve({"k": 3}, certificate="exact"), model.evaluate({"k": 3}):
        assert_ordered(result.lower, exact)
        np.testing.assert_allclose(result.lower, exact, rtol=1e-4, atol=1e-7)


def test_a_loose_tolerance_keeps_the_bracket():
    cell = rb.Cell.from_voxels(porous(np.random.default_rng(3), (6, 6, 6)), void=0)
    loose = parametric(rb.Conduction, cell).solve({"k": 8}, tol=0.1, certificate="exact")
    finer = parametric(rb.Conduction, cell.refined()).solve({"k": 8}, certificate="exact")
    assert_ordered(loose.lower, finer.tensor, loose.tensor)


@pytest.mark.parametrize(
    ("physics", "shape", "boundary", "void"),
    [
        (rb.Conduction, (5, 4, 6), "periodic", None),
        (rb.Conduction, (5, 4, 6), "mirror", 0),
        (rb.Elasticity, (9, 8), "periodic", 0),
        (rb.Elasticity, (4, 3, 4), "mirror", None),
    ],
)
def test_training_stops_at_the_gap_of_the_mesh(physics, shape, boundary, void):
    labels = np.maximum(porous(np.random.default_rng(4), shape), void is None)
    cell = rb.Cell.from_voxels(labels, void=void, boundary=boundary)
    problem, finer = parametric(physics, cell), parametric(physics, cell.refined())
    model = train_to_the_floor(problem)
    assert model.certified and model.size <= 6 * len(energies_of(model.evaluate({"k": 1})).upper)
    widths = []
    for k in 0.2, 2.7, 8:
        upper = finer.solve({"k": k}, tol=1e-6)
        for size in 1, model.size // 2, model.size:
            assert_below(model.evaluate({"k": k}, size=size), upper)
        widths.append(problem.solve({"k": k}, certificate="exact").relative_bound.max())
    assert model.evaluate(random_points(RANGE, 50)).relative_bound.max() < 1.3 * max(widths)


def test_a_checkpoint_resumes_without_solving_for_its_fluxes(tmp_path, monkeypatch):
    cell = rb.Cell.from_voxels(porous(np.random.default_rng(5), (7, 6)), void=0, boundary="mirror")
    problem, path = parametric(rb.Elasticity, cell), tmp_path / "journal"
    first = train_to_the_floor(problem, checkpoint=path)
    monkeypatch.setattr(SplineFluxes, "prepare", None)
    second, mu = train_to_the_floor(problem, checkpoint=path), random_points(RANGE, 5)
    np.testing.assert_allclose(second.evaluate(mu).lower, first.evaluate(mu).lower, rtol=1e-6)


@pytest.mark.parametrize("physics", PHYSICS)
def test_the_fluxes_of_a_checkpoint_are_not_trusted(physics, tmp_path, monkeypatch):
    cell = rb.Cell.from_voxels(porous(np.random.default_rng(6), (7, 6)), void=0)
    problem, path, layouts = parametric(physics, cell), tmp_path / "journal", SplineFluxes.layouts

    def spoiled(fluxes):
        """Writes fluxes that pass straight through the holes."""
        layout = layouts(fluxes)["fluxes"]
        layout.whole = lambda rows: 1e200 * (3 + rows)
        return {"fluxes": layout}

    with monkeypatch.context() as patch:
        patch.setattr(SplineFluxes, "layouts", spoiled)
        train_to_the_floor(problem, checkpoint=path)
    result = train_to_the_floor(problem, checkpoint=path).evaluate({"k": 2})
    assert_below(result, parametric(physics, cell.refined().refined()).solve({"k": 2}))
    assert np.trace(result.lower) > 0


@pytest.mark.parametrize(
    ("physics", "material", "options", "reason"),
    [
        (rb.Elasticity, np.eye(6), {"petsc_options": {"pc_type": "lu"}}, "petsc_options"),
        (rb.Elasticity, np.eye(6), {"degree": 2}, "degree 2"),
        (rb.Conduction, [[1, 1, 0], [-1, 1, 0], [0, 0, 1]], {}, "not symmetric"),
    ],
)
def test_it_says_why_it_does_not_apply(physics, material, options, reason):
    problem = physics(rb.Cell.from_voxels(np.zeros((2, 2, 2), int)), {0: material}, **options)
    with pytest.raises(rb.CertificateError, match=f"{reason}.*problem.mesh_error"):
        problem.solve(certificate="exact")
    with pytest.raises(rb.CertificateError, match=f"{reason}.*problem.mesh_error"):
        rb.train(problem, certificate="exact")


@pytest.mark.parametrize("options", [{"degree": 2}, {"petsc_options": {"pc_type": "lu"}}])
@pytest.mark.parametrize("depth", [(), (1,)])
def test_a_conducting_image_that_needs_its_mesh_is_bracketed_there(depth, options):
    cell = rb.Cell.from_voxels(centred_box(8, 2).astype(int).reshape(8, 8, *depth), void=1)
    problem = rb.Conduction(cell, {0: 1}, **options)
    obnosov = np.diag([3**-0.5, 3**-0.5, 0.75][: cell.dim])
    for result in problem.solve(certificate="exact"), train_to_the_floor(problem).evaluate():
        assert_bracket(result, obnosov)
        assert (result.lower.diagonal() > 0.95 * obnosov.diagonal()).all()


def test_a_checkpoint_from_the_mesh_resumes_there(tmp_path, monkeypatch):
    cell = rb.Cell.from_voxels(porous(np.random.default_rng(5), (7, 6)), void=0)
    problem, path = parametric(rb.Conduction, cell), tmp_path / "journal"
    first = train_to_the_floor(problem, checkpoint=path, petsc_options={"pc_type": "lu"})
    monkeypatch.setattr(FacetFluxes, "flux", None)
    second, mu = train_to_the_floor(problem, checkpoint=path), random_points(RANGE, 5)
    np.testing.assert_allclose(second.evaluate(mu).lower, first.evaluate(mu).lower, rtol=1e-6)


def test_a_strain_that_no_gradient_gives_is_refused():
    cell = rb.Cell.from_voxels(np.zeros((2, 2), int))
    section = rb.Elasticity(cell, {0: np.eye(6)}, plane="generalized")
    with pytest.raises(rb.CertificateError, match=r"generalized plane strain.*mesh_error"):
        section.solve(certificate="exact")


def test_fluxes_that_do_not_fit_in_memory_are_refused(monkeypatch):
    problem = rb.Conduction(rb.Cell.from_voxels(np.zeros((10, 10, 10), int)), {0: 1})
    monkeypatch.setattr(memory, "_ALWAYS_FITS", 0)
    monkeypatch.setattr(memory, "machine_memory", lambda: 150 * 10**3)
    with pytest.raises(rb.SolverError, match="An exact solve needs"):
        problem.solve(certificate="exact")


def test_two_ranks(tmp_path):
    assert "passed" in run(2, Path(__file__).with_name("exact_voxels_script.py"), tmp_path)
