"""boundary="dirichlet" and "neumann" on meshes, against dense solvers and closed forms."""

from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
from cell.meshes import assert_close, box, centre_box, corner_box, make_cell, skewed
from cell.uniform_reference import uniform_tensors
from helpers import assert_bracket, assert_ordered, full_tensors, random_points
from launcher import run

import rb_dolfinx as rb

pytestmark = pytest.mark.filterwarnings("ignore::rb_dolfinx.Notice")
both = pytest.mark.parametrize("boundary", ["dirichlet", "neumann"])

MULTIGRID = {"pc_type": "gamg", "pc_gamg_coarse_eq_limit": 20}
K = {"parameters": {"k": (0.05, 20)}}
CONDUCTORS = {0: 1, 1: "k"}
SOLIDS = {0: rb.Isotropic(E=1, nu=0.3, alpha=1), 1: rb.Isotropic(E="k", nu=0.2, alpha=3)}
OUTLINES = {
    "box": lambda y: y[0] > -1,
    "simplex": lambda y: (np.diff(y, axis=0) > 0).all(axis=0),
    "L": lambda y: (y[:2] < 0.5).any(axis=0),
}


def sample(outline, dim, n=4, warp=lambda y: y):
    """The points, simplices and two random phases of a part of the unit box."""
    points, cells = box((n,) * dim, simplices=True)
    cells = cells[OUTLINES[outline](points[cells].mean(axis=1).T)]
    used, numbers = np.unique(cells, return_inverse=True)
    phases = np.random.default_rng(n).integers(0, 2, len(cells))
    return warp(points[used]), numbers.reshape(cells.shape), phases


def cell_of(mesh, boundary, **options):
    return make_cell(*mesh[:2], lambda _: mesh[2], boundary=boundary, **options)


def holed(boundary, counts=(8, 8), simplices=True):
    """Random phases around a square hole."""

    def phases(y):
        return np.where(centre_box(y), -1, np.random.default_rng(0).integers(0, 2, y.shape[1]))

    return make_cell(*box(counts, simplices), phases, boundary=boundary)


@pytest.mark.parametrize("outline", OUTLINES)
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("elastic", [False, True])
def test_against_a_dense_solver(outline, dim, elastic):
    mesh, size = sample(outline, dim, warp=skewed), dim * (dim + 1) // 2 if elastic else dim
    roots = np.random.default_rng(1).standard_normal((2, size, size))
    skew = 0 if elastic else roots - roots.swapaxes(1, 2)
    matrices = (roots @ roots.swapaxes(1, 2) + np.eye(size) + skew) * [[[1]], [[30]]]
    for boundary, expected in uniform_tensors(*mesh[:2], matrices[mesh[2]], elastic).items():
        # Pascals, and micrometres far from the origin.
        cell = cell_of((1e-6 * mesh[0] + 1e-4, *mesh[1:]), boundary)
        materials = [rb.Anisotropic(a) if elastic else a for a in 1e9 * matrices]
        problem = (rb.Elasticity if elastic else rb.Conduction)(cell, dict(enumerate(materials)))
        for options in (None, MULTIGRID):
            assert_close(problem.solve(petsc_options=options).tensor, 1e9 * expected, 1e-9)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize(
    ("counts", "plane"), [((8, 8), "strain"), ((4, 4), "generalized"), ((4, 4, 4), "strain")]
)
def test_the_two_enclose_the_periodic_tensor(counts, plane, degree):
    cells = [holed(b, counts, simplices=False) for b in ("neumann", "periodic", "dirichlet")]
    problems = (rb.Elasticity(cell, SOLIDS, plane=plane, degree=degree, **K) for cell in cells)
    low, middle, high = (problem.solve({"k": 9}).tensor for problem in problems)
    assert_ordered(low - 1e-12 * np.eye(len(low)), middle, high + 1e-12 * np.eye(len(low)))
    assert 1.01 * low[0, 0] < middle[0, 0] < high[0, 0] / 1.01


@pytest.mark.parametrize("contrast", [1e-6, 1e6])
def test_multigrid_keeps_its_accuracy_under_the_neumann_constraint(contrast):
    cell = cell_of(sample("box", 2, 20), "neumann")
    problem = rb.Elasticity(cell, SOLIDS, parameters={"k": (1e-6, 1e6)})
    solutions = (problem.solve({"k": contrast}, petsc_options=o) for o in (MULTIGRID, None))
    assert_close(*(solution.tensor for solution in solutions), 1e-9)


