"""Tensor grids that follow given planes."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.parameters import require_whole
from rb_dolfinx.files.mesh_data import MeshData


def graded_axis(n: int, planes: Sequence[float]) -> Array:
    """The ends of ``n`` intervals on [0, 1], as even as they can be with a node on each plane."""
    knots = np.array([0.0, *planes, 1.0])
    require_whole("n", n, len(knots) - 1)
    # Rounding away from the middle keeps a symmetric cell's grid symmetric.
    index = np.where(knots < 0.5, np.ceil(n * knots - 0.5), np.floor(n * knots + 0.5))
    steps = np.arange(len(knots))
    index = np.clip(index, steps, n - steps[::-1])
    return np.interp(np.arange(n + 1), index, knots)


def grid(
    axes: Sequence[Array],
    phase: Callable[[Array], np.ndarray],
    names: dict[str, int],
    *,
    triangles: bool = False,
) -> MeshData:
    """A grid of boxes. ``phase`` tags them by their centres; a negative tag leaves a hole.

    Triangles are cut along y1 = -y0, as in the paper.
    """
    dim, shape = len(axes), [len(axis) for axis in axes]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, dim)
    first = np.arange(len(points)).reshape(shape)[(slice(-1),) * dim].reshape(-1, 1)
    corners = np.array([*itertools.product((0, 1), repeat=dim)])[:, ::-1]
    cells = first + np.ravel_multi_index(corners.T, shape)
    cell_type = "quadrilateral" if dim == 2 else "hexahedron"
    if triangles:
        cells, cell_type = cells[:, [0, 1, 2, 3, 2, 1]].reshape(-1, 3), "triangle"
    tags = np.asarray(phase(points[cells].mean(axis=1)), np.int64)
    used, cells = np.unique(cells[tags >= 0], return_inverse=True)
    return MeshData(points[used], cells, cell_type, 1, tags[tags >= 0], names)
