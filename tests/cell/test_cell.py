"""Cells from meshes and images: what they accept, report and refuse."""

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest
from cell.meshes import assert_close, box, centre_box, corner_box, make_cell
from physics.reference import homogenize, hooke

import rb_dolfinx as rb

IMAGE = np.random.default_rng(0).integers(2, size=(5, 4))
MATERIALS = {0: 1.0, 1: 7.0}


def conductivity(cell):
    return rb.Conduction(cell, {p: MATERIALS[p] for p in cell.volume_fractions}).solve().tensor


def blob(y):
    return (y[0] < 0.7) & (y[1] < y[0])


def test_voxels_run_along_the_axes_and_have_the_given_size():
    labels = np.zeros((4, 2, 1), bool)
    labels[0] = True
    cell = rb.Cell.from_voxels(labels, size=(2, 3, 5))
    assert cell.volume_fractions == pytest.approx({0: 0.75, 1: 0.25})
    assert_close(cell.lattice, np.diag([2, 3, 5]))
    assert_close(conductivity(cell), np.diag([1 / (0.75 + 0.25 / 7), 2.5, 2.5]))
    assert_close(rb.Cell.from_voxels(labels).lattice, np.diag([1, 0.5, 0.25]))
    assert_close(rb.Cell.from_voxels(labels, size=8).lattice, np.diag([8, 4, 2]))


@pytest.mark.parametrize(
    "image, size",
    [(np.roll(IMAGE, (2, 1), (0, 1)), None), (np.tile(IMAGE, (2, 2)), None), (1.0 * IMAGE, 1e-7)],
    ids=["shifted", "tiled", "scaled"],
)
def test_the_same_medium_has_the_same_tensor(image, size):
    expected = homogenize(rb.Cell.from_voxels(IMAGE), {0: np.eye(2), 1: 7 * np.eye(2)})
    assert_close(conductivity(rb.Cell.from_voxels(image, size=size)), expected)


def test_a_rotated_cell_far_from_the_origin_has_the_rotated_tensors():
    points, cells = box((6, 6), simplices=True)
    c, s = np.cos(0.4), np.sin(0.4)
    turn = np.array([[c, -s], [s, c]])
    plain = make_cell(points, cells, blob)
    turned = make_cell(
        points @ turn.T + 1e3,
        cells,
        lambda y: blob(turn.T @ (y - 1e3) + [[0], [1e-6]]),
        lattice=turn.T,
    )
    assert_close(conductivity(turned), turn @ conductivity(plain) @ turn.T)
    bond = np.array(
        [[c * c, s * s, -2 * c * s], [s * s, c * c, 2 * c * s], [c * s, -c * s, c * c - s * s]]
    )
    solids = {0: rb.Isotropic(E=1, nu=0.3), 1: rb.Isotropic(E=9, nu=0.1)}
    before, after = (rb.Elasticity(cell, solids).solve().tensor for cell in (plain, turned))
    assert_close(after, bond @ before @ bond.T)


@pytest.mark.parametrize("hole", [False, True])
def test_a_skew_lattice_and_a_staggered_one(hole):
    points, cells = box((8, 8), simplices=True)
    lattice = np.array([[2, 0], [0.7, 1.1]])

    def phase(y):
        return np.where(hole & corner_box(y), -1, blob(y))

    skew = make_cell(
        points @ lattice, cells, lambda y: phase(np.linalg.solve(lattice.T, y)), lattice=lattice
    )
    bricks = make_cell(
        points, cells, lambda y: centre_box(y) * (1 - 2 * hole), lattice=[[1, 0], [0.25, 1]]
    )
    for cell in (skew, bricks):
        assert_close(conductivity(cell), homogenize(cell, {0: np.eye(2), 1: 7 * np.eye(2)}))


@pytest.mark.parametrize("dim", [2, 3])
def test_a_hole_in_the_corners_is_a_hole_in_the_centre(dim):
    mesh = box((4,) * dim)
    centre, corner = (make_cell(*mesh, lambda y, f=f: -1 * f(y)) for f in (centre_box, corner_box))
    assert corner.volume_fractions == pytest.approx({0: 1 - 0.5**dim})
    assert f"holes: {0.5**dim:.2%}" in repr(corner)
    assert_close(conductivity(corner), homogenize(centre, {0: np.eye(dim)}))