@both
def test_a_coated_disc_is_neutral(boundary):
    """Hashin and Shtrikman's assemblage has one tensor under both conditions."""
    points, cells = box((24, 24), simplices=True)
    element = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    places = np.r_["1", points[cells], points[cells[:, [[1, 2], [0, 2], [0, 1]]]].mean(axis=2)]
    nodes, numbers = np.unique(2 * places.reshape(-1, 2) - 1, axis=0, return_inverse=True)
    nodes *= (np.abs(nodes).max(axis=1) / np.linalg.norm(nodes, axis=1).clip(1e-9))[:, None]
    mesh = dolfinx.mesh.create_mesh(MPI.COMM_SELF, numbers.reshape(-1, 6), x=nodes, e=element)
    phases = centre_box(points[cells].mean(axis=1).T)[mesh.topology.original_cell_index]
    tags = dolfinx.mesh.meshtags(mesh, 2, np.arange(len(cells)), phases.astype(np.int32))
    cell = rb.Cell(mesh, tags, boundary=boundary)
    assert cell.volume_fractions == pytest.approx({0: 0.75, 1: 0.25}, rel=1e-4)
    tensor = rb.Conduction(cell, {0: 1, 1: 10}, degree=2).solve().tensor
    assert_close(tensor, (11 + 9 / 4) / (11 - 9 / 4) * np.eye(2), 1e-4)
    problem = rb.Elasticity(cell, SOLIDS, **K)  # of degree 1, so a rotation has energy
    model = rb.train(problem, tol=1e-6, progress=False)
    assert_bracket(model.evaluate({"k": 3}), problem.solve({"k": 3}).tensor)


@both
@pytest.mark.parametrize("certificate", ["flux", "residual"])
@pytest.mark.parametrize(
    ("physics", "materials", "options"),
    [(rb.Conduction, CONDUCTORS, None), (rb.Elasticity, SOLIDS, MULTIGRID)],
)
def test_training(boundary, certificate, physics, materials, options):
    problem = physics(holed(boundary), materials, **K)
    model = rb.train(
        problem, tol=1e-4, certificate=certificate, petsc_options=options, progress=False
    )
    mu = random_points(problem.parameters, 5)
    result = model.evaluate(mu)
    assert result.certified
    assert_bracket(result, full_tensors(problem, mu))
    assert_close(result.lower, result.tensor, 1e-4)


@both
@pytest.mark.parametrize("kind", ["L", "tetrahedron", "holed", "holed cube"])
def test_the_exact_bracket_holds_a_finer_solve(boundary, kind):
    cell = {
        "L": lambda: cell_of(sample("L", 2), boundary),
        "tetrahedron": lambda: cell_of(sample("simplex", 3, 3), boundary),
        "holed": lambda: holed(boundary),
        "holed cube": lambda: holed(boundary, (4, 4, 4), simplices=False),
    }[kind]()
    problem = rb.Conduction(cell, CONDUCTORS, parameters={"k": (1, 4)})
    finer = rb.Conduction(cell.refined(), {0: 1, 1: 3}, degree=2)
    fine = finer.solve(certificate="exact")
    with pytest.warns(rb.ToleranceWarning):
        model = rb.train(problem, tol=1e-4, certificate="exact", progress=False)
    for result in (problem.solve({"k": 3}, certificate="exact"), model.evaluate({"k": 3})):
        assert_ordered(0.75 * result.tensor, result.lower, fine.lower, fine.tensor, result.tensor)


@both
def test_shape_maps(boundary):
    points, cells, phases = mesh = sample("simplex", 2, 8)
    stretch = np.array([[1.5, 0.3], [0, 1]])

    def bubble(y):
        return [y[0] * (1 - y[1]) * (y[1] - y[0]), 0 * y[0]]

    moved = (points + 2 * np.transpose(bubble(points.T))) @ stretch.T, cells, phases
    shape = [rb.Displacements([("a", bubble)]), rb.Stretch(stretch)]
    for physics, materials in [(rb.Conduction, CONDUCTORS), (rb.Elasticity, SOLIDS)]:
        ranges = {"k": (4, 5), "a": (1.5, 2)}
        problem = physics(cell_of(mesh, boundary), materials, shape=shape, parameters=ranges)
        expected = physics(cell_of(moved, boundary), materials, **K).solve({"k": 5}).tensor
        assert_close(problem.solve({"k": 5, "a": 2}).tensor, expected)
    small = rb.Elasticity(
        cell_of(sample("simplex", 2), boundary), SOLIDS, shape=shape[0], parameters=ranges
    )
    model = rb.train(small, tol=1e-3, progress=False)
    assert_bracket(model.evaluate({"k": 5, "a": 2}), small.solve({"k": 5, "a": 2}).tensor)
    with pytest.raises(rb.InputError, match=f'boundary="{boundary}" a shape map must leave'):
        rb.Conduction(holed(boundary), {0: 1, 1: 2}, shape=rb.Breakpoints({0: {0.25: 0.3}}))


