"""A mirrored mesh against the periodic solve of its reflection, which is built in full."""

import itertools
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from cell.meshes import assert_close, box, make_cell, skewed
from helpers import assert_bracket, assert_ordered
from launcher import run

import rb_dolfinx as rb
from rb_dolfinx.cell.cell import domain_of

pytestmark = pytest.mark.filterwarnings("ignore::rb_dolfinx.Notice")

MULTIGRID = {"pc_type": "gamg", "pc_gamg_coarse_eq_limit": 20}
VOIGT = {2: [(0, 0), (1, 1), (0, 1)], 3: [(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)]}
K = {"parameters": {"k": (0.05, 20)}}


def flips(dim):
    return np.array([*itertools.product((1, -1), repeat=dim)])


def both(points, cells, labels):
    """The sample in the unit box, and its reflection, whose copy c has the phases 10 c + label."""
    dim = points.shape[1]
    sample = make_cell(points, cells, lambda _: labels, lattice=np.eye(dim), boundary="mirror")
    copies = np.concatenate([points * signs for signs in flips(dim)]).round(13) + 0.0
    merged, number = np.unique(copies, axis=0, return_inverse=True)
    every = number.reshape(2**dim, -1)[:, cells].reshape(-1, cells.shape[1])
    tags = np.where(labels < 0, -1, 10 * np.arange(2**dim)[:, None] + labels).ravel()
    return sample, make_cell(merged, every, lambda _: tags, lattice=2 * np.eye(dim))


