"""What the paths through a solid show, for a mesh or an image, and how the user is told."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from rb_dolfinx.cell.lattice import Lattice, describe_place, merge_labels
from rb_dolfinx.core.arrays import Array


@dataclass(frozen=True)
class Findings:
    """How the bodies of a solid, which are joined by nodes, hang together.

    Attributes:
        islands: How many bodies float, reaching no image of themselves.
        hinges: How many more parts there would be if only whole facets joined elements.
        blocked: Unit vectors that span the directions normal to every path through the solid.
        pinched: Those that span the further directions which only edges or corners open.
        detached: Whether the solid of a sample that stands alone nowhere reaches its boundary.
    """

    islands: int = 0
    hinges: int = 0
    blocked: tuple[Array, ...] = ()
    pinched: tuple[Array, ...] = ()
    detached: bool = False

    def notices(self) -> list[str]:
        """What the user should be told. Hinges matter to elasticity alone, which tells of them."""
        notices = []
        if self.detached:
            notices.append(
                "The solid floats: it lies on no face of the cell, so no load reaches it and the "
                "tensor is zero. Crop the void around an image, or give a mesh lattice='outline'."
            )
        elif self.islands:
            notices.append(
                f"The cell has {self.islands} floating island(s) that touch no other solid. "
                "They carry nothing along the cell's axes."
            )
        if axes := [_describe_direction(direction) for direction in self.blocked]:
            notices.append(
                f"The solid does not percolate along {', '.join(axes)}: the tensor is zero there."
            )
        if axes := [_describe_direction(direction) for direction in self.pinched]:
            notices.append(
                f"Along {', '.join(axes)} every path through the solid passes where elements touch "
                "only at edges or corners. What the tensor carries there comes from their shared "
                "nodes, and tends to zero as the elements are subdivided."
            )
        return notices


def uncarried(boundary: str, lattice: Lattice, cut: np.ndarray) -> tuple[Array, list[str]]:
    """`Domain.cut_normals` for the lattice directions whose faces are ``cut``, and the notice."""
    normals = lattice.normals()[cut & (boundary == "neumann")]
    if not len(normals):
        return normals, []
    axes = ", ".join(map(_describe_direction, normals))
    lost = "is zero" if cut.all() else "is zero for each load with a traction on those faces"
    return normals, [
        f'With boundary="neumann" this cell is degenerate: holes cut its faces normal to {axes}, '
        f"or part one from the other, and a hole takes no flux or traction. So the tensor {lost}. "
        'That is a lower bound, but an empty one. For a porous sample, use boundary="mirror".'
    ]


def join_pieces(count: int, ends: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, Array]:
    """The body of each piece, and Σ p pᵀ over the periods p that each body's closed paths span.

    ``ends`` are pairs of pieces that touch when the second is moved by ``steps`` periods.
    """
    body, dim = merge_labels(count, *ends.T), steps.shape[1]
    periods = np.zeros((body.max(initial=-1) + 1, dim, dim))
    for piece, step in _loops(np.unique(np.c_[ends, steps], axis=0)):
        periods[body[piece]] += np.outer(step, step)
    return body, periods


def closed_directions(
    lattice: Lattice, by_nodes: Array, by_facets: Array
) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    """The blocked and the pinched directions, from the periods of the bodies and of the parts."""
    blocked = _normal_projector(by_nodes, lattice)
    return _directions(blocked), _directions(_normal_projector(by_facets, lattice) - blocked)


def _normal_projector(periods: Array, lattice: Lattice) -> Array:
    """The orthogonal projector on what is normal to the periods of all bodies."""
    spanning = np.linalg.solve(lattice.vectors, scipy.linalg.null_space(periods.sum(axis=0)))
    basis = np.linalg.qr(spanning)[0]
    return basis @ basis.T


def _directions(projector: Array) -> tuple[Array, ...]:
    """An orthonormal basis of a projector's range, close to the axes."""
    normals = []
    for _ in range(round(projector.trace())):
        axis = projector.diagonal().round(9).argmax()
        normals.append(projector[axis] / np.sqrt(projector[axis, axis]))
        projector = projector - np.outer(normals[-1], normals[-1])
    return tuple(normals)


def _loops(edges: np.ndarray) -> list[tuple[int, np.ndarray]]:
    """The closed paths that end some periods from their start, for edges (a, b, *step)."""
    neighbours = defaultdict(list)
    for edge in edges:
        neighbours[edge[0]].append((edge[1], edge[2:]))
        neighbours[edge[1]].append((edge[0], -edge[2:]))
    offsets: dict[int, np.ndarray] = {}
    loops = []
    for start in neighbours:
        stack = [(start, np.zeros_like(edges[0, 2:]))] if start not in offsets else []
        while stack:
            piece, offset = stack.pop()
            if piece not in offsets:
                offsets[piece] = offset
                stack.extend((other, offset + step) for other, step in neighbours[piece])
            elif (offset != offsets[piece]).any():
                loops.append((piece, offset - offsets[piece]))
    return loops


def _describe_direction(direction: np.ndarray) -> str:
    axes = np.flatnonzero(np.abs(direction) > 1e-9)
    return f"y{axes[0]}" if len(axes) == 1 else describe_place(direction.round(3) + 0.0)
