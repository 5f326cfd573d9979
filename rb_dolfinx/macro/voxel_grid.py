"""The box of a model's cell, and the place of its elements in an image."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from rb_dolfinx.cell.locator import Located
from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.errors import InputError
from rb_dolfinx.online.fields import CellFields, VoxelFields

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


class VoxelLocator:
    """Finds the elements of an image by arithmetic, with a few bytes a voxel.

    Args:
        skin: Points this far into the void, in voxels, go to the solid beside them.
    """

    def __init__(self, voxels: VoxelFields, skin: float) -> None:
        self._solid, self._skin = voxels.regions < len(voxels.phases), skin
        self._spacing = voxels.sides / self._solid.shape
        self._repeats = voxels.boundary != "mirror"
        self._elements = np.cumsum(self._solid, dtype=np.min_scalar_type(self._solid.size))

    def locate(self, points: Array) -> Located:
        """The element of each point. Those in the void are infinitely far outside."""
        places, shape = points / self._spacing, np.array(self._solid.shape)
        count, dim = points.shape
        found = Located(np.zeros(count, int), np.zeros_like(places), np.full(count, np.inf))
        for shift in [(0.0,) * dim, *itertools.product([-self._skin, self._skin], repeat=dim)]:
            lost = np.flatnonzero(found.outside)
            voxels = np.floor(places[lost] + shift).astype(int)
            voxels = voxels if self._repeats else np.clip(voxels, 0, shape - 1)
            flat = np.ravel_multi_index(voxels.T, self._solid.shape, mode="wrap")
            solid = self._solid.flat[flat]
            hit = lost[solid]
            found.cells[hit], found.outside[hit] = self._elements[flat[solid]] - 1, 0.0
            found.reference[hit] = places[hit] - voxels[solid]
        return found


def not_voxels(reason: str) -> InputError:
    """The refusal of a cell that is no image."""
    return InputError(_NOT_VOXELS.format(reason))
