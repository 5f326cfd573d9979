"""Tiles, partial contacts and curved boundaries, at any scale, and what a cell keeps to itself."""

import warnings
from pathlib import Path

from mpi4py import MPI

import dolfinx
import launcher
import numpy as np
import pytest
import ufl
from cell.meshes import assert_close, box, centre_box, corner_box, make_cell, skewed

import rb_dolfinx as rb
from rb_dolfinx.cell.cell import domain_of
from rb_dolfinx.files.readers import read_mesh

pytestmark = pytest.mark.filterwarnings("ignore::rb_dolfinx.Notice")

INPUTS = Path(__file__).parents[1] / "data" / "inputs"


def conductivity(cell, **options):
    return rb.Conduction(cell, dict.fromkeys(cell.volume_fractions, 1), **options).solve().tensor


def test_a_hexagon_needs_its_lattice():
    path = INPUTS / "hexagonal_prism.inp"
    with pytest.warns(rb.Notice, match=r"bounding box along y1,.*`lattice`"):
        rb.Cell.from_file(path)
    with warnings.catch_warnings(action="error"):
        cell = rb.Cell.from_file(path, lattice=[[1, 0, 0], [0.5, 0.75**0.5, 0], [0, 0, 0.25]])
    assert_close(conductivity(cell), np.eye(3))


def test_a_turned_square_needs_its_lattice():
    points, cells = box((3, 3))
    with pytest.warns(rb.Notice, match=r"bounding box along y0, y1,.*`lattice`"):
        make_cell(points @ [[1, 1], [-1, 1]], cells)


def leaning_bar(counts, lean):
    points, cells = box(counts)
    points[:, 0] += lean * points[:, -1]
    return make_cell(points, cells, lattice=np.diag([2, 2, 1][-len(counts) :]))


def test_a_leaning_bar_is_refused():
    with pytest.raises(rb.InputError, match="covers only 55%"):
        rb.Cell.from_file(INPUTS / "leaning_bar.inp", lattice=np.diag([2, 2, 1]))


@pytest.mark.parametrize("counts", [(1, 4), (50, 4), (1, 1, 4), (3, 3, 4), (50, 2, 4)])
def test_the_verdict_on_an_overlap_does_not_depend_on_the_mesh(counts):
    with pytest.raises(rb.InputError, match="covers only 80%"):
        leaning_bar(counts, 0.2)
    with pytest.warns(rb.Notice, match=r"overlap by 97\.0%"):
        cell = leaning_bar(counts, 0.03)
    assert conductivity(cell)[-1, -1] == pytest.approx(0.5 ** (len(counts) - 1), rel=0.01)


def test_a_strut_that_misses_is_refused_beside_a_wall_that_fits():
    def solid(y):
        return (y[0] < 0.5) | ((np.abs(y[0] - 0.75) < 0.1) & (np.abs(y[1] - 0.5) < 0.1))

    points, cells = box((10, 10, 2))
    tags = solid(points[cells].mean(axis=1).T) - 1
    points[:, 1] += 0.07 * points[:, 2] * (points[:, 0] > 0.55)
    with pytest.raises(rb.InputError, match="covers only 65%"):
        make_cell(points, cells, lambda y: tags, lattice=np.eye(3))


@pytest.mark.parametrize("counts", [(10, 2), (10, 10, 2), (20, 20, 2)])
def test_a_small_pit_in_one_face_is_refused(counts):
    def pit(y):
        return -1 * ((np.abs(y[:-1] - 0.45) < 0.05).all(axis=0) & (y[-1] < 0.5))

    with pytest.raises(rb.InputError, match=r"do not cover .* hole whose rim"):
        make_cell(*box(counts), pit)


def test_a_gyroid_whose_rims_differ():
    cell = rb.Cell.from_file(INPUTS / "gyroid.vtu")
    assert "crack" not in repr(cell)
    np.testing.assert_allclose(conductivity(cell).diagonal(), 0.205, rtol=0.02)


