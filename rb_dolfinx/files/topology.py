"""The faces and nodes of each shape, in VTK's order."""

import numpy as np

from rb_dolfinx.files.raw_mesh import Floats, Integers


def _table(**rows: str) -> dict[str, list[list[int]]]:
    return {shape: [list(map(int, word)) for word in row.split()] for shape, row in rows.items()}


FACES = _table(
    triangle="01 12 20",
    quadrilateral="01 12 23 30",
    tetrahedron="012 031 132 230",
    pyramid="0123 041 142 243 340",
    prism="012 354 0341 1452 2530",
    hexahedron="0123 4765 0451 1562 2673 3740",
)
"""The vertices around each face, all turning the same way. Abaqus numbers the faces alike."""

NODES = _table(
    triangle="0 1 2 01 12 02",
    quadrilateral="0 1 2 3 01 12 23 03 0123",
    tetrahedron="0 1 2 3 01 12 02 03 13 23",
    pyramid="0 1 2 3 4 01 12 23 03 04 14 24 34 0123",
    prism="0 1 2 3 4 5 01 12 02 34 45 35 03 14 25 0134 1245 0235",
    hexahedron="0 1 2 3 4 5 6 7 01 12 23 03 45 56 67 47 04 15 26 37 "
    "0347 1256 0145 2367 0123 4567 01234567",
)
"""The nodes of the element of order 2, each as the vertices whose centre it is."""

VERTEX_COUNTS = {shape: sum(len(node) == 1 for node in nodes) for shape, nodes in NODES.items()}
SERENDIPITY_COUNTS = {
    shape: sum(len(node) <= 2 for node in nodes) for shape, nodes in NODES.items()
}


def nodes_within(shape: str, vertices: list[int]) -> list[int]:
    """Return the nodes on the vertices and edges of a face or of the whole element."""
    return [i for i, node in enumerate(NODES[shape]) if len(node) <= 2 and {*node} <= {*vertices}]


def node_positions(shape: str, points: Floats, cells: Integers, node: int) -> Floats:
    """Locate a node of elements of order 2. One they lack is where the serendipity map puts it."""
    if node < cells.shape[1]:
        return np.asarray(points[cells[:, node]])
    vertices = NODES[shape][node]
    edges = nodes_within(shape, vertices)[len(vertices) :]
    edge_weight = 1 / 2 if len(vertices) == 4 else 1 / 4
    edge_sum, vertex_sum = (points[cells[:, part]].sum(axis=1) for part in (edges, vertices))
    return np.asarray(edge_weight * edge_sum - vertex_sum / 4)