@pytest.mark.parametrize("image", [False, True])
def test_holes_that_cut_faces_give_the_limit_of_a_soft_phase(image):
    labels = np.random.default_rng(0).integers(0, 2, (6, 5))
    labels[2:4, 0] = 2

    def cell(void):
        if image:
            return rb.Cell.from_voxels(labels, void=void, boundary="neumann")
        phases = np.where(labels == void, -1, labels).ravel()
        return make_cell(*box(labels.shape), lambda _: phases, boundary="neumann")

    with pytest.warns(rb.Notice, match="degenerate: holes cut its faces normal to y1,"):
        porous = cell(2)
    cases = [(rb.Conduction, CONDUCTORS, 1e-8), (rb.Elasticity, SOLIDS, rb.Isotropic(E=1e-8, nu=0))]
    for physics, materials, soft in cases:
        problem = physics(porous, materials, **K)
        tensor = problem.solve({"k": 3}).tensor
        assert_close(
            tensor, physics(cell(None), materials | {2: soft}, **K).solve({"k": 3}).tensor, 1e-6
        )
        assert tensor[0, 0] > 0.5 and np.abs(tensor[1:]).max() < 1e-9
        assert_bracket(rb.train(problem, tol=1e-4, progress=False).evaluate({"k": 3}), tensor)
    result = rb.Conduction(porous, {0: 1, 1: 3}).solve(certificate="exact")
    assert 0.8 * result.tensor[0, 0] < result.lower[0, 0] < result.tensor[0, 0]


def test_a_neumann_sample_that_carries_nothing():
    cut = make_cell(*box((4, 4)), lambda y: -1 * corner_box(y), boundary="neumann")
    parted = make_cell(*box((4, 4)), lambda y: -1 * (abs(y[0] - 0.4) < 0.1), boundary="neumann")
    for cell in (cut, parted):
        assert "So the tensor is zero." in repr(cell)
        assert np.abs(rb.Elasticity(cell, {0: SOLIDS[0]}).solve().tensor).max() < 1e-14
        problem = rb.Conduction(cell, {0: "k"}, **K)
        assert np.abs(problem.solve({"k": 2}, certificate="exact").lower).max() < 1e-10
        with pytest.raises(rb.InputError, match="nothing to train"):
            rb.train(problem)


@both
def test_islands_and_hinges_carry_nothing(boundary):
    plain = np.pad(np.zeros((5, 5), int), 2, constant_values=1)
    plain[2, 2] = 1
    loose = plain.copy()
    loose[3, 3] = loose[5, 5] = 1
    cells = [rb.Cell.from_voxels(labels, void=0, boundary=boundary) for labels in (plain, loose)]
    assert "1 floating island" in repr(cells[1])
    assert_close(*(rb.Elasticity(cell, {1: SOLIDS[0]}).solve().tensor for cell in cells), 1e-9)


def test_a_notch_is_a_hole_or_a_part_of_the_outline():
    def notched(y):
        return -1 * ((abs(y[0] - 0.5) < 0.25) & (y[1] < 0.25))

    def share(phases, **options):
        cell = make_cell(*box((4, 4)), phases, boundary="dirichlet", **options)
        assert cell.refined().volume_fractions == pytest.approx(cell.volume_fractions, rel=1e-12)
        return round(cell.volume_fractions[0], 9)

    def corner(y):
        return -1 * (y > 0.5).all(axis=0)

    with pytest.warns(rb.Notice, match="taken as a sample of that box"):
        assert share(notched) == 7 / 8
    with pytest.warns(rb.Notice, match="outline, notches and through-holes included"):
        assert share(corner) == 1
    assert share(notched, lattice="outline") == 1
    assert share(corner, lattice=np.eye(2)) == 3 / 4
    with pytest.raises(rb.InputError, match="no single outline"):
        share(lambda y: -1 * (abs(y[0] - 0.4) < 0.1), lattice="outline")
    with pytest.raises(rb.InputError, match="needs boundary="):
        make_cell(*box((2, 2)), lattice="outline")


@both
def test_local_fields_average_to_the_tensor(boundary, tmp_path):
    problem = rb.Elasticity(cell_of(sample("simplex", 2), boundary), SOLIDS, **K)
    rb.train(problem, tol=1e-8, progress=False).save(tmp_path / "model.npz")
    model, strain = rb.load(tmp_path / "model.npz"), np.array([1.0, 2, 3])
    local = rb.localize(model, {"k": 3}, strain)
    assert_close(
        local.weights.ravel() @ local.stress.reshape(-1, 3),
        model.evaluate({"k": 3}).tensor @ strain,
        1e-8,
    )
    square = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 1, 1)
    u = dolfinx.fem.Function(dolfinx.fem.functionspace(square, ("Lagrange", 1, (2,))))
    with pytest.raises(rb.InputError, match="copies do not fill"):
        rb.reconstruct(model, u, {"k": 3}, [[0.5, 0.5]], epsilon=0.1)


@pytest.mark.parametrize("outline", ["simplex", "L"])
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.filterwarnings("error::rb_dolfinx.Notice")
def test_a_cell_that_is_not_periodic_is_told_of_boundary(outline, dim):
    with pytest.raises((rb.InputError, rb.Notice), match='"dirichlet" or "neumann"'):
        cell_of(sample(outline, dim), "periodic")


def test_two_ranks():
    assert "passed" in run(2, Path(__file__).with_name("uniform_ranks_script.py"))