@pytest.mark.parametrize("twist, overlap", [(0.02, "98"), (0.04, "96")])
def test_a_gyroid_whose_rims_differ_more_is_tied_with_moderate_weights(twist, overlap):
    mesh = read_mesh(INPUTS / "gyroid.vtu")
    y = mesh.points
    with pytest.warns(rb.Notice, match=f"overlap by {overlap}"):
        cell = make_cell(y + twist * np.sin(np.pi * y) * np.roll(y - 0.5, 1, axis=1), mesh.cells)
    np.testing.assert_allclose(conductivity(cell).diagonal(), 0.205, rtol=0.02)
    assert np.abs(domain_of(cell).space(1, 1).prolongation.getValuesCSR()[2]).max() < 20


def test_an_island_across_faces_that_overlap_in_part_carries_nothing():
    points, cells = box((40, 2, 4), simplices=True)
    tags = (np.abs(points[cells].mean(axis=1)[:, 2] - 0.5) > 0.25) - 1
    points[:, 0] += 0.06 * points[:, 2]
    cell = make_cell(points, cells, lambda y: tags, lattice=np.diag([2, 2, 1]))
    assert "1 floating island" in repr(cell)
    assert np.abs(rb.Elasticity(cell, {0: rb.Isotropic(E=1, nu=0.3)}).solve().tensor).max() < 1e-9


def test_curved_elements_show_no_crack():
    cell = rb.Cell.from_file(INPUTS / "curved_disc.inp", lattice=np.eye(2))
    assert "crack" not in repr(cell) and "1 floating island" in repr(cell)


@pytest.mark.parametrize(
    "labels, along",
    [
        (np.indices((4, 4)).sum(axis=0) % 2, "y0, y1"),
        (np.indices((2, 2, 3))[:2].sum(axis=0) % 2, "y0, y1"),
        (np.eye(3), r"\(0.707, 0.707\)"),
        ([[1, 1, 1, 1], [1, 0, 0, 0], [0, 1, 0, 0], [0, 1, 0, 0]], "y0"),
        ([[1, 1, 1, 1], [0, 1, 0, 0], [0, 1, 1, 0]], None),
        ([[0, 1, 0, 0], [1, 1, 1, 1], [0, 0, 1, 0]], "y0"),
    ],
)
def test_contacts_at_corners_are_reported_where_they_are_the_only_path(labels, along):
    if along is None:
        assert "corners" not in repr(rb.Cell.from_voxels(labels, void=0))
    else:
        with pytest.warns(rb.Notice, match=f"Along {along} every path .* edges or corners"):
            rb.Cell.from_voxels(labels, void=0)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("move", [np.copy, skewed])
@pytest.mark.parametrize(
    "scale, aspect, offset",
    [(1e-12, 1, 0), (1e12, 1, 0), (1e-12, 1, 1e7), (1, 1, -1e9), (1, 1e4, 0), (1e9, 1e-4, 1e3)],
)
def test_a_porous_cell_may_be_scaled_stretched_and_far_away(dim, move, scale, aspect, offset):
    points, cells = box((8,) * dim, simplices=True)
    tags = -1 * corner_box(points[cells].mean(axis=1).T)
    stretch = np.array([aspect, 1, 1][:dim])
    plain, near = (make_cell(move(points) * s, cells, lambda y: tags) for s in (1, stretch))
    cell = make_cell((move(points) + offset) * stretch * scale, cells, lambda y: tags)
    assert repr(cell).splitlines()[2:] == repr(plain).splitlines()[2:]

    def unstretched(cell):
        tensor = rb.Conduction(cell, {0: np.diag(stretch**2)}).solve().tensor
        return tensor / np.outer(stretch, stretch)

    tolerance = 1e-10 + 1e-14 * abs(offset)
    assert_close(unstretched(cell), unstretched(near), tolerance)
    if move is np.copy:  # other faces are tied by distances, which a stretch changes
        assert_close(unstretched(cell), conductivity(plain), tolerance)


