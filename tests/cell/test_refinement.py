"""A refined cell has the same geometry, and the tensor of the finer mesh."""

from mpi4py import MPI

import launcher
import numpy as np
import pytest
from cell.meshes import TYPES, assert_close, box, centre_box, make_cell

import rb_dolfinx as rb
from rb_dolfinx.cell.cell import cell_from_arrays, domain_of
from rb_dolfinx.cell.geometry import lagrange, tabulate
from rb_dolfinx.files.mesh_data import MeshData
from rb_dolfinx.runtime import memory

pytestmark = pytest.mark.filterwarnings("error::rb_dolfinx.Notice")


def conductivity(cell):
    return rb.Conduction(cell, {0: 1.0, 1: 7.0}).solve().tensor


def curved_cell(dim, simplices):
    """A periodic cell of order 2, whose phases meet along curved facets."""
    points, cells = box((4,) * dim, simplices)
    cell_type, tags = TYPES[dim, cells.shape[1]], centre_box(points[cells].mean(axis=1).T)
    nodes = tabulate(cell_type, 1, lagrange(cell_type, 2).points)[0] @ points[cells]
    points, numbers = np.unique(np.rint(8 * nodes.reshape(-1, dim)) / 8, True, True, axis=0)[::2]
    points += 0.04 * np.sin(2 * np.pi * points) * np.cos(2 * np.pi * np.roll(points, 1, axis=1))
    data = MeshData(points, numbers.reshape(len(cells), -1), cell_type, 2, 1 * tags, {"core": 1})
    return cell_from_arrays(MPI.COMM_SELF, data)


def test_an_image_stays_an_image():
    labels = np.array([[[3, 5], [0, 3]], [[3, 3], [5, 3]], [[3, 3], [3, 3]]])
    options = {"void": 0, "size": (1, 2, 3), "boundary": "mirror"}
    fine = rb.Cell.from_voxels(labels, **options).refined()
    expected = rb.Cell.from_voxels(np.kron(labels, np.ones((2, 2, 2))), **options)
    assert repr(fine) == repr(expected)
    assert np.array_equal(domain_of(fine).voxels.regions, domain_of(expected).voxels.regions)


@pytest.mark.parametrize("dim, simplices", [(2, False), (2, True), (3, False)])
def test_a_refined_grid_is_the_finer_grid(dim, simplices):
    coarse, fine = (make_cell(*box((n,) * dim, simplices), centre_box) for n in (4, 8))
    assert_close(conductivity(coarse.refined()), conductivity(fine))


@pytest.mark.parametrize("simplices", [False, True])
@pytest.mark.parametrize("dim", [2, 3])
def test_curved_elements_keep_their_shape_and_their_neighbours(dim, simplices):
    cell = curved_cell(dim, simplices)
    fine = cell.refined()
    before, after = domain_of(cell), domain_of(fine)
    assert after.size == 2**dim * before.size and not after.has_holes and not after.surface.seams
    assert len(after.geometry.points) == 17**dim
    assert fine.names == {"core": 1} and np.array_equal(fine.lattice, cell.lattice)
    assert abs(cell.volume_fractions[1] - 0.5**dim) > 1e-3
    assert fine.volume_fractions == pytest.approx(cell.volume_fractions, rel=1e-12)


def test_tetrahedra_do_not_flatten_and_give_a_softer_tensor():
    def worst_shape(cell):
        geometry = domain_of(cell).geometry
        corners = geometry.points[geometry.cells]
        longest = np.linalg.norm(corners[:, None] - corners[:, :, None], axis=3).max(axis=(1, 2))
        return (np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / longest**3).min()

    cell = make_cell(*box((2, 2, 2), True), lambda y: (y < 0.5).all(axis=0))
    fine = cell.refined().refined()
    assert worst_shape(fine) > 0.99 * worst_shape(cell)
    assert np.linalg.eigvalsh(conductivity(cell) - conductivity(fine)).min() > 0


def test_a_crack_stays_open_in_a_skew_lattice():
    points, cells = box((4, 4))
    apart = cells + len(points) * centre_box(points[cells].mean(axis=1).T)[:, None]
    lattice = np.array([[2, 0], [0.7, 1.1]])
    with pytest.warns(rb.Notice):
        cell = make_cell(np.r_[points, points] @ lattice, apart, lattice=lattice)
    with pytest.warns(rb.Notice):
        fine = cell.refined()
    assert "1 floating island" in repr(fine) and np.array_equal(fine.lattice, lattice)


def test_the_boundary_of_a_mesh_stays():
    assert "boundary: mirror" in repr(make_cell(*box((2, 2)), boundary="mirror").refined())


def test_a_refinement_that_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "machine_memory", lambda: 1e8)
    with pytest.raises(rb.SolverError, match="140 x 140 x 140 voxels"):
        rb.Cell.from_voxels(np.zeros((70, 70, 70), bool)).refined()


SCRIPT = """
import sys
from mpi4py import MPI
import numpy as np
import pytest
import rb_dolfinx as rb
from rb_dolfinx.cell.sections import phase_sections
from rb_dolfinx.cell.cell import domain_of

def seen(comm):
    image = rb.Cell.from_image(sys.argv[1], void=2, comm=comm)
    if comm.rank == 0:
        assert image.mesh.topology.index_map(2).size_global == 29
    mesh = rb.Cell(image.mesh, image.tags).refined()
    tensors = [rb.Conduction(c, {0: 1, 1: 7}).solve().tensor for c in (image.refined(), mesh)]
    return tensors, phase_sections(domain_of(mesh), np.zeros(2))[0].indices

(tensors, picture), (serial, serial_picture) = seen(MPI.COMM_WORLD), seen(MPI.COMM_SELF)
np.testing.assert_allclose(tensors, [serial[0]] * 2, rtol=0, atol=1e-9)
assert np.array_equal(picture, serial_picture)
with pytest.raises(rb.FileError, match="absent"):
    rb.Cell.from_image("absent.npy")
"""


def test_reading_and_refining_on_two_ranks(tmp_path):
    labels = np.random.default_rng(0).integers(2, size=(6, 5))
    labels[2, 2] = 2
    np.save(tmp_path / "image.npy", labels)
    (tmp_path / "script.py").write_text(SCRIPT)
    launcher.run(2, tmp_path / "script.py", tmp_path / "image.npy")
