"""What a VTK file holds, whether it is legacy or XML."""

from dataclasses import dataclass
from math import prod

import numpy as np
from numpy.typing import NDArray

from rb_dolfinx.core.errors import FileError
from rb_dolfinx.files.cell_arrays import phase_candidates
from rb_dolfinx.files.pieces import Arrays, Piece, in_sequence
from rb_dolfinx.files.raw_mesh import Floats
from rb_dolfinx.files.vtk.cell_types import CellList, cell_blocks

# Bits of the array vtkGhostType.
DUPLICATE, HIDDEN_POINT, HIDDEN_CELL = 1, 2, 32


@dataclass(frozen=True)
class Dataset:
    """One piece of a mesh, with its arrays."""

    points: Floats
    cells: CellList
    cell_arrays: Arrays
    point_arrays: Arrays

    def piece(self) -> Piece:
        """Return the cells that are neither hidden nor ghosts of another piece's."""
        count = len(self.cells.types)
        check_lengths(self.cell_arrays, count, "cells")
        check_lengths(self.point_arrays, len(self.points), "points")
        is_hidden = flagged(self.cell_arrays, HIDDEN_CELL, count)
        is_ghost = flagged(self.cell_arrays, DUPLICATE, count)
        if (hidden_points := flagged(self.point_arrays, HIDDEN_POINT, len(self.points))).any():
            is_hidden[
                np.arange(count).repeat(self.cells.sizes)[hidden_points[self.cells.nodes]]
            ] = 1
        notices = []
        if is_hidden.any():
            notices.append("The cells that the file marks as hidden were left out.")
        if is_ghost.any():
            notices.append("Ghost cells, which belong to another piece, were left out.")
        blocks = cell_blocks(self.cells, np.flatnonzero(~(is_hidden | is_ghost)), self.points)
        # The triangles of a strip share a row of the file's arrays, and each needs its own.
        rows = np.concatenate([np.empty(0, dtype=np.int64), *(block.rows for block in blocks)])
        arrays = {name: values[rows] for name, values in self.cell_arrays.items()}
        cells = in_sequence((block.shape, block.nodes) for block in blocks)
        return Piece(self.points, cells, arrays, phase_candidates(self.point_arrays), notices)


def flagged(arrays: Arrays, bit: int, count: int) -> NDArray[np.bool_]:
    """Tell which of `count` cells or points have this bit of vtkGhostType."""
    if "vtkGhostType" in arrays:
        return arrays["vtkGhostType"].astype(np.uint8) & bit != 0
    if "vtkGhostLevels" in arrays and bit == DUPLICATE:  # before VTK 6.3
        return arrays["vtkGhostLevels"] > 0
    return np.zeros(count, dtype=bool)


def check_lengths(arrays: Arrays, count: int, items: str) -> None:
    """Refuse arrays that do not have one row for each of `count` cells or points."""
    for name, values in arrays.items():
        if len(values) != count:
            raise FileError(f"the array {name!r} has {len(values)} values for {count} {items}")


def cell_counts(point_counts: tuple[int, ...]) -> tuple[int, ...]:
    """Return the numbers of cells of a grid along x, y and z. A flat grid has one layer."""
    if not prod(point_counts):
        return (0, 0, 0)
    return tuple(max(count - 1, 1) for count in point_counts)


def product_points(x: Floats, y: Floats, z: Floats) -> Floats:
    """Return the points of a rectilinear grid, with x fastest."""
    layers = np.meshgrid(z, y, x, indexing="ij")
    return np.stack(layers[::-1], axis=-1, dtype=np.float64).reshape(-1, 3)
