"""Which of a mesh's fluid can flow, and along which directions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rb_dolfinx.cell.findings import closed_directions, join_pieces
from rb_dolfinx.cell.lattice import describe_place, merge_labels
from rb_dolfinx.cell.mesh_domain import MeshDomain
from rb_dolfinx.cell.surface import cell_facets
from rb_dolfinx.core.arrays import Array
from rb_dolfinx.runtime.parallel import joined


@dataclass(frozen=True)
class Pores:
    """The sets of fluid elements that whole facets join, also across the period.

    Attributes:
        forces: For each owned cell, the projector on the directions along which its pore
            percolates. The pressure balances the rest of a uniform force exactly, so leaving it
            out changes no flow. It is zero in the solid and in closed pores.
        notices: What the user should be told.
    """

    forces: Array
    notices: list[str]


def find_pores(domain: MeshDomain, fluid: Sequence[int]) -> Pores:
    """The pores that some phases form. Collective."""
    piece, count = _pieces(domain, np.isin(domain.phases, fluid))
    pore, periods = _across_faces(domain, joined(domain.comm, piece[domain.surface.cells]), count)
    vectors = domain.lattice.vectors / np.abs(domain.lattice.vectors).max()
    ranks = np.linalg.matrix_rank(periods)
    axes = np.linalg.eigh(vectors.T @ periods @ vectors)[1][..., ::-1]
    axes = axes * (np.arange(domain.dim) < ranks[:, None, None])
    projectors = axes @ axes.swapaxes(1, 2)
    whole = np.abs(projectors - projectors.round()) < 1e-12
    projectors[whole] = projectors[whole].round()

    notices = []
    if closed := np.count_nonzero(ranks == 0):
        notices.append(f"The fluid has {closed} closed pore(s), which carry nothing.")
    if blocked := closed_directions(domain.lattice, periods, periods)[0]:
        directions = ", ".join(map(_describe, blocked))
        notices.append(
            f"The fluid does not percolate along {directions}: the permeability is zero there."
        )
    forces = projectors[pore[piece]] * (piece >= 0)[:, None, None]
    return Pores(forces, notices)


def _pieces(domain: MeshDomain, wet: np.ndarray) -> tuple[np.ndarray, int]:
    """Each owned cell's piece within one period, or -1 in the solid; and the number of pieces."""
    index_map = domain.mesh.topology.index_map(domain.dim - 1)
    local = cell_facets(domain.mesh)[wet]
    own = index_map.local_to_global(local.ravel()).reshape(local.shape)
    facets = joined(domain.comm, own)
    labels = merge_labels(
        index_map.size_global, facets[:, 0].repeat(facets.shape[1]), facets.ravel()
    )
    distinct, piece = np.unique(labels[facets[:, 0]]), np.full(len(wet), -1)
    piece[wet] = np.searchsorted(distinct, labels[own[:, 0]])
    return piece, len(distinct)


def _across_faces(domain: MeshDomain, piece: np.ndarray, count: int) -> tuple[np.ndarray, Array]:
    """As `join_pieces`, given the piece of each facet on the faces."""
    surface, lattice = domain.surface, domain.lattice
    if surface.periodic:
        links = surface.links[(piece[surface.links] >= 0).all(axis=1)]
        places = lattice.fractions(surface.corners.mean(axis=1))
        steps = np.trunc(1.001 * (places[links[:, 0]] - places[links[:, 1]])).astype(int)
        return join_pieces(count, piece[links], steps)
    touches = np.zeros((count, 2, domain.dim), bool)
    np.logical_or.at(touches, piece[piece >= 0], lattice.sides(surface.corners[piece >= 0]).all(1))
    return np.arange(count), touches.all(axis=1)[:, None] * np.eye(domain.dim)


def _describe(direction: Array) -> str:
    axis = np.abs(direction).argmax()
    return f"y{axis}" if direction[axis] > 1 - 1e-12 else describe_place(direction.round(3) + 0.0)
