"""Abaqus's *Tie, honoured by merging the nodes of faces that coincide."""

import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from rb_dolfinx.core.errors import FileError
from rb_dolfinx.files.abaqus.cards import Card, fields
from rb_dolfinx.files.abaqus.elements import parse_numbers
from rb_dolfinx.files.abaqus.model import Model
from rb_dolfinx.files.raw_mesh import DIMENSIONS, Block, Floats, Integers, row_labels
from rb_dolfinx.files.topology import FACES, VERTEX_COUNTS, nodes_within

Mask = NDArray[np.bool_]
# Shares of an element's size. Nodes this close are one, as Abaqus ties by default within 5%.
_COINCIDENT = 0.05
# Faces this close lie on each other. Two meshes of one curved surface leave such gaps.
_TOUCHING = 0.25


@dataclass(frozen=True)
class _Faces:
    """The faces that belong to one element only. Short rows are filled up by repetition."""

    elements: Integers
    numbers: Integers
    corners: Integers
    nodes: Integers
    sizes: Floats  # the shortest distance between two vertices of the element


def tied(model: Model, blocks: list[Block]) -> tuple[list[Block], list[str]]:
    """Merge tied nodes in blocks whose tags are element labels. Return the blocks and notices."""
    ties = [(scope, card) for scope, card in model.cards() if card.keyword == "TIE"]
    if not ties:
        return blocks, []
    faces, points = _free_faces(model.points, blocks), model.points
    links, notices = [np.empty((0, 2), dtype=np.int64)], []
    for scope, tie in ties:
        for names in filter(None, map(fields, tie.lines)):
            title = f"*Tie {tie.options.get('NAME', '')!r} of {' and '.join(names)}"
            secondary, main = _sides(model, faces, scope, tie, names)
            pairs, loose_secondary, loose_main = _matches(points, faces, secondary, main, tie)
            for one, other in (loose_secondary, loose_main), (loose_main, loose_secondary):
                if _touch(points, faces.corners[one], faces.corners[other], blocks[0].shape):
                    raise FileError(
                        f"{title} joins faces whose nodes do not coincide; mesh both sides alike, "
                        "or merge the instances and mesh them as one part"
                    )
            links.append(pairs)
            if not len(pairs):
                notices.append(f"{title} is not applied: it has no faces that lie on each other.")
            elif len(loose_secondary) and len(loose_main):
                notices.append(f"{title} is applied only where its faces lie on each other.")
    pairs = np.concatenate(links)
    graph = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(points),) * 2)
    groups = connected_components(graph, directed=False)[1]
    merged = np.unique(groups, return_index=True)[1][groups]
    if count := (merged != np.arange(len(points))).sum():
        moved = np.linalg.norm(points[merged] - points, axis=1).max()
        shift = f", moving them by up to {moved:.2g}" if moved else ""
        notices.append(f"*Tie merged {count} nodes into their neighbours{shift}.")
    return [Block(block.shape, merged[block.nodes], block.tags) for block in blocks], notices


def _free_faces(points: Floats, blocks: list[Block]) -> _Faces:
    parts = []
    for block in blocks:
        ends = block.nodes[:, np.transpose(np.triu_indices(VERTEX_COUNTS[block.shape], 1))]
        sizes = np.linalg.norm(points[ends[..., 0]] - points[ends[..., 1]], axis=2).min(axis=1)
        for number, face in enumerate(FACES[block.shape], 1):
            local = [i for i in nodes_within(block.shape, face) if i < block.nodes.shape[1]]
            corners, nodes = block.nodes[:, np.resize(face, 4)], block.nodes[:, np.resize(local, 8)]
            key = np.sort(block.nodes[:, face], axis=1)[:, np.resize(range(len(face)), 4)]
            parts.append((key, block.tags, np.full(len(key), number), corners, nodes, sizes))
    keys, *columns = map(np.concatenate, zip(*parts, strict=True))
    labels = row_labels(keys)
    is_free = np.bincount(labels)[labels] == 1
    return _Faces(*(column[is_free] for column in columns))


def _sides(
    model: Model, faces: _Faces, scope: int, tie: Card, names: list[str]
) -> tuple[Integers, Integers]:
    """Return the faces of the secondary surface that are to be tied, and those of the main one."""
    if len(names) != 2:
        raise FileError(f"a line of *Tie must name two surfaces, not {names}")
    secondary, main = (_surface(model, faces, scope, name) for name in names)
    if node_set := tie.options.get("TIEDNSET"):
        secondary &= _spanned(model, faces, model.labels("NSET", scope, [node_set]))
    return np.flatnonzero(secondary), np.flatnonzero(main & ~secondary)