def test_a_strip_and_an_island_are_reported_and_averaged_over_the_whole_cell():
    labels = np.zeros((4, 5), int)
    labels[:, 1] = labels[1, 3] = 1
    with pytest.warns(rb.Notice) as notices:
        cell = rb.Cell.from_voxels(labels, void=0)
    island, blocked = (str(notice.message) for notice in notices)
    assert "1 floating island" in island and "does not percolate along y1" in blocked
    assert island in repr(cell)
    assert_close(conductivity(cell), np.diag([7 / 5, 0]))
    stiffness = rb.Elasticity(cell, {1: rb.Isotropic(E=1, nu=0.3)}, plane="stress").solve().tensor
    assert_close(stiffness, np.diag([1 / 5, 0, 0]))


def test_an_oblique_strip_is_reported_by_its_normal():
    stairs = np.eye(6) + np.roll(np.eye(6), 1, axis=0)
    with pytest.warns(rb.Notice, match=r"does not percolate along \(0.894, -0.447\)"):
        cell = rb.Cell.from_voxels(stairs, void=0.0, size=(1, 2))
    tensor = conductivity(cell)
    assert np.abs(tensor @ [2, -1]).max() < 1e-12 * tensor[0, 0]


@pytest.mark.filterwarnings("ignore::rb_dolfinx.Notice")
@pytest.mark.parametrize("options", [None, {"pc_type": "gamg"}], ids=["direct", "multigrid"])
@pytest.mark.parametrize(
    "physics, shape, void",
    [
        (rb.Conduction, (7, 6), 0.55),
        (rb.Conduction, (4, 3, 4), 0.75),
        (rb.Elasticity, (7, 6), 0.35),
        (rb.Elasticity, (4, 3, 4), 0.55),
        (rb.Elasticity, (2, 1, 3), 0.3),
        (rb.Elasticity, (7, 6), 0.55),
    ],
)
def test_random_scans_with_islands_and_hinges(physics, shape, void, options):
    for seed in range(8):
        random = np.random.default_rng(seed)
        labels = np.where(random.random(shape) < void, 0, random.integers(1, 3, shape))
        cell = rb.Cell.from_voxels(labels, void=0)
        unit = np.eye(cell.dim) if physics is rb.Conduction else hooke(1, 0.3, cell.dim)
        matrices = {phase: 100 ** (phase - 1) * unit for phase in cell.volume_fractions}
        tensor = physics(cell, matrices, petsc_options=options).solve().tensor
        np.testing.assert_allclose(
            tensor, homogenize(cell, matrices, singular=True), rtol=0, atol=1e-9
        )


def test_hinges_are_reported_for_elasticity():
    labels = np.zeros((4, 4), int)
    labels[0] = labels[:, 0] = labels[1, 1] = labels[2, 2] = 1
    cell = rb.Cell.from_voxels(labels, void=0)
    with pytest.warns(rb.Notice, match=r"1 part\(s\) hinged"):
        hinged = rb.Elasticity(cell, {1: hooke(1, 0.3, 2)}).solve().tensor
    labels[2, 2] = 0
    assert_close(hinged, homogenize(rb.Cell.from_voxels(labels, void=0), {1: hooke(1, 0.3, 2)}))


@pytest.mark.filterwarnings("error::rb_dolfinx.Notice")
@pytest.mark.parametrize("suffix", ["vtu", "mesh", "xdmf"])
def test_a_file_rounded_to_six_digits_is_periodic(suffix, tmp_path):
    points, cells = box((7, 7), simplices=True)
    lattice = np.array([[1, 0], [0.5, np.sqrt(0.75)]])
    tags = blob(points[cells].mean(axis=1).T).astype(np.int32)
    rounded = np.char.mod("%.6g", points @ lattice + 1 / 3).astype(float)
    path = tmp_path / f"cell.{suffix}"
    meshio.write_points_cells(
        path, np.c_[rounded, 0 * rounded[:, 0]], {"triangle": cells}, cell_data={"phase": [tags]}
    )
    cell = rb.Cell.from_file(path, lattice=lattice)
    exact = make_cell(points @ lattice, cells, lambda y: tags, lattice=lattice)
    assert_close(conductivity(cell), conductivity(exact), 1e-5)
    assert_close(rb.Conduction(cell, {0: 3, 1: 3}).solve().tensor, 3 * np.eye(2), 1e-13)
    with pytest.raises(rb.InputError, match=rf"cell\.{suffix}: .*no matching nodes"):
        rb.Cell.from_file(path, lattice=[[1, 0], [0.3, np.sqrt(0.75)]])


