"""Images as cells: what is known without a mesh, and that the mesh agrees."""

import tracemalloc

import numpy as np
import pytest
import scipy.ndimage

import rb_dolfinx as rb
from rb_dolfinx.cell import voxel_domain
from rb_dolfinx.cell.builder import original_cells
from rb_dolfinx.cell.cell import domain_of
from rb_dolfinx.files.images import write_vti
from rb_dolfinx.runtime import memory

pytestmark = pytest.mark.filterwarnings("ignore::rb_dolfinx.Notice")
POROUS = [((7, 6), 0.4), ((5, 6), 0.6), ((1, 5), 0.4), ((4, 3, 4), 0.75), ((2, 1, 3), 0.5)]


def porous(shape, void, seed):
    labels = 1 * (np.random.default_rng(seed).random(shape) > void)
    labels.flat[seed % labels.size] = 2
    return labels


def blobs(shape, mode):
    noise = np.random.default_rng(0).normal(size=shape)
    return scipy.ndimage.gaussian_filter(noise, 3, mode=mode) > 0


@pytest.mark.parametrize("shape, void", [*POROUS, ((4, 4, 4), 0.9)])
def test_an_image_and_its_mesh_give_the_same_findings(shape, void):
    for seed in range(12):
        size = (1, 2, 3)[: len(shape)]
        image = domain_of(rb.Cell.from_voxels(porous(shape, void, seed), void=0, size=size))
        for name in ("notices", "hinges", "has_holes", "size", "cell_type", "geometry_degree"):
            assert getattr(image, name) == getattr(image.meshed, name)
        assert image.fractions == pytest.approx(image.meshed.fractions, rel=1e-12)


@pytest.mark.parametrize("shape, void", POROUS)
def test_the_findings_under_mirror_are_those_of_the_reflected_cell(shape, void):
    for seed in range(20):
        labels = porous(shape, void, seed)
        reflected = np.pad(labels, [(0, n) for n in shape], "symmetric")
        sample = domain_of(rb.Cell.from_voxels(labels, void=0, boundary="mirror"))
        whole = domain_of(rb.Cell.from_voxels(reflected, void=0))
        assert (sample.notices, sample.hinges) == (whole.notices, whole.hinges)


@pytest.mark.parametrize("dtype", [np.int64, ">i2", np.float32])
def test_regions_number_the_phases_in_order_with_void_last(dtype):
    labels = np.array([[7, -3, 0], [500, 7, 9]], dtype).T
    cell = rb.Cell.from_voxels(labels, void=[0, 9, 11])
    regions = domain_of(cell).voxels.regions
    assert regions.T.tolist() == [[1, 0, 3], [2, 1, 3]]
    assert regions.dtype == np.uint8 and regions.flags.c_contiguous and not regions.flags.writeable
    assert cell.volume_fractions == {-3: 1 / 6, 7: 2 / 6, 500: 1 / 6}
    assert cell.tags.values[np.argsort(original_cells(cell.mesh))].tolist() == [7, 500, -3, 7]


def test_256_grains_leave_a_number_for_void():
    grains = np.random.default_rng(0).permutation(256).reshape(16, 16).repeat(4, 0).repeat(4, 1)
    regions = domain_of(rb.Cell.from_voxels(grains)).voxels.regions
    assert regions.dtype == np.uint16 and (regions == grains).all()


def test_a_large_image_is_analysed_in_a_few_bytes_a_voxel_and_not_meshed(monkeypatch):
    monkeypatch.delattr(voxel_domain, "mesh_voxels")
    labels = np.tile(blobs((32,) * 3, "wrap"), (4, 4, 4))
    tracemalloc.start()
    cell = rb.Cell.from_voxels(labels, void=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10 * labels.size
    assert f"{labels.sum():,} hexahedron" in repr(cell)


def test_a_mesh_that_cannot_fit_is_refused_when_it_is_asked_for(monkeypatch):
    monkeypatch.setattr(memory, "machine_memory", lambda: 1e8)
    cell = rb.Cell.from_voxels(np.zeros((50, 50, 50), bool))
    with pytest.raises(rb.SolverError, match=r"mesh of 50 x 50 x 50 voxels needs .* 0.4 GB"):
        print(cell.mesh)


@pytest.mark.filterwarnings("error::rb_dolfinx.Notice")
@pytest.mark.parametrize("shape", [(200, 200), (40, 40, 40)])
def test_a_printed_scan_says_that_its_faces_differ(shape):
    scan = blobs(shape, ["wrap", *["reflect"] * (len(shape) - 1)])
    assert "differ along y1" in (text := repr(rb.Cell.from_voxels(scan))) and "boundary=" in text
    mirrored = repr(rb.Cell.from_voxels(scan, boundary="mirror"))
    assert "differ" not in mirrored and "boundary: mirror" in mirrored
    for periodic in (blobs(shape, "wrap"), np.indices(shape)[0] < 9):
        assert "differ" not in repr(rb.Cell.from_voxels(periodic))


def test_every_constructor_refuses_an_unknown_boundary():
    mesh = rb.Cell.from_voxels([[0]]).mesh
    for make, source in [
        (rb.Cell, mesh),
        (rb.Cell.from_file, "a.msh"),
        (rb.Cell.from_voxels, [[0]]),
    ]:
        with pytest.raises(rb.InputError, match=r"^boundary must be one of"):
            make(source, boundary="open")


def test_a_scan_has_the_files_axes_and_voxel_size_unless_size_is_given(tmp_path):
    greys = np.random.default_rng(0).integers(256, size=(4, 3, 2), dtype=np.uint8)
    write_vti(path := tmp_path / "scan.vti", (0.5, 2, 3), {"grey": greys})
    with pytest.warns(rb.Notice, match="The file gives the voxel's"):
        cell = rb.Cell.from_image(path, thresholds=[60, 90], void=1, boundary="mirror")
    expected = np.where(greys < 60, 0, np.where(greys < 90, 2, 1))
    assert np.array_equal(domain_of(cell).voxels.regions, expected)
    assert [*cell.volume_fractions] == [0, 2] and domain_of(cell).boundary == "mirror"
    assert np.diag(cell.lattice).tolist() == [2, 6, 6]
    assert np.diag(rb.Cell.from_image(path, size=8).lattice).tolist() == [8, 6, 4]


def test_a_raw_scan_that_cannot_fit_is_refused_before_it_is_read(tmp_path, monkeypatch):
    with (path := tmp_path / "scan.raw").open("wb") as file:
        file.truncate(2 * 200**3)
    monkeypatch.setattr(memory, "machine_memory", lambda: 1e8)
    monkeypatch.delattr("rb_dolfinx.files.images.reader.gather_labels")
    with pytest.raises(rb.SolverError, match=r"200 x 200 x 200 voxels needs an estimated 0.8 GB"):
        rb.Cell.from_image(path, shape=(200, 200, 200), dtype=">u2")