def _surface(model: Model, faces: _Faces, scope: int, name: str) -> Mask:
    chosen = np.zeros(len(faces.elements), dtype=bool)
    for owner, card in model.definitions("SURFACE", scope, name):
        if card.options.keys() & {"COMBINE", "CROP"}:
            raise FileError(f"*Tie uses the combined or cropped surface {name!r}; list its faces")
        kind = card.options.get("TYPE", "ELEMENT").upper()
        rows = list(filter(None, map(fields, card.lines)))
        if "NODE".startswith(kind):
            chosen |= _spanned(model, faces, model.labels("NSET", owner, [row[0] for row in rows]))
        elif "ELEMENT".startswith(kind):
            for side in {tuple(row[1:2]) for row in rows}:
                items = [row[0] for row in rows if tuple(row[1:2]) == side]
                listed = np.isin(faces.elements, model.labels("ELSET", owner, items))
                if not side:  # all free faces
                    chosen |= listed
                elif re.fullmatch(r"(?i)[SE]\d", side[0]):
                    chosen |= listed & (faces.numbers == int(side[0][1]))
    return chosen


def _spanned(model: Model, faces: _Faces, node_labels: Integers) -> Mask:
    return np.asarray(np.isin(model.node_labels[faces.corners], node_labels).all(axis=1))


def _matches(
    points: Floats, faces: _Faces, secondary: Integers, main: Integers, tie: Card
) -> tuple[Integers, Integers, Integers]:
    """Return pairs of nodes on coinciding faces, and the faces that are left on either side."""
    if not len(secondary) or not len(main):
        return np.empty((0, 2), dtype=np.int64), secondary, main
    ours, theirs = points[faces.nodes[secondary]], points[faces.nodes[main]]
    our_centres, their_centres = ((x.min(axis=1) + x.max(axis=1)) / 2 for x in (ours, theirs))
    nearest = KDTree(their_centres).query(our_centres)[1]
    opposite = main[nearest]
    gaps = np.linalg.norm(ours[:, :, None] - theirs[nearest][:, None], axis=3)
    gap = np.maximum(gaps.min(axis=1), gaps.min(axis=2)).max(axis=1)
    tolerance = _COINCIDENT * np.minimum(faces.sizes[secondary], faces.sizes[opposite])
    for given in parse_numbers(tie.options.get("POSITIONTOLERANCE", "")):
        tolerance = np.minimum(tolerance, given or np.inf)
    found = gap <= tolerance
    partners = np.take_along_axis(faces.nodes[opposite], gaps.argmin(axis=2), axis=1)
    pairs = np.column_stack([faces.nodes[secondary][found].ravel(), partners[found].ravel()])
    return pairs, secondary[~found], np.setdiff1d(main, opposite[found])


def _touch(points: Floats, corners: Integers, others: Integers, shape: str) -> bool:
    """Tell whether the centre of any face lies on one of the other faces."""
    if not len(corners) or not len(others):
        return False
    if DIMENSIONS[shape] == 2:
        simplices = points[others[:, :2]]
    else:
        is_quadrilateral = others[:, 3] != others[:, 0]
        simplices = points[np.concatenate([others[:, :3], others[is_quadrilateral][:, [0, 2, 3]]])]
    centres, spans = points[corners].mean(axis=1), simplices[:, 1:] - simplices[:, :1]
    sizes = np.linalg.norm(spans, axis=2).max(axis=1)
    near = KDTree(centres).query_ball_point(simplices[:, 0], (1 + _TOUCHING) * sizes)
    rows = np.repeat(np.arange(len(near)), [len(found) for found in near])
    offsets = centres[np.concatenate(near).astype(np.int64)] - simplices[rows, 0]
    weights = np.einsum("nx,nxs->ns", offsets, np.linalg.pinv(spans)[rows])
    heights = np.linalg.norm(offsets - np.einsum("ns,nsx->nx", weights, spans[rows]), axis=1)
    is_over = np.minimum(weights.min(axis=1), 1 - weights.sum(axis=1)) > -1e-6
    return bool((is_over & (heights < _TOUCHING * sizes[rows])).any())