@pytest.mark.parametrize("dim", [2, 3])
def test_phases_that_share_no_nodes_are_refused(dim):
    points, cells = box((4,) * dim, simplices=True)
    inside = centre_box(points[cells].mean(axis=1).T)
    apart = np.r_[points, points], cells + len(points) * inside[:, None]
    with pytest.raises(rb.InputError, match=r"Phases \d and \d touch near .* share no nodes"):
        make_cell(*apart, centre_box)
    with pytest.warns(rb.Notice) as notices:
        make_cell(*apart)
    assert "crack" in str(notices[0].message)


def test_faces_that_do_not_cover_each_other_are_refused():
    with pytest.raises(rb.InputError, match=r"\(y1\) do not cover .* opposite \(0.375, 1\)"):
        make_cell(*box((4, 4)), lambda y: -1 * ((np.abs(y[0] - 0.375) < 0.1) & (y[1] < 0.25)))


@pytest.mark.parametrize(
    "options, message",
    [
        ({"labels": np.random.default_rng(0).random((9, 9))}, "grey-scale"),
        ({"labels": np.arange(256, dtype=np.uint8).reshape(16, 16)}, "256 values.*grey-scale"),
        ({"labels": [[1, np.nan]]}, "not whole numbers"),
        ({"labels": [["a", "b"]]}, "integers or booleans"),
        ({"labels": [1, 2]}, "2D or 3D"),
        ({"labels": [[1, 2], [1]]}, "rows differ"),
        ({"labels": [[1, 1]], "void": 1}, "Every voxel"),
        ({"labels": IMAGE, "void": 0.5}, "void must be"),
        ({"labels": IMAGE, "size": (1, 0)}, "positive side lengths"),
        ({"labels": IMAGE, "size": (1, 1, 1)}, "positive side lengths"),
    ],
)
def test_bad_images_are_refused(options, message):
    with pytest.raises(rb.InputError, match=message):
        rb.Cell.from_voxels(**options)


def test_an_image_too_large_for_memory_is_refused_at_once():
    with pytest.raises(rb.SolverError, match="5000 x 5000 x 5000 voxels"):
        rb.Cell.from_voxels(np.broadcast_to(True, (5000,) * 3))


@pytest.mark.parametrize(
    "options, message",
    [
        ({"lattice": [[1, 0], [2, 0]]}, "not independent"),
        ({"lattice": np.eye(3)}, "2 finite period vectors"),
        ({"lattice": np.eye(2) / 2}, "4 times the volume"),
        ({"lattice": [[1, 0], [0.3, 1]]}, "no matching nodes"),
        ({"names": {0: "matrix"}}, "names must map names"),
    ],
)
def test_bad_lattices_and_names_are_refused(options, message):
    with pytest.raises(rb.InputError, match=message):
        make_cell(*box((2, 2)), **options)


def test_bad_meshes_and_tags_are_refused():
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 2, 2)
    first = np.zeros(1, np.int32)
    with pytest.raises(rb.InputError, match="7 of the mesh's cells have no tag"):
        rb.Cell(mesh, dolfinx.mesh.meshtags(mesh, 2, first, first))
    with pytest.raises(rb.InputError, match="tags of dimension 2"):
        rb.Cell(mesh, dolfinx.mesh.meshtags(mesh, 0, first, first))
    with pytest.raises(rb.InputError, match="from_file"):
        rb.Cell("cell.msh")
    mesh.geometry.x[:, 1] = np.minimum(mesh.geometry.x[:, 1], 0.5)
    with pytest.raises(rb.InputError, match="flat or tangled"):
        rb.Cell(mesh)


@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
def test_an_exception_may_unwind_past_a_temporary_problem():
    def solved():
        problem = rb.Conduction(rb.Cell.from_voxels(IMAGE), MATERIALS)
        problem.solve()
        return problem

    with pytest.raises(rb.InputError, match="Isotropic takes"):
        print(rb.Cell.from_voxels(IMAGE), solved(), rb.Isotropic(E=1))
