"""The bracket of the continuous problem from Raviart–Thomas fluxes: in 3D, and with holes."""

from pathlib import Path

import dolfinx
import launcher
import numpy as np
import pytest
import ufl
from certificates.grid_meshes import grid_cell, random_labels
from helpers import assert_bracket, assert_ordered, centred_box, random_points

import rb_dolfinx as rb
from rb_dolfinx.fullorder.mesh.facet_solver import FacetSolver
from rb_dolfinx.training.checkpoint import Journal

pytestmark = pytest.mark.filterwarnings("ignore::rb_dolfinx.Notice")
CONTRASTS = np.array([1e-3, 0.3, 1, 1e3])
ELEMENTS = pytest.mark.parametrize("simplices", [True, False], ids=["simplices", "boxes"])
CLOSED_FORMS = {
    "Obnosov": (centred_box(4, 2), lambda k: np.sqrt((1 + 3 * k) / (3 + k))),
    "checkerboard": (np.kron(np.eye(2), np.ones((2, 2))), np.sqrt),
}


def two_phases(cell, **options):
    return rb.Conduction(cell, {0: 1, 1: "k"}, parameters={"k": (1e-3, 1e3)}, **options)


def train(problem, size=9, **options):
    return rb.train(problem, tol=0, max_size=size, samples=20, certificate="exact", **options)


def random_tensor(random, dim):
    root = random.standard_normal((dim, dim))
    return root @ root.T + 0.1 * np.eye(dim)


@ELEMENTS
@pytest.mark.parametrize("axis", range(3))
@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_extruded_closed_forms_lie_in_the_bracket(name, axis, simplices):
    section, across = CLOSED_FORMS[name]
    problem = two_phases(grid_cell(np.expand_dims(section, axis), simplices=simplices))
    diagonals = np.tile(across(CONTRASTS), (3, 1))
    diagonals[axis] = 1 + (CONTRASTS - 1) * section.mean()
    exact, model = diagonals.T[:, :, None] * np.eye(3), train(problem)
    assert model.certified
    for size in range(model.size + 1):
        assert_bracket(model.evaluate({"k": CONTRASTS}, size=size), exact)
    for k, tensor in zip(CONTRASTS, exact, strict=True):
        assert_bracket(problem.solve({"k": k}, certificate="exact"), tensor)


@ELEMENTS
@pytest.mark.parametrize("boundary", ["periodic", "mirror"])
def test_both_ends_close_on_the_value_for_a_square_hole(simplices, boundary):
    widths = []
    for n in (8, 32):
        cell = grid_cell(-1 * centred_box(n, 2), simplices=simplices, boundary=boundary)
        solution = rb.Conduction(cell, {0: 1}).solve(certificate="exact")
        assert_bracket(solution, np.eye(2) / np.sqrt(3))
        widths.append(solution.relative_bound)
    assert widths[0] / widths[1] == pytest.approx(4 ** (4 / 3), rel=0.1)  # a corner's rate


@pytest.mark.parametrize("dim", [2, 3])
def test_on_simplices_the_lower_end_is_the_crouzeix_raviart_tensor(dim):
    random = np.random.default_rng(dim)
    cell = grid_cell(random_labels(random, (5,) * dim, void=0.4), boundary="mirror")
    materials = {0: np.eye(dim), 1: random_tensor(random, dim)}
    lower = rb.Conduction(cell, materials).solve(certificate="exact").lower

    space = dolfinx.fem.functionspace(cell.mesh, ("CR", 1))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    dx = ufl.Measure("dx", cell.mesh, subdomain_data=cell.tags)
    terms = [
        ufl.inner(ufl.as_matrix(a) * ufl.grad(u), ufl.grad(v)) * dx(p) for p, a in materials.items()
    ]
    matrix = dolfinx.fem.assemble_matrix(dolfinx.fem.form(terms[0] + terms[1])).to_dense()
    for axis, y in enumerate(space.tabulate_dof_coordinates().T[:dim]):
        free, potential = np.abs(y - 0.5) < 0.499, y.copy()
        inner = matrix[np.ix_(free, free)] + 1e-13 * np.eye(free.sum())  # islands float
        potential[free] -= np.linalg.solve(inner, matrix[free] @ y)
        assert lower[axis, axis] == pytest.approx(potential @ matrix @ potential, rel=1e-8)


