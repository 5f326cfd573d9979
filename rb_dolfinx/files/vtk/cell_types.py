"""From VTK's lists of cells to blocks of one shape and size."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from rb_dolfinx.core.errors import FileError
from rb_dolfinx.files.pieces import Cells
from rb_dolfinx.files.raw_mesh import Floats, Integers

_STRIP, _POLYGON, _PIXEL, _VOXEL, _LAGRANGE_HEXAHEDRON = 6, 7, 8, 11, 72
_POINTS_AND_LINES = {0, 1, 2, 3, 4, 21, 35, 68, 75}
# For each shape, its cell types and the numbers of nodes that can be read. Types 69 to 74 are
# Lagrange cells of any order. Types 76 to 81 are Bézier cells, whose inner nodes are off the cell.
_SOLID_TYPES: dict[str, dict[int, tuple[int, ...]]] = {
    "triangle": {5: (3,), 22: (6,), 69: (3, 6), 76: (3,)},
    "quadrilateral": {8: (4,), 9: (4,), 23: (8,), 28: (9,), 70: (4, 9), 77: (4,)},
    "tetrahedron": {10: (4,), 24: (10,), 71: (4, 10), 78: (4,)},
    "hexahedron": {11: (8,), 12: (8,), 25: (20,), 29: (27,), 72: (8, 27), 79: (8,)},
    "prism": {13: (6,), 26: (15,), 32: (18,), 73: (6, 18), 80: (6,)},
    "pyramid": {14: (5,), 27: (13,), 74: (5,), 81: (5,)},
}
_SOLIDS = {
    code: (shape, sizes) for shape, types in _SOLID_TYPES.items() for code, sizes in types.items()
}
# The corners of a pixel or voxel run with x fastest, and those of other cells around the face.
_AROUND = [0, 1, 3, 2, 4, 5, 7, 6]


class CellList(NamedTuple):
    """The type and number of nodes of each cell, and all their nodes in turn."""

    types: Integers
    sizes: Integers
    nodes: Integers


def polydata_cells(lists: Mapping[str, tuple[Integers, Integers]]) -> CellList:
    """Join the sizes and nodes of polygonal data in the order of its cell arrays."""
    codes = {"Verts": 2, "Lines": 4, "Polys": _POLYGON, "Strips": _STRIP}
    empty = np.empty(0, dtype=np.int64)
    sizes, nodes = zip(*(lists.get(kind, (empty, empty)) for kind in codes), strict=True)
    types = np.repeat(list(codes.values()), [len(part) for part in sizes])
    return CellList(types, np.concatenate(sizes), np.concatenate(nodes))


def structured_cells(counts: tuple[int, ...]) -> CellList:
    """Return the cells of a grid with these numbers of points along x, y and z."""
    strides = np.cumprod([1, *counts[:-1]])
    firsts = corners = np.zeros(1, dtype=np.int64)
    for count, stride in zip(counts, strides, strict=True):
        if count != 1:
            firsts = np.add.outer(stride * np.arange(count - 1), firsts).ravel()
            corners = np.concatenate([corners, corners + stride])
    code = {1: 1, 2: 3, 4: _PIXEL, 8: _VOXEL}[len(corners)]
    types, sizes = (np.full(len(firsts), value) for value in (code, len(corners)))
    return CellList(types, sizes, np.add.outer(firsts, corners).ravel())


def cell_blocks(cells: CellList, kept: Integers, points: Floats) -> list[Cells]:
    """Sort the cells at the rows `kept` into blocks, leaving out points and lines."""
    types, sizes, all_nodes = cells
    if len(types) != len(sizes) or (sizes < 0).any() or sizes.sum() != len(all_nodes):
        raise FileError("the types, offsets and nodes of its cells do not fit together")
    if len(missing := all_nodes[(all_nodes < 0) | (all_nodes >= len(points))]):
        raise FileError(f"an element uses node {missing[0]}, which is not defined")
    starts, blocks = np.cumsum(sizes) - sizes, []
    for code in sorted(set(np.unique(types[kept]).tolist()) - _POINTS_AND_LINES):
        alike = kept[types[kept] == code]
        for size in np.unique(sizes[alike]).tolist():
            rows = alike[sizes[alike] == size]
            blocks.append(
                _block(code, all_nodes[starts[rows, None] + np.arange(size)], rows, points)
            )
    return blocks


def _block(code: int, nodes: Integers, rows: Integers, points: Floats) -> Cells:
    size = nodes.shape[1]
    if code == _STRIP:
        triangles = nodes[:, np.add.outer(np.arange(size - 2), np.arange(3))].reshape(-1, 3)
        # A strip turns a corner by repeating a node.
        is_proper = (triangles != np.roll(triangles, 1, axis=1)).all(axis=1)
        return Cells("triangle", triangles[is_proper], rows.repeat(max(size - 2, 0))[is_proper])
    if code == _POLYGON:
        return Cells({3: "triangle", 4: "quadrilateral"}.get(size, "polygon"), nodes, rows)
    if code not in _SOLIDS:
        raise FileError(f"VTK cell type {code}{' (polyhedron)' * (code == 42)} is not supported")
    shape, sizes = _SOLIDS[code]
    if size not in sizes:
        raise FileError(
            f"{shape} elements of VTK cell type {code} with {size} nodes are not supported; that "
            f"type is read with {' or '.join(map(str, sizes))}"
        )
    if code in (_PIXEL, _VOXEL):
        nodes = nodes[:, _AROUND[:size]]
    if (code, size) == (_LAGRANGE_HEXAHEDRON, 27):
        nodes = _in_order_of_vtk_9(nodes, points)
    return Cells(shape, nodes, rows)


def _in_order_of_vtk_9(nodes: Integers, points: Floats) -> Integers:
    """Put nodes 18 and 19 on the edges 2-6 and 3-7. VTK 8 had them the other way round.

    The file's version does not tell: VTK 9 itself writes the new order under the legacy version
    4.2. The geometry does, since the wrong order makes the two edges cross.
    """
    x = points[nodes[:, [2, 6, 3, 7, 18, 19]]]
    between_edges = x[:, 0] + x[:, 1] - x[:, 2] - x[:, 3]
    if np.vdot(between_edges, x[:, 4] - x[:, 5]) >= 0:
        return nodes
    return nodes[:, [*range(18), 19, 18, *range(20, 27)]]
