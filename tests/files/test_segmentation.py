"""Which images are taken as labels, and cells of many phases."""

import tracemalloc

import numpy as np
import pytest
from cell.meshes import assert_close
from scipy import ndimage
from scipy.spatial import KDTree

import rb_dolfinx as rb
from rb_dolfinx.files.segmentation import require_segmented


def polycrystal(shape, grains, *, ordered=False):
    seeds = np.random.default_rng(0).random((grains, len(shape))) * shape
    seeds = seeds[seeds[:, 0].argsort()] if ordered else seeds
    return KDTree(seeds, boxsize=shape).query(np.moveaxis(np.indices(shape), 0, -1))[1]


def noise(shape):
    return np.random.default_rng(1).standard_normal(shape)


def smooth(shape, width):
    return ndimage.gaussian_filter(noise(shape), width, mode="wrap")


def grey(image, dtype=np.uint8):
    return np.rint((image - image.min()) / np.ptp(image) * np.iinfo(dtype).max).astype(dtype)


SEGMENTED = {
    "100 grains": lambda: polycrystal((64, 64), 100),
    "small grains": lambda: polycrystal((24, 24), 100),
    "small grains in 3D": lambda: polycrystal((12, 12, 12), 100),
    "thousands": lambda: polycrystal((40, 40, 40), 4000),
    "in the order of a scan": lambda: polycrystal((64, 64), 70, ordered=True),
    "columns": lambda: polycrystal((48, 48), 100)[..., None].repeat(3, axis=2),
    "one slice": lambda: polycrystal((48, 48, 1), 100).astype(float),
    "tiled": lambda: np.tile(polycrystal((64, 64), 100), (2, 2)),
    "blocks": lambda: np.kron(np.arange(100).reshape(10, 10), np.ones((2, 2), int)),
    "cubes": lambda: np.kron(np.arange(1000).reshape(10, 10, 10), np.ones((2, 2, 2), int)),
    "particles and specks": lambda: ndimage.label(smooth((200, 200), 1) > 0.4)[0],
    "orientation classes": lambda: polycrystal((200, 200), 600) % 100,
    "64 values at random": lambda: np.random.default_rng(0).integers(64, size=(50, 50)),
}
GREY = {
    "noise": lambda: noise((64, 64)),
    "small noise": lambda: noise((10, 10)),
    "small and smooth": lambda: smooth((12, 12), 3),
    "smooth": lambda: smooth((128, 128), 8),
    "very smooth": lambda: smooth((800, 800), 100),
    "smooth in 3D": lambda: smooth((32, 32, 32), 6),
    "smooth with faint noise": lambda: grey(smooth((400, 400), 60)) + 0.7 * noise((400, 400)),
    "ramp": lambda: np.indices((1000, 4))[0],
    "extruded": lambda: noise((32, 32, 1)).repeat(8, axis=2),
    "enlarged": lambda: np.kron(grey(noise((64, 64))), np.ones((2, 2))),
    "two noisy phases": lambda: (smooth((64, 64), 4) > 0) + 0.05 * noise((64, 64)),
    "blurred edges": lambda: ndimage.gaussian_filter(1.0 * (smooth((128, 128), 12) > 0), 0.8),
    "masked": lambda: np.pad(np.abs(noise((20, 20))), 100),
    "denoised": lambda: ndimage.median_filter(grey(noise((128, 128))), 3),
}


@pytest.mark.parametrize("name", SEGMENTED)
def test_labels_are_accepted(name):
    labels = SEGMENTED[name]()
    assert len(np.unique(labels)) >= 64
    require_segmented(labels)


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@pytest.mark.parametrize("name", GREY)
def test_a_grey_image_gets_its_hint(name, dtype):
    with pytest.raises(rb.InputError, match=r"grey-scale.*threshold"):
        require_segmented(grey(GREY[name](), dtype))


def test_memory_does_not_grow_with_the_image():
    labels = np.broadcast_to(polycrystal((100, 100), 200).astype(float), (3000, 100, 100))
    tracemalloc.start()
    require_segmented(labels)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 80e6 < labels.nbytes / 2


def test_labels_keep_their_value_or_are_refused():
    assert set(rb.Cell.from_voxels([[1, 2**40]]).tags.values) == {1, 2**40}
    with pytest.raises(rb.InputError, match="64-bit"):
        rb.Cell.from_voxels([[1, 1e30]])


def test_thousands_of_phases_have_their_fractions_and_short_messages():
    labels = polycrystal((160, 160), 2000)
    cell = rb.Cell.from_voxels(labels)
    numbers, counts = np.unique(labels, return_counts=True)
    assert list(cell.volume_fractions) == numbers.tolist()
    assert_close([*cell.volume_fractions.values()], counts / labels.size, 1e-13)
    assert len(repr(cell)) < 500 and f"{len(numbers) - 12:,} more" in repr(cell)
    with pytest.raises(rb.InputError, match=r"no phase -1\. .{,80} more\.$"):
        rb.Conduction(cell, {-1: 1})


def test_a_polycrystal_is_the_medium_of_its_materials():
    labels = polycrystal((32, 32), 100)
    grains = rb.Conduction(rb.Cell.from_voxels(labels), {p: 1 + p % 3 for p in np.unique(labels)})
    merged = rb.Conduction(rb.Cell.from_voxels(labels % 3), {0: 1, 1: 2, 2: 3})
    assert_close(grains.solve().tensor, merged.solve().tensor)
