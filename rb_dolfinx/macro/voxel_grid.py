"""The box of a model's cell, and the place of its elements in an image."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.errors import InputError
from rb_dolfinx.online.fields import CellFields

_SLACK = 1e-6
_NOT_VOXELS = "Only a cell of equal, upright voxels fits a .vti file, and this one {}. Write .vtu."


def box_of(fields: CellFields) -> tuple[Array, Array]:
    """The low corner and the sides of a box cell. An image starts at 0, even with void there."""
    sides = np.abs(fields.lattice).max(axis=0)
    low, high = fields.points.min(axis=0), fields.points.max(axis=0)
    from_zero = (low >= 0) & (high <= (1 + _SLACK) * sides)
    return np.where(from_zero, 0.0, low), sides


@dataclass(frozen=True)
class VoxelGrid:
    """An image whose voxels are the elements of a cell, or void."""

    origin: Array
    spacing: Array
    shape: tuple[int, ...]

    @classmethod
    def of(cls, fields: CellFields) -> VoxelGrid:
        """The grid that the first element belongs to."""
        if fields.cell_type not in ("quadrilateral", "hexahedron") or fields.geometry_degree > 1:
            kind = f"has {fields.cell_type} elements of degree {fields.geometry_degree}"
            raise not_voxels(kind)
        origin, sides = box_of(fields)
        if (np.abs(fields.lattice).sum(axis=0) > (1 + _SLACK) * sides).any():
            raise not_voxels("has a skew lattice")
        counts = np.rint(sides / np.ptp(fields.points[fields.cells[0]], axis=0))
        return cls(origin, sides / counts, tuple(counts.astype(int).tolist()))

    def indices(self, corners: Array) -> tuple[np.ndarray, ...]:
        """The voxel of each element, from its corners, of shape (corners, elements, dim)."""
        steps = (corners - self.origin) / self.spacing
        nodes = np.rint(steps)
        low, high = nodes.min(axis=0), nodes.max(axis=0)
        is_box = (high - low == 1) & (nodes.mean(axis=0) == low + 0.5) & (high <= self.shape)
        if np.abs(steps - nodes).max() > _SLACK or not is_box.all():
            raise not_voxels("has elements of other shapes or sizes")
        return tuple(low.astype(int).T)


def not_voxels(reason: str) -> InputError:
    """The refusal of a cell that is no image."""
    return InputError(_NOT_VOXELS.format(reason))