def test_a_cell_keeps_its_own_tags_names_lattice_and_labels():
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 2, 2)
    tags = dolfinx.mesh.meshtags(mesh, 2, np.arange(8, dtype=np.int32), np.arange(8) // 4)
    names, lattice, labels, size = {"a": 0}, np.eye(2), np.eye(2, dtype=np.int64), np.ones(2)
    cells = (
        rb.Cell(mesh, tags, lattice=lattice, names=names),
        rb.Cell.from_voxels(labels, size=size),
    )

    def states():
        tensors = [rb.Conduction(cell, {0: 1, 1: 5}).solve().tensor.tolist() for cell in cells]
        return tensors, [(repr(cell), cell.tags.values.tolist()) for cell in cells]

    before = states()
    names["a"] = 1
    for array in (lattice, labels, size, cells[0].lattice):
        array *= 3
    for values in (tags.values, cells[0].tags.values):
        if values.flags.writeable:
            values[:] = 0
    cells[0].names.clear()
    cells[0].volume_fractions.clear()
    assert states() == before


def test_a_moved_mesh_is_refused_or_ignored():
    cell = make_cell(*box((4, 4)), centre_box)
    rb.extend_motion(cell, lambda y: y[:2] - 0.5, phase=1)
    cell.mesh.geometry.x[:] *= 2
    with pytest.raises(rb.InputError, match="have moved"):
        rb.extend_motion(cell, lambda y: y[:2] - 0.5, phase=1)
    wave = ufl.sin(2 * np.pi * ufl.SpatialCoordinate(cell.mesh)[0])
    shape = rb.Displacements([(0.01, ufl.as_vector([wave, 0]))])
    with pytest.raises(rb.InputError, match="have moved"):
        rb.Conduction(cell, {0: 1, 1: 1}, shape=shape)
    drawn = rb.plot.cell(cell).collections[0].get_paths()
    assert max(path.vertices.max() for path in drawn) == 1


def test_two_ranks_find_the_same(tmp_path):
    script = tmp_path / "cells.py"
    script.write_text(f"""
from mpi4py import MPI
import numpy as np, pytest, rb_dolfinx as rb

def findings(comm):
    speckle = np.random.default_rng(3).random((8, 8, 8)) < 0.2
    grains = np.kron(np.arange(100).reshape(10, 10), np.ones((2, 2), int))
    cells = [
        rb.Cell.from_file("{INPUTS}/gyroid.vtu", comm=comm),
        rb.Cell.from_file("{INPUTS}/hexagonal_prism.inp", comm=comm),
        rb.Cell.from_file("{INPUTS}/curved_disc.inp", lattice=np.eye(2), comm=comm),
        rb.Cell.from_voxels(speckle, void=0, comm=comm),
        rb.Cell.from_voxels(grains, comm=comm),
        rb.Cell.from_voxels([[1]], comm=comm),
    ]
    with pytest.raises(rb.InputError, match="55%"):
        rb.Cell.from_file("{INPUTS}/leaning_bar.inp", lattice=np.diag([2, 2, 1]), comm=comm)
    return [*map(repr, cells)], rb.Conduction(cells[0], {{0: 1}}).solve().tensor

(texts, tensor), (serial_texts, serial) = findings(MPI.COMM_WORLD), findings(MPI.COMM_SELF)
assert texts == serial_texts and "edges or corners" in texts[3]
np.testing.assert_allclose(tensor, serial, rtol=0, atol=1e-10)
""")
    launcher.run(2, script)


@pytest.mark.parametrize("counts", [(4, 2), (4, 5), (4, 4, 3)])
@pytest.mark.parametrize(("strips", "degree"), [(1, 1), (2, 1), (2, 2)])
@pytest.mark.parametrize("warp", [np.copy, skewed])
def test_a_crack_stays_open_where_it_crosses_the_faces(counts, strips, degree, warp):
    points, cells = box(counts, simplices=True)
    middles = points[cells].mean(axis=1)[:, :1]
    for place in (0.25, 0.75)[:strips]:
        cells = cells + len(points) * ((points[cells, 0] == place) & (middles > place))
        points = np.r_[points, points]
    used, cells = np.unique(cells, return_inverse=True)
    cell = make_cell(warp(points[used]), cells)
    assert "does not percolate along y0" in repr(cell)
    expected = np.diag([0, 1, 1][: len(counts)])
    np.testing.assert_allclose(conductivity(cell, degree=degree), expected, rtol=0, atol=1e-10)