def speckle(counts, seed=0, void=0.0, simplices=False, distort=skewed):
    """Two random phases, on a mesh whose opposite faces do not match."""
    points, cells = box(counts, simplices)
    random, voxels = np.random.default_rng(seed), np.prod(counts)
    labels = np.where(random.random(voxels) < void, -1, random.integers(0, 2, voxels))
    return both(distort(points), cells, labels.repeat(len(cells) // voxels))


def anisotropic(physics, cell, skew=0.0):
    """A random material for each phase, turned with the copy that the phase lies in."""
    dim, materials = cell.dim, {}
    for phase in cell.volume_fractions:
        signs, random = flips(dim)[phase // 10], np.random.default_rng(phase % 10)
        if physics is rb.Elasticity:
            signs = signs[VOIGT[dim]].prod(axis=1)
        root = random.standard_normal((len(signs),) * 2)
        matrix = (root @ root.T + np.eye(len(signs)) + skew * (root - root.T)) * 5 ** (phase % 10)
        materials[phase] = matrix * np.outer(signs, signs)
        if physics is rb.Elasticity:
            alpha = signs * random.standard_normal(len(signs))
            materials[phase] = rb.Anisotropic(materials[phase], alpha=alpha)
    return materials


def contrasted(physics, cell, **options):
    def material(k):
        return k if physics is rb.Conduction else rb.Isotropic(E=k, nu=0.3, alpha=1 + (k == 1))

    materials = {p: material("k" if p % 10 else 1) for p in cell.volume_fractions}
    return physics(cell, materials, **({"parameters": K["parameters"]} | options))


@pytest.mark.parametrize("physics", [rb.Conduction, rb.Elasticity])
@pytest.mark.parametrize(
    ("counts", "simplices", "degree"),
    [((5, 3), False, 1), ((3, 5), True, 2), ((1, 3), False, 1), ((3, 2, 3), False, 1),
     ((2, 3, 2), True, 1)],
)  # fmt: skip
def test_anisotropic_phases(physics, counts, simplices, degree):
    cells = speckle(counts, simplices=simplices)
    ours, theirs = (physics(c, anisotropic(physics, c), degree=degree).solve() for c in cells)
    assert_close(ours.tensor, theirs.tensor)
    if physics is rb.Elasticity:
        assert_close(ours.thermal_stress, theirs.thermal_stress)


def test_a_conductivity_that_is_not_symmetric():
    cells = speckle((5, 4))
    problems = [rb.Conduction(c, anisotropic(rb.Conduction, c, skew=2)) for c in cells]
    assert_close(problems[0].solve().tensor, problems[1].solve().tensor)


@pytest.mark.parametrize("options", [None, MULTIGRID], ids=["direct", "multigrid"])
@pytest.mark.parametrize("physics", [rb.Conduction, rb.Elasticity])
@pytest.mark.parametrize(("counts", "void"), [((5, 4), 0.3), ((5, 4), 0.6), ((3, 2, 3), 0.6)])
def test_holes_islands_and_hinges(physics, counts, void, options):
    for seed in range(4):
        sample, whole = speckle(counts, seed, void, distort=np.copy)
        ours = physics(sample, anisotropic(physics, sample), petsc_options=options).solve()
        theirs = physics(whole, anisotropic(physics, whole)).solve()
        np.testing.assert_allclose(ours.tensor, theirs.tensor, rtol=0, atol=1e-9)
        found, expected = (domain_of(cell).connectivity for cell in (sample, whole))
        assert found.findings.notices() == expected.findings.notices()
        assert (found.findings.hinges, found.rigid) == (expected.findings.hinges, expected.rigid)


@pytest.mark.parametrize("gap", [0, 3], ids=["low", "high"])
def test_a_solid_that_misses_a_face_is_placed_in_its_box(gap):
    labels = np.random.default_rng(1).integers(0, 2, (5, 4))
    labels[:, gap] = -1
    with pytest.warns(rb.Notice, match=r"along y1. The box is taken from \(0, 0\) to \(1, 1\)"):
        cells = both(*box((5, 4)), labels.ravel())
    ours, theirs = (contrasted(rb.Elasticity, cell).solve({"k": 9}) for cell in cells)
    assert_close(ours.tensor, theirs.tensor)


def test_formulas_in_space_and_written_out_terms():
    sample, whole = speckle((5, 4), distort=np.copy)
    formula = "2 + abs(y0) * abs(y1) + abs(y1) ** 2"
    expected = rb.Conduction(whole, dict.fromkeys(whole.volume_fractions, formula)).solve().tensor
    assert_close(rb.Conduction(sample, {0: formula, 1: formula}).solve().tensor, expected)
    y = ufl.SpatialCoordinate(sample.mesh)
    terms = [(2, 1), (1, y[0] * y[1] + y[1] ** 2)]
    assert_close(rb.Conduction.from_terms(sample, terms).solve().tensor, expected)


@pytest.mark.parametrize("physics", [rb.Conduction, rb.Elasticity])
def test_correctors_are_those_of_the_reflected_cell(physics):
    def by_place(function):
        places = function.function_space.tabulate_dof_coordinates().round(9)
        kept = np.flatnonzero((places >= 0).all(axis=1))
        return function.x.array.reshape(len(places), -1)[kept[np.lexsort(places[kept].T)]]

    ours, theirs = (physics(c, anisotropic(physics, c)).solve() for c in speckle((5, 3)))
    for own, expected in zip(ours.correctors, theirs.correctors, strict=True):
        assert own.name == expected.name
        assert_close(by_place(own), by_place(expected))


@pytest.mark.parametrize("certificate", ["flux", "residual"])
@pytest.mark.parametrize("physics", [rb.Conduction, rb.Elasticity])
@pytest.mark.parametrize("void", [0, 0.15])
def test_brackets_hold_the_reflected_cells_tensor(physics, certificate, void):
    sample, whole = (contrasted(physics, cell) for cell in speckle((5, 5), void=void))
    model = rb.train(sample, tol=1e-5, certificate=certificate)
    for mu in ({"k": 0.07}, {"k": 13}):
        out = model.evaluate(mu)
        assert out.certified and out.relative_bound <= 1e-5
        assert_bracket(out, whole.solve(mu).tensor)


@pytest.mark.filterwarnings("ignore::rb_dolfinx.ToleranceWarning")
def test_the_exact_bracket_of_a_quarter_of_a_square_inclusion():
    points, cells = box((8, 8))
    labels = (points[cells].mean(axis=1) < 0.5).all(axis=1).astype(int)
    quarter, whole = (contrasted(rb.Conduction, cell) for cell in both(points, cells, labels))
    mu, obnosov = {"k": 0.1}, np.sqrt(1.3 / 3.1) * np.eye(2)
    expected = whole.solve(mu, certificate="exact").lower
    assert_close(quarter.solve(mu, certificate="exact").lower, expected)
    out = rb.train(quarter, tol=0, max_size=10, certificate="exact").evaluate(mu)
    assert_ordered(out.lower, obnosov, out.tensor)
    assert_close(out.lower, expected, 1e-4)


@pytest.mark.filterwarnings("ignore::rb_dolfinx.ToleranceWarning")
def test_the_exact_bracket_with_anisotropic_phases():
    cells = speckle((5, 3), simplices=True)
    ours, theirs = (rb.Conduction(c, anisotropic(rb.Conduction, c)) for c in cells)
    expected = theirs.solve(certificate="exact").lower
    assert_close(ours.solve(certificate="exact").lower, expected)
    assert_close(rb.train(ours, certificate="exact").evaluate({}).lower, expected, 1e-9)


def test_the_exact_certificate_refuses_a_face_that_is_not_flat():
    points, cells = box((4, 4))
    points[2, 0] += 1e-6
    problem = rb.Conduction(make_cell(points, cells, boundary="mirror"), {0: 1})
    with pytest.raises(rb.CertificateError, match="do not lie exactly in those of its box"):
        problem.solve(certificate="exact")


def slide(y):
    """It is not periodic, but keeps each face of the unit box in its plane."""
    return np.array([y[0] * (1 - y[0]) * y[1], y[1] * (1 - y[1]) * (1 - 2 * y[0])])


@pytest.mark.parametrize("physics", [rb.Conduction, rb.Elasticity])
def test_a_shape_map_gives_the_tensor_of_the_moved_mesh(physics):
    sample = speckle((4, 4), distort=np.copy)[0]
    ranges = {"k": (5, 6), "t": (0, 0.3)}
    problem = contrasted(physics, sample, shape=rb.Displacements([("t", slide)]), parameters=ranges)
    moved = speckle((4, 4), distort=lambda points: points + 0.2 * slide(points.T).T)[1]
    expected, mu = contrasted(physics, moved).solve({"k": 5.5}).tensor, {"k": 5.5, "t": 0.2}
    assert_close(problem.solve(mu).tensor, expected, 1e-6)  # the two use other quadrature rules
    out = rb.train(problem, tol=1e-3).evaluate(mu)
    assert not out.certified
    assert_bracket(out, problem.solve(mu).tensor)


@pytest.mark.parametrize("physics", [rb.Conduction, rb.Elasticity])
def test_breakpoints_are_certified(physics):
    def stretch(points):
        return np.c_[np.interp(points[:, 0], [0, 0.5, 1], [0, 0.35, 1]), points[:, 1]]

    shape, ranges = rb.Breakpoints({0: {0.5: "a"}}), {"k": (1, 9), "a": (0.3, 0.7)}
    sample = speckle((4, 3), distort=np.copy)[0]
    problem = contrasted(physics, sample, shape=shape, parameters=ranges)
    out = rb.train(problem, tol=1e-4).evaluate({"k": 7, "a": 0.35})
    assert out.certified
    moved = contrasted(physics, speckle((4, 3), distort=stretch)[1])
    assert_bracket(out, moved.solve({"k": 7}).tensor)


def test_an_extended_motion_slides_along_the_faces():
    points, cells = box((4, 4))
    labels = (points[cells].mean(axis=1) < 0.5).all(axis=1).astype(int)
    quarter = both(points, cells, labels)[0]
    field = rb.extend_motion(quarter, lambda y: y[:2], phase=1)
    places = field.function_space.tabulate_dof_coordinates()[:, :2]
    values, inside = field.x.array.reshape(-1, 2), places.max(axis=1) < 0.51
    assert not values[np.abs(places - 0.5) > 0.49].any()
    assert_close(values[inside], places[inside])
    with pytest.raises(rb.InputError, match="leaves a mirror plane"):
        rb.extend_motion(quarter, lambda y: y[:2] - 0.25, phase=1)
    with pytest.raises(rb.InputError, match="keep each face in its plane"):
        rb.Conduction(quarter, {0: 1, 1: 2}, shape=rb.Displacements([(0.1, lambda y: [1, 0])]))


@pytest.mark.parametrize(
    ("lattice", "shift", "message"),
    [([[1, 0], [0.5, 1]], 0, "is not"), (np.diag([1, 0.5]), 0, "sticks out"),
     (np.diag([1, 2]), 1.5, "put a corner of the box at the origin")],
)  # fmt: skip
def test_a_lattice_that_is_no_box_around_the_mesh_is_refused(lattice, shift, message):
    points, cells = box((2, 2))
    with pytest.raises(rb.InputError, match=f"boundary=.*box.*{message}"):
        make_cell(points + shift, cells, lattice=lattice, boundary="mirror")


def test_faces_that_are_not_periodic_point_to_boundary():
    with pytest.raises(rb.InputError, match='boundary="mirror"'):
        make_cell(*box((4, 4)), lambda y: -1 * (y < 0.5).all(axis=0))


def test_a_checkpoint_knows_its_boundary(tmp_path):
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 4, 4)
    problems = {
        boundary: rb.Conduction(rb.Cell(mesh, boundary=boundary), {0: "1 + k * y0 * y1"}, **K)
        for boundary in ("mirror", "periodic")
    }
    for own, other in itertools.permutations(problems):
        first = rb.train(problems[own], checkpoint=tmp_path / own).evaluate({"k": 3})
        again = rb.train(problems[own], checkpoint=tmp_path / own).evaluate({"k": 3})
        assert_close(again.tensor, first.tensor)
        with pytest.raises(rb.Error, match="mirror"):
            rb.train(problems[other], checkpoint=tmp_path / own)


def test_two_ranks():
    assert "passed" in run(2, Path(__file__).with_name("mirror_ranks_script.py"))
