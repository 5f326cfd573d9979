"""VTK's images, whose values may lie on the cells or on the points."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rb_dolfinx.core.errors import FileError
from rb_dolfinx.files.cell_arrays import phase_array, phase_candidates
from rb_dolfinx.files.pieces import Arrays, Piece
from rb_dolfinx.files.raw_mesh import Floats, Integers, Selection
from rb_dolfinx.files.vtk.cell_types import structured_cells
from rb_dolfinx.files.vtk.datasets import (
    DUPLICATE,
    HIDDEN_CELL,
    HIDDEN_POINT,
    Dataset,
    cell_counts,
    check_lengths,
    flagged,
    product_points,
)


class Voxels(NamedTuple):
    """The values of an image, in the file's own number type.

    Attributes:
        values: Indexed [z, y, x], so that x is fastest. A 2D image lacks its flat axis.
        spacing: The voxel's positive side lengths, from the fastest axis to the slowest.
    """

    values: NDArray[Any]
    spacing: tuple[float, ...]
    notices: list[str]


@dataclass(frozen=True)
class Image:
    """A grid whose point (i, j, k) lies at origin + direction @ (spacing * (i, j, k)).

    Attributes:
        extent: The first and the last index of its points, in a row for each axis.
    """

    extent: Integers
    origin: Floats
    spacing: Floats
    direction: Floats
    cell_arrays: Arrays
    point_arrays: Arrays

    def __post_init__(self) -> None:
        check_lengths(self.cell_arrays, prod(cell_counts(self.counts)), "cells")
        check_lengths(self.point_arrays, prod(self.counts), "points")

    @property
    def counts(self) -> tuple[int, ...]:
        """The numbers of points along x, y and z."""
        return point_counts(self.extent)

    def piece(self, phases: Selection) -> Piece:
        """Return one cell for each voxel."""
        if phases is None:
            on_points = (
                [] if phase_candidates(self.cell_arrays) else phase_candidates(self.point_arrays)
            )
        else:
            on_points = [
                name for name in self.point_arrays.keys() - self.cell_arrays if name in phases
            ]
        image, notices = self._around_points() if on_points else (self, [])
        indices = product_points(*(np.arange(low, high + 1.0) for low, high in image.extent))
        points = image.origin + (indices * image.spacing) @ image.direction.T
        cells = structured_cells(image.counts)
        piece = Dataset(points, cells, image.cell_arrays, image.point_arrays).piece()
        # Greys on the points are no phases, but an image of one phase must not pass in silence.
        labels = [name for name in image.point_arrays if not name.startswith("vtk")]
        if not image.cell_arrays and not labels:
            notices.append("The image has no arrays, so it is one phase, number 0.")
        return replace(piece, point_labels=labels, notices=[*notices, *piece.notices])

    def voxels(self, name: str | None) -> Voxels:
        """Return the named array, or else the only one or the one with the phases."""
        arrays = {
            key: values
            for key, values in (self.point_arrays | self.cell_arrays).items()
            if values.ndim == 1 and values.dtype.kind != "O" and not key.startswith("vtk")
        }
        notices: list[str] = []
        if name is None and len(arrays) == 1:
            (name,) = arrays
        elif name is None:
            name, notices = phase_array(arrays, None)
        if name is None or name not in arrays:
            raise FileError(f"the image must be one of its scalar arrays, which are {list(arrays)}")
        image, more = (self, []) if name in self.cell_arrays else self._around_points()
        counts = cell_counts(image.counts)
        if flagged(image.cell_arrays, HIDDEN_CELL | DUPLICATE, prod(counts)).any():
            raise FileError("it has hidden or ghost voxels, so it can be read only as a mesh")
        axes = [axis for axis in range(3) if image.counts[axis] > 1]
        if not (np.isfinite(self.spacing[axes]).all() and self.spacing[axes].all()):
            raise FileError(f"its spacing {self.spacing.tolist()} gives the voxels no size")
        if not np.array_equal(self.direction * np.sign(self.spacing), np.eye(3)):
            more.append("The image is turned or mirrored in space. Its own axes are used.")
        values = arrays[name].reshape([counts[axis] for axis in reversed(axes)])
        return Voxels(values, tuple(np.abs(self.spacing[axes]).tolist()), [*notices, *more])

    def _around_points(self) -> tuple["Image", list[str]]:
        """Return the image whose voxels have this one's points as their centres, and notices."""
        is_long = np.array(self.counts) > 1
        extent = self.extent + np.outer(is_long, [0, 1])
        origin = self.origin - self.direction @ (self.spacing * is_long) / 2
        arrays = dict(self.point_arrays)
        if "vtkGhostType" in arrays:
            arrays["vtkGhostType"] = HIDDEN_CELL * flagged(arrays, HIDDEN_POINT, prod(self.counts))
        size = " × ".join(str(count) for count in self.counts if count > 1)
        notice = f"The values lie on the image's points, taken as the centres of {size} voxels."
        return Image(extent, origin, self.spacing, self.direction, arrays, {}), [notice]


def point_counts(extent: Integers) -> tuple[int, ...]:
    """Return the numbers of points along x, y and z."""
    return tuple(max(high - low + 1, 0) for low, high in extent.tolist())


def assembled(parts: Sequence[Image], extent: Integers) -> Image:
    """Paste the pieces of an image into its whole extent."""
    if len(parts) == 1 and np.array_equal(parts[0].extent, extent):
        return parts[0]
    counts = point_counts(extent)
    corners = [part.extent[:, 0] - extent[:, 0] for part in parts]
    cells = [(cell_counts(part.counts), part.cell_arrays) for part in parts]
    points = [(part.counts, part.point_arrays) for part in parts]
    return replace(
        parts[0],
        extent=extent,
        cell_arrays=_pasted(cell_counts(counts), corners, cells),
        point_arrays=_pasted(counts, corners, points),
    )


def _pasted(
    counts: tuple[int, ...], corners: list[Integers], parts: list[tuple[tuple[int, ...], Arrays]]
) -> Arrays:
    is_set = np.zeros(counts[::-1], dtype=bool)
    wholes = {
        name: np.zeros(is_set.shape + values.shape[1:], values.dtype)
        for name, values in parts[0][1].items()
    }
    for corner, (sizes, arrays) in zip(corners, parts, strict=True):
        if (corner < 0).any() or (corner + sizes > counts).any() or arrays.keys() != wholes.keys():
            raise FileError("its pieces differ in their arrays, or lie outside the whole extent")
        box = tuple(slice(low, low + size) for low, size in zip(corner, sizes, strict=True))[::-1]
        is_own = ~flagged(arrays, DUPLICATE, prod(sizes))
        for name, values in arrays.items():
            wholes[name][box][is_own.reshape(sizes[::-1])] = values[is_own]
        is_set[box] |= is_own.reshape(sizes[::-1])
    if not is_set.all():
        raise FileError("its pieces do not fill the whole extent of the image")
    return {name: whole.reshape(-1, *whole.shape[3:]) for name, whole in wholes.items()}