@ELEMENTS
@pytest.mark.parametrize("degree", [1, 2])
def test_an_anisotropic_laminate_on_a_skew_lattice_is_bracketed_to_round_off(simplices, degree):
    random = np.random.default_rng(0)
    lattice = np.tril(random.uniform(0.5, 1, (3, 3)))
    layers = np.array([random_tensor(random, 3) for _ in range(2)])
    cell = grid_cell(np.indices((2, 1, 2))[2], simplices=simplices, lattice=lattice)
    problem = rb.Conduction(cell, dict(enumerate(layers)), degree=degree)
    normal, across = layers[:, 2, 2], layers[:, 2] / layers[:, 2, 2:]
    mean = across.mean(axis=0)
    exact = (layers - across[:, :, None] * layers[:, None, 2]).mean(axis=0)
    exact += np.outer(mean, mean) / (1 / normal).mean()
    for result in (problem.solve(certificate="exact"), train(problem).evaluate()):
        assert_bracket(result, exact)
        assert result.relative_bound < 1e-9


@pytest.mark.parametrize("seed", range(8))
def test_every_lower_end_lies_below_the_upper_end_of_every_refinement(seed):
    random, dim = np.random.default_rng(seed), 2 + seed % 2
    boundary = "mirror" if seed % 4 > 1 else "periodic"
    length, unit = 10 ** random.uniform(-9, 9, 2)
    labels = random_labels(random, (8, 7) if dim == 2 else (4, 3, 4), void=0.4)
    lattice = length * np.diag(random.uniform(0.5, 2, dim))
    cell = grid_cell(labels, simplices=seed < 4, lattice=lattice, boundary=boundary)
    materials = {0: unit * random_tensor(random, dim), 1: "k"}
    ranges = {"k": (1e-4 * unit, 1e4 * unit)}
    problems = [rb.Conduction(c, materials, parameters=ranges) for c in (cell, cell.refined())]
    model = train(problems[0], 6)
    for k in unit * 10 ** random.uniform(-4, 4, 2):
        results = [problem.solve({"k": k}, certificate="exact") for problem in problems]
        results.append(model.evaluate({"k": k}))
        for result in results:
            assert (result.lower.diagonal() > 0).all()
            for other in results:
                assert_ordered(result.lower, other.tensor)
        assert_ordered(0.98 * results[0].lower, results[1].lower)


@ELEMENTS
def test_a_mirrored_cell_has_the_lower_end_of_the_reflected_one(simplices):
    labels = whole = random_labels(np.random.default_rng(1), (4, 4, 3))
    for axis in range(3):
        whole = np.concatenate([whole, np.flip(whole, axis)], axis)
    mirrored = two_phases(grid_cell(labels, simplices=simplices, boundary="mirror"))
    reference = two_phases(grid_cell(whole, simplices=False)).solve({"k": 5}, certificate="exact")
    solution = mirrored.solve({"k": 5}, certificate="exact")
    assert_ordered(solution.lower, reference.tensor)
    assert_ordered(reference.lower, solution.tensor)
    if not simplices:  # reflected tetrahedra would be another mesh
        np.testing.assert_allclose(solution.lower, reference.lower, rtol=0, atol=1e-8)


def test_a_contact_along_an_edge_conducts_in_the_elements_only():
    cell = rb.Cell.from_voxels(np.eye(2, dtype=int)[:, :, None], void=0)
    problem = rb.Conduction(cell, {1: 1}, shape=rb.Breakpoints({0: {0.5: 0.4}}))
    for result in (problem.solve(certificate="exact"), train(problem).evaluate()):
        assert_bracket(result, np.diag([0, 0, 0.5]))
        assert result.tensor[0, 0] > 0.1 and result.lower[2, 2] == pytest.approx(0.5, rel=1e-9)


