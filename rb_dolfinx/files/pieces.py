"""Joining the pieces of a VTK file, or the grids of an XDMF file, into one mesh."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rb_dolfinx.core.errors import FileError
from rb_dolfinx.files.raw_mesh import DIMENSIONS, Floats, Integers, row_labels, top_dimension

# By name. An array holds numbers or strings, and has a second axis only for several components.
Arrays = dict[str, NDArray[Any]]


class Cells(NamedTuple):
    """Cells of one shape and size: their nodes in VTK's order, and their rows in cell arrays."""

    shape: str
    nodes: Integers
    rows: Integers


@dataclass(frozen=True)
class Piece:
    """Cells on points of their own, and the names of point arrays that look like phases."""

    points: Floats
    cells: list[Cells]
    arrays: Arrays
    point_labels: list[str] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Whole:
    """The cells of the highest dimension of all pieces, numbered through the blocks.

    Attributes:
        blocks: Pairs of a shape and its cells' nodes.
        arrays: Data on these cells. NaN, or an empty string, marks a missing value.
        positions: For each piece, the cell that each of its rows became, or -1.
    """

    points: Floats
    blocks: list[tuple[str, Integers]]
    arrays: Arrays
    positions: list[Integers]
    point_labels: list[str]
    notices: list[str]

    @property
    def size(self) -> int:
        """The number of cells."""
        return sum(len(nodes) for _, nodes in self.blocks)


def named_arrays(pairs: Iterable[tuple[str, NDArray[Any]]]) -> Arrays:
    """Key arrays by name. A repeated name gets a prime, so that no array hides another."""
    arrays: Arrays = {}
    for name, values in pairs:
        while name in arrays:
            name += "'"
        arrays[name] = values
    return arrays


def in_sequence(blocks: Iterable[tuple[str, Integers]]) -> list[Cells]:
    """Give pairs of a shape and its cells successive rows."""
    cells, count = [], 0
    for shape, nodes in blocks:
        cells.append(Cells(shape, nodes, count + np.arange(len(nodes))))
        count += len(nodes)
    return cells


def joined(pieces: Sequence[Piece]) -> Whole:
    """Join pieces at the nodes that coincide. A cell that several pieces hold is taken once."""
    dimension = top_dimension([(c.shape, c.nodes) for piece in pieces for c in piece.cells])
    solids = [
        [c for c in piece.cells if DIMENSIONS[c.shape] == dimension and len(c.nodes)]
        for piece in pieces
    ]
    points, solids, notices = _on_common_points([piece.points for piece in pieces], solids)
    kinds = defaultdict(list)
    for index, solid in enumerate(solids):
        for cells in solid:
            kinds[cells.shape, cells.nodes.shape[1]].append((index, cells))

    lengths = [1 + max((c.rows.max(initial=-1) for c in p.cells), default=-1) for p in pieces]
    positions = [np.full(length, -1) for length in lengths]
    blocks, count = [], 0
    for (shape, _), parts in kinds.items():
        sizes = [len(cells.nodes) for _, cells in parts]
        nodes = np.concatenate([cells.nodes for _, cells in parts])
        originals = _originals(nodes, np.repeat([index for index, _ in parts], sizes))
        kept, numbers = np.unique(originals, return_inverse=True)
        for (index, cells), own in zip(parts, np.split(numbers, np.cumsum(sizes)), strict=False):
            positions[index][cells.rows] = count + own
        blocks.append((shape, nodes[kept]))
        count += len(kept)
    return Whole(
        points,
        blocks,
        _gathered(pieces, positions, count),
        positions,
        list(dict.fromkeys(name for piece in pieces for name in piece.point_labels)),
        [*dict.fromkeys(notice for piece in pieces for notice in piece.notices), *notices],
    )


def _on_common_points(
    point_sets: list[Floats], solids: list[list[Cells]]
) -> tuple[Floats, list[list[Cells]], list[str]]:
    """Renumber the nodes of all pieces. Coincident nodes of one piece are a crack, which stays."""
    present = [index for index, solid in enumerate(solids) if solid]
    first = point_sets[present[0]]
    if all(np.array_equal(point_sets[index], first) for index in present[1:]):
        return first, solids, []

    used = [np.unique(np.concatenate([c.nodes.ravel() for c in solids[i]])) for i in present]
    for index, nodes in zip(present, used, strict=True):
        if len(missing := nodes[(nodes < 0) | (nodes >= len(point_sets[index]))]):
            raise FileError(f"an element uses node {missing[0]}, which is not defined")
    points = np.concatenate([point_sets[i][nodes] for i, nodes in zip(present, used, strict=True)])
    owners = np.repeat(present, [len(nodes) for nodes in used])
    places = np.unique(points, axis=0, return_inverse=True)[1].ravel()
    numbers = _first_of_another_owner(places, owners)
    is_doubled = np.bincount(visits := row_labels(np.column_stack([places, owners])))[visits] > 1
    if len(unclear := points[is_doubled & np.isin(places, places[owners[numbers] != owners])]):
        raise FileError(
            f"its pieces meet at {unclear[0].tolist()}, where one of them has several nodes, so it "
            "is not clear which are joined; save the mesh in one piece"
        )
    renumbered = list(solids)
    for index, nodes in zip(present, used, strict=True):
        own = numbers[owners == index]
        renumbered[index] = [
            cells._replace(nodes=own[np.searchsorted(nodes, cells.nodes)])
            for cells in solids[index]
        ]
    notice = f"The file's {len(present)} pieces were joined wherever their nodes coincide."
    return points, renumbered, [notice]


def _originals(nodes: Integers, owners: Integers) -> Integers:
    if owners[0] == owners[-1]:  # one piece, the usual case, needs no sorting
        return np.arange(len(nodes))
    return _first_of_another_owner(row_labels(np.sort(nodes, axis=1)), owners)


def _first_of_another_owner(labels: Integers, owners: Integers) -> Integers:
    """Point each item to the first with its label if another piece owns that, else to itself."""
    first = np.unique(labels, return_index=True)[1][labels]
    return np.where(owners[first] == owners, np.arange(len(labels)), first)


def _gathered(pieces: Sequence[Piece], positions: list[Integers], count: int) -> Arrays:
    """Merge the arrays of one name, unless they disagree on a cell."""
    merged: list[tuple[str, NDArray[Any], NDArray[np.bool_]]] = []
    for piece, cells in zip(pieces, positions, strict=True):
        rows = np.flatnonzero(cells >= 0)
        if not len(targets := cells[rows]):
            continue
        for name, array in piece.arrays.items():
            # Only the name of an array of several components matters.
            values = array[rows] if array.ndim == 1 else np.empty((len(rows), 0))
            if values.dtype.kind != "O":
                values = values.astype(np.float64)
            for other, whole, is_set in merged:
                both = is_set[targets]
                is_alike = (other, whole.dtype, whole.ndim) == (name, values.dtype, values.ndim)
                if is_alike and np.array_equal(whole[targets[both]], values[both]):
                    break
            else:
                blank = "" if values.dtype.kind == "O" else np.nan
                whole = np.full((count, *values.shape[1:]), blank, dtype=values.dtype)
                is_set = np.zeros(count, dtype=bool)
                merged.append((name, whole, is_set))
            whole[targets], is_set[targets] = values, True
    return named_arrays((name, whole) for name, whole, _ in merged)
