"""A size that the user gives replaces the file's own."""

import warnings

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose

import rb_dolfinx as rb

LABELS = np.indices((2, 3, 4)).sum(axis=0).astype(np.uint8) % 2


def stack(path, pixel, **metadata):
    metadata = {"axes": "ZYX", "unit": "mm"} | metadata
    tifffile.imwrite(path, LABELS, imagej=True, resolution=(1 / pixel,) * 2, metadata=metadata)
    return path


@pytest.mark.parametrize(
    "metadata, size",
    [({"spacing": 0.5}, 8.0), ({}, (8, 6, 4)), ({"spacing": 2, "zunit": "frame"}, (8, 6, 4))],
)
def test_nothing_is_said_of_a_voxel_size_that_is_not_used(tmp_path, metadata, size):
    path = stack(tmp_path / "scan.tif", 0.5, **metadata)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        cell = rb.Cell.from_image(path, size=size)
        with pytest.raises((rb.Notice, rb.FileError), match=r"voxel's|between slices"):
            rb.Cell.from_image(path)
    assert_allclose(cell.lattice, np.diag([8.0, 6, 4]), rtol=1e-14)


def test_one_number_that_makes_oblong_voxels_cubes_is_told(tmp_path):
    with pytest.warns(rb.Notice, match="cubes, but the file gives them the sides 0.5 × 0.5 × 2"):
        rb.Cell.from_image(stack(tmp_path / "scan.tif", 0.5, spacing=2), size=8.0)