def test_under_breakpoints_the_bracket_is_that_of_the_moved_mesh():
    problem, finer = (rb.library.strut_lattice(dim=3, n=n) for n in (6, 12))
    model, mu = train(problem, 15), random_points(problem.parameters, 3)
    for row in zip(*mu.values(), strict=True):
        point = dict(zip(mu, row, strict=True))
        own, reduced = problem.solve(point, certificate="exact"), model.evaluate(point)
        assert_ordered(reduced.lower - 1e-9 * np.eye(3), own.lower, finer.solve(point).tensor)
        assert reduced.relative_bound < 1.2 * own.relative_bound

    mesh = rb.library.strut_lattice(dim=3, n=6).cell.mesh
    for y, t in zip(mesh.geometry.x.T, row, strict=True):
        y[:] = np.interp(y, [0, 1 / 3, 2 / 3, 1], [0, (1 - t) / 2, (1 + t) / 2, 1])
    moved = rb.Conduction(rb.Cell(mesh), {0: 1}).solve(certificate="exact")
    np.testing.assert_allclose(own.lower, moved.lower, rtol=0, atol=1e-10)


@ELEMENTS
def test_multigrid_leaves_a_sharp_bracket_at_a_contact_of_high_contrast(simplices):
    section = np.kron(np.eye(2), np.ones((7, 7)))
    cell = grid_cell(np.repeat(section[:, :, None], 3 if simplices else 10, 2), simplices=simplices)
    solution = rb.Conduction(cell, {0: 1, 1: 1e8}).solve(certificate="exact")
    assert_bracket(solution, np.diag([1e4, 1e4, (1 + 1e8) / 2]))
    assert solution.lower[0, 0] > 3  # the harmonic mean is 2


@ELEMENTS
def test_the_bracket_holds_whatever_the_solver_returns(simplices, monkeypatch):
    random = np.random.default_rng(0)
    monkeypatch.setattr(FacetSolver, "solve", lambda _, q, rtol: 1e-3 * random.random(q.shape))
    cell = grid_cell(-1 * centred_box(8, 2), simplices=simplices)
    problem = rb.Conduction(cell, {0: 1})
    for result in (problem.solve(certificate="exact"), train(problem).evaluate()):
        assert_bracket(result, np.eye(2) / np.sqrt(3))
        assert (result.lower.diagonal() > 0.1).all()


@ELEMENTS
def test_a_checkpoint_resumes_and_its_fluxes_are_not_trusted(simplices, tmp_path, monkeypatch):
    cell = grid_cell(centred_box(4, 2)[:, :, None], simplices=simplices)
    problem, mu = two_phases(cell), {"k": CONTRASTS}
    train(problem, 4, checkpoint=tmp_path / "sound")
    resumed = train(problem, 7, checkpoint=tmp_path / "sound").evaluate(mu)
    np.testing.assert_allclose(
        resumed.lower, train(problem, 7).evaluate(mu).lower, rtol=1e-9, atol=1e-9
    )

    def append_unbalanced(journal, header, record, append=Journal.append):
        spoiled = {"fluxes": np.abs(record["fluxes"]) ** 1.5} if "fluxes" in record else {}
        append(journal, header, record | spoiled)

    with monkeypatch.context() as patch:
        patch.setattr(Journal, "append", append_unbalanced)
        train(problem, 7, checkpoint=tmp_path / "spoiled")
    across = np.sqrt((1 + 3 * CONTRASTS) / (3 + CONTRASTS))
    exact = np.c_[across, across, (3 + CONTRASTS) / 4][:, :, None] * np.eye(3)
    assert_bracket(train(problem, 7, checkpoint=tmp_path / "spoiled").evaluate(mu), exact)


def test_two_ranks_give_the_bracket_of_one(tmp_path):
    launcher.run(2, Path(__file__).with_name("exact_ranks_script.py"), tmp_path)
