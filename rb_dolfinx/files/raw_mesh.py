"""What a parser hands on: the elements of a file, unchecked."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from rb_dolfinx.core.errors import FileError

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
# The sets, the groups or the one cell array that the user takes as the phases, if any.
Selection = tuple[str | int, ...] | None

UNTAGGED = np.iinfo(np.int64).min
"""The tag of an element that the file puts in no group."""

DIMENSIONS = {
    "point": 0,
    "line": 1,
    "triangle": 2,
    "quadrilateral": 2,
    "polygon": 2,
    "tetrahedron": 3,
    "hexahedron": 3,
    "prism": 3,
    "pyramid": 3,
    "polyhedron": 3,
}


@dataclass(frozen=True)
class Block:
    """Elements of one shape and order. An element in several groups is listed once for each.

    Attributes:
        shape: A key of `DIMENSIONS`.
        nodes: The rows of the mesh's points that each element uses, in VTK's order.
        tags: The group of each element, or `UNTAGGED`.
    """

    shape: str
    nodes: Integers
    tags: Integers


@dataclass(frozen=True)
class RawMesh:
    """The points of a file, its elements of the highest dimension, and their groups' names."""

    points: Floats
    blocks: list[Block]
    names: dict[str, int] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)


def top_dimension(elements: Sequence[tuple[str, Integers]]) -> int:
    """Return the highest dimension among pairs of a shape and its elements, 2 or 3."""
    dimension = max((DIMENSIONS[shape] for shape, nodes in elements if len(nodes)), default=0)
    if dimension < 2:
        raise FileError(
            "it has no 2D or 3D elements (once a physical group exists, Gmsh saves only the "
            "elements that are in one)"
        )
    return dimension


def without_boundary(blocks: Sequence[Block]) -> list[Block]:
    """Keep the non-empty blocks of the highest dimension."""
    dimension = top_dimension([(block.shape, block.nodes) for block in blocks])
    return [block for block in blocks if DIMENSIONS[block.shape] == dimension and len(block.nodes)]


def loose_element_notices(blocks: Sequence[Block]) -> list[str]:
    """Name the lines and surfaces that `without_boundary` drops though they bound no cell."""
    cells = without_boundary(blocks)
    used = np.concatenate([block.nodes.ravel() for block in cells])
    loose = {}
    for shape in {block.shape for block in blocks}:
        if 0 < DIMENSIONS[shape] < DIMENSIONS[cells[0].shape]:
            ends = np.concatenate([block.nodes[:, :2] for block in blocks if block.shape == shape])
            loose[shape] = int((~np.isin(ends, used)).any(axis=1).sum())
    return [
        f"{count} {shape} elements that lie outside the mesh's cells were dropped."
        for shape, count in sorted(loose.items())
        if count
    ]


def renumbered(blocks: Sequence[Block], node_numbers: Integers) -> list[Block]:
    """Replace the file's own node numbers by their positions in `node_numbers`."""
    known, rows, counts = np.unique(node_numbers, return_index=True, return_counts=True)
    if (counts > 1).any():
        raise FileError(f"node {known[counts > 1][0]} is defined twice")
    result = []
    for block in blocks:
        places = np.searchsorted(known, block.nodes)
        is_known = places < np.searchsorted(known, block.nodes, side="right")
        if len(missing := block.nodes[~is_known]):
            raise FileError(f"an element uses node {missing[0]}, which is not defined")
        result.append(Block(block.shape, rows[places], block.tags))
    return result


def row_labels(rows: Integers) -> Integers:
    """Number the distinct rows from 0, several times faster than `np.unique` along an axis."""
    order = np.lexsort(rows.T)
    labels = np.zeros(len(rows), dtype=np.int64)
    labels[order[1:]] = np.cumsum(np.diff(rows[order], axis=0).any(axis=1))
    return labels
