"""Conforming splits of hexahedra, prisms and pyramids into tetrahedra.

The vertices of the mesh are ranked. Each quadrilateral face is cut through its first vertex, so
the two elements that share it agree, and each element is the cone from its own first vertex.
"""

from collections.abc import Sequence

import numpy as np

from rb_dolfinx.core.errors import FileError
from rb_dolfinx.files.raw_mesh import Block, Floats, Integers, row_labels
from rb_dolfinx.files.topology import FACES, NODES, VERTEX_COUNTS, node_positions

# A ranking by height along one direction survives translation, so periodic faces are cut alike
# whatever the lattice. No edge of a regular mesh is normal to this direction.
_UPWARDS = np.array([1, np.pi / 5, np.e / 7])
_EDGES = NODES["tetrahedron"][4:]
# A cone is given up if one of its tetrahedra has less than this share of the element's volume.
_SLIVER = 1e-3


def split_into_tetrahedra(points: Floats, blocks: Sequence[Block]) -> tuple[Floats, Block]:
    """Split solids that all have the same order, 1 or 2. Return the points and the tetrahedra."""
    ranks = np.argsort(np.argsort(points @ _UPWARDS, kind="stable"))
    is_linear = blocks[0].nodes.shape[1] == VERTEX_COUNTS[blocks[0].shape]
    cells, tags, midpoints = [], [], []
    for block in blocks:
        owners, corners = _cones(block, ranks)
        vertices = block.nodes[owners[:, None], corners]
        if is_linear:
            points, owners, vertices = _without_folds(points, block, ranks, owners, vertices)
        else:
            midpoints.append(_midpoints(points, block, owners, corners))
        cells.append(vertices)
        tags.append(block.tags[owners])
    nodes = np.concatenate(cells)
    _check_diagonals(points, blocks, ranks, nodes)
    if not is_linear:
        edges = row_labels(np.sort(nodes[:, _EDGES].reshape(-1, 2), axis=1))
        added = np.empty((edges.max() + 1, 3))
        added[edges] = np.concatenate(midpoints).reshape(-1, 3)
        nodes = np.hstack([nodes, len(points) + edges.reshape(-1, len(_EDGES))])
        points = np.concatenate([points, added])
    return points, Block("tetrahedron", nodes, np.concatenate(tags))


def _turned(block: Block, ranks: Integers, face: list[int]) -> Integers:
    """Return a face of each element as local vertices, starting from the first in rank."""
    start = ranks[block.nodes[:, face]].argmin(axis=1)
    return np.asarray(np.array(face)[(start[:, None] + np.arange(len(face))) % len(face)])


def _triangles(block: Block, ranks: Integers) -> Integers:
    """Return the cut surface of each element as local vertices, of shape (elements, n, 3)."""
    faces = [_turned(block, ranks, face) for face in FACES[block.shape]]
    return np.stack([f[:, [0, i, i + 1]] for f in faces for i in range(1, f.shape[1] - 1)], axis=1)


def _cones(block: Block, ranks: Integers) -> tuple[Integers, Integers]:
    """Return the element that each tetrahedron comes from, and its four local vertices."""
    apex = ranks[block.nodes[:, : VERTEX_COUNTS[block.shape]]].argmin(axis=1)
    triangles = _triangles(block, ranks)
    owners, bases = np.nonzero(triangles[:, :, 0] != apex[:, None])
    return owners, np.column_stack([triangles[owners, bases], apex[owners]])


def _without_folds(
    points: Floats, block: Block, ranks: Integers, owners: Integers, vertices: Integers
) -> tuple[Floats, Integers, Integers]:
    """Where a warped element's cone folds over, take the cone from its centre instead."""
    volumes = np.linalg.det(points[vertices[:, :3]] - points[vertices[:, 3:]])
    totals = np.bincount(owners, volumes)[owners]
    folded = np.unique(owners[volumes * np.sign(totals) < _SLIVER * np.abs(totals)])
    if not len(folded):
        return points, owners, vertices
    nodes, kept = block.nodes[folded], ~np.isin(owners, folded)
    labels = row_labels(np.sort(nodes, axis=1))  # an element in two groups has one centre
    centres = np.empty((labels.max() + 1, 3))
    centres[labels] = points[nodes].mean(axis=1)
    bases = block.nodes[folded[:, None, None], _triangles(block, ranks)[folded]]
    signs = np.sign(np.linalg.det(points[bases] - centres[labels, None, None]))
    if len(hopeless := labels[np.ptp(signs, axis=1) > 0]):
        raise FileError(
            f"the {block.shape} centred at {_place(centres[hopeless[0]])} is too warped to be "
            "split into tetrahedra"
        )
    cones = np.column_stack([bases.reshape(-1, 3), len(points) + labels.repeat(bases.shape[1])])
    return (
        np.concatenate([points, centres]),
        np.concatenate([owners[kept], folded.repeat(bases.shape[1])]),
        np.concatenate([vertices[kept], cones]),
    )


def _midpoints(points: Floats, block: Block, owners: Integers, corners: Integers) -> Floats:
    """Locate the middle of each tetrahedron's edges, which is a node of its curved element."""
    entities = NODES[block.shape]
    between = np.zeros((VERTEX_COUNTS[block.shape],) * 2, dtype=np.int64)
    for node in reversed(range(len(entities))):  # the smallest entity with both vertices wins
        between[np.ix_(entities[node], entities[node])] = node
    positions = np.stack(
        [node_positions(block.shape, points, block.nodes, node) for node in range(len(entities))]
    )
    ends = corners[:, _EDGES]
    return np.asarray(positions[between[ends[..., 0], ends[..., 1]], owners[:, None]])


def _check_diagonals(
    points: Floats, blocks: Sequence[Block], ranks: Integers, cells: Integers
) -> None:
    """Refuse a quadrilateral face that meets two triangles along the diagonal it was not cut on."""
    diagonals = [
        np.take_along_axis(block.nodes, _turned(block, ranks, face)[:, 1::2], axis=1)
        for block in blocks
        for face in FACES[block.shape]
        if len(face) == 4
    ]
    uncut, edges = np.concatenate(diagonals), cells[:, _EDGES].reshape(-1, 2)
    uncut_keys, edge_keys = (np.sort(pairs, axis=1) @ [len(points), 1] for pairs in (uncut, edges))
    if len(crossed := uncut[np.isin(uncut_keys, edge_keys)]):
        raise FileError(
            f"a quadrilateral face meets triangular faces at {_place(points[crossed[0]].mean(0))}, "
            "so the mesh does not conform; put pyramids between them"
        )


def _place(point: Floats) -> str:
    return f"({', '.join(f'{x:.6g}' for x in point)})"
