"""The images of the scan benchmarks, as labels[y0, y1, y2], and the problems on them."""

from __future__ import annotations

import os

import numpy as np
from scipy import ndimage

import rb_dolfinx as rb
from rb_dolfinx.files.images import read_image

POROUS_IMAGE = "RB_BENCH_POROUS_IMAGE"


def _centres(n: int) -> tuple[np.ndarray, ...]:
    return np.ix_(*[(np.arange(n) + 0.5) / n] * 3)


def sphere(n: int) -> np.ndarray:
    """1 in a centred sphere of radius 0.4."""
    x, y, z = (axis - 0.5 for axis in _centres(n))
    return (x**2 + y**2 + z**2 < 0.4**2).astype(np.uint8)


def gyroid(n: int) -> np.ndarray:
    """1 in a sheet gyroid."""
    x, y, z = (2 * np.pi * axis for axis in _centres(n))
    level = np.sin(x) * np.cos(y) + np.sin(y) * np.cos(z) + np.sin(z) * np.cos(x)
    return (np.abs(level) < 0.45).astype(np.uint8)


def porous(n: int) -> np.ndarray:
    """1 in the solid of a sample with 45% pores, which like a crop of a scan is not periodic.

    If the variable `POROUS_IMAGE` names a scan, it is the middle of that, and its least label is
    the pores'.
    """
    if path := os.environ.get(POROUS_IMAGE):
        labels = read_image(path).labels
        if labels.ndim != 3 or min(labels.shape) < n:
            raise ValueError(f"{POROUS_IMAGE} needs {n}³ voxels, but {path} has {labels.shape}.")
        middle = tuple(slice((side - n) // 2, (side + n) // 2) for side in labels.shape)
        return (labels[middle] != labels.min()).astype(np.uint8)
    field = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(n, n, n)), 2.0)
    return (field > np.quantile(field, 0.45)).astype(np.uint8)


IMAGES = {"sphere": sphere, "gyroid": gyroid, "porous": porous}
CONTRAST, NU = 10.0, 0.3


def problem_on(
    image: str, labels: np.ndarray, physics: str, boundary: str = "periodic"
) -> rb.Conduction | rb.Elasticity:
    """The problem whose parameter k is the conductivity or Young's modulus of label 1.

    Label 0 has the value 1 around the sphere, and is void in the other images.
    """
    void = None if image == "sphere" else 0
    cell = rb.Cell.from_voxels(labels, void=void, boundary=boundary)
    values = {label: value for label, value in enumerate([1, "k"]) if label != void}
    if physics == "conduction":
        return rb.Conduction(cell, values, parameters={"k": (1, 100)})
    solids = {label: rb.Isotropic(E=value, nu=NU) for label, value in values.items()}
    return rb.Elasticity(cell, solids, parameters={"k": (1, 100)})


def moduli(image: str, labels: np.ndarray) -> np.ndarray:
    """Each voxel's modulus in that problem, at k = `CONTRAST`."""
    return np.array([float(image == "sphere"), CONTRAST])[labels]
