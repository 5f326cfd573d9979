"""Node orders, and conversions between kinds of element."""

from itertools import chain

import basix
import numpy as np

from rb_dolfinx.core.errors import FileError
from rb_dolfinx.files.raw_mesh import Floats, Integers, row_labels
from rb_dolfinx.files.topology import (
    NODES,
    SERENDIPITY_COUNTS,
    VERTEX_COUNTS,
    node_positions,
)

# VTK goes round a quadrilateral, and Basix goes through it row by row.
_VTK_VERTICES = {"quadrilateral": [0, 1, 3, 2], "hexahedron": [0, 1, 3, 2, 4, 5, 7, 6]}

# The halves of a quadrilateral as triangles of degree 2, for either diagonal.
_HALVES = np.array(
    [[[0, 1, 3, 6, 8, 4], [0, 3, 2, 7, 5, 8]], [[0, 1, 2, 8, 5, 4], [1, 3, 2, 7, 8, 6]]]
)


def _node_vertices(shape: str) -> list[list[int]]:
    """Return the vertices that each node of Basix's element of degree 2 is the centre of."""
    entities = chain.from_iterable(basix.topology(basix.CellType[shape]))
    # The faces and the interior of a simplex have no node.
    return [list(entity) for entity in entities if len(entity) <= 2 or shape in _VTK_VERTICES]


def element_order(shape: str, size: int) -> int:
    """Return the order of an element of `size` nodes, or refuse it."""
    if shape not in NODES:
        raise FileError(f"{shape} elements are not supported; use {', '.join(NODES)} elements")
    if size not in (VERTEX_COUNTS[shape], SERENDIPITY_COUNTS[shape], len(NODES[shape])):
        raise FileError(f"{shape} elements of {size} nodes are not supported; use order 1 or 2")
    return 1 if size == VERTEX_COUNTS[shape] else 2


def to_basix(shape: str, points: Floats, nodes: Integers) -> tuple[Floats, Integers]:
    """Turn elements in VTK's order into Lagrange elements in Basix's, adding missing nodes."""
    in_vtk, size = _VTK_VERTICES.get(shape, range(4)), nodes.shape[1]
    order = [NODES[shape].index(sorted(in_vtk[v] for v in node)) for node in _node_vertices(shape)]
    cells = nodes[:, order[:size]]
    if size in (VERTEX_COUNTS[shape], len(order)):
        return points, cells
    # Face and interior nodes go where the serendipity map puts them, which keeps the shape.
    centres, keys = [], []
    for node in order[size:]:
        centres.append(node_positions(shape, points, nodes, node))
        key = np.sort(nodes[:, NODES[shape][node]], axis=1)
        keys.append(np.pad(key, ((0, 0), (0, 8 - key.shape[1])), constant_values=-1))
    labels = row_labels(np.concatenate(keys))
    added = np.empty((labels.max() + 1, points.shape[1]))
    added[labels] = np.concatenate(centres)
    added_nodes = len(points) + labels.reshape(-1, len(cells)).T
    return np.concatenate([points, added]), np.hstack([cells, added_nodes])


def split_quadrilaterals(points: Floats, cells: Integers) -> Integers:
    """Return two successive triangles for each quadrilateral, cut along a diagonal inside it."""
    corners = points[cells[:, _HALVES[:, :, :3]]]
    areas = np.linalg.det(corners[..., 1:, :] - corners[..., :1, :])
    # The more even cut wins. In a tie it is the cut through the lowest node, so that an element
    # which is listed twice is cut the same way wherever its numbering starts.
    evenness = areas.prod(axis=2)
    is_tie = np.isclose(evenness[:, 0], evenness[:, 1], rtol=1e-3, atol=0)
    diagonal = np.where(is_tie, np.isin(cells[:, :4].argmin(axis=1), (1, 2)), evenness.argmax(1))
    size = 3 if cells.shape[1] == 4 else 6
    columns = _HALVES[diagonal, :, :size].reshape(len(cells), -1)
    return np.take_along_axis(cells, columns, axis=1).reshape(-1, size)


def is_straight(shape: str, points: Floats, cells: Integers) -> bool:
    """Tell whether cells of degree 2 are those of degree 1, up to rounding to six digits."""
    corners = points[cells[:, : VERTEX_COUNTS[shape]]]
    # The two caps keep real curvature in a mesh far from the origin, and in very small cells.
    magnitude = min(np.abs(corners).max(), 10 * np.ptp(corners, axis=(0, 1)).max())
    tolerance = np.minimum(1e-5 * magnitude, 1e-2 * np.ptp(corners, axis=1).max(axis=1))
    return all(
        (np.abs(points[nodes] - corners[:, vertices].mean(axis=1)).max(axis=1) <= tolerance).all()
        for nodes, vertices in zip(cells.T, _node_vertices(shape), strict=True)
    )
