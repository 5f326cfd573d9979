"""How the solid hangs together: bodies, islands, hinges, percolation and cracks."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

from mpi4py import MPI

import dolfinx
import numpy as np

from rb_dolfinx.cell.boundary import NOT_PERIODIC_ADVICE
from rb_dolfinx.cell.findings import Findings, closed_directions, join_pieces
from rb_dolfinx.cell.geometry import Geometry, tabulate
from rb_dolfinx.cell.lattice import Lattice, describe_place, merge_labels
from rb_dolfinx.cell.locator import INSIDE, Locator
from rb_dolfinx.cell.surface import Surface, cell_facets, node_images
from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.errors import InputError
from rb_dolfinx.runtime.parallel import comm_of, joined, largest, total

_MAX_PROBES = 5000


@dataclass(frozen=True)
class Connectivity:
    """The bodies of a mesh: the sets of cells that are joined by nodes, also across the period.

    Attributes:
        bodies: The body of each owned cell.
        count: The number of bodies.
        findings: Those of the repeated cell, or else of the reflected one.
        rigid: Whether the conditions on the faces keep every part from turning.
    """

    bodies: np.ndarray
    count: int = 1
    findings: Findings = field(default_factory=Findings)
    rigid: bool = True


class _Joined(NamedTuple):
    """The body of each piece; for each body, Σ p pᵀ over its periods p, and its copies."""

    body: np.ndarray
    periods: Array
    copies: np.ndarray


def analyse(mesh: dolfinx.mesh.Mesh, lattice: Lattice, surface: Surface) -> Connectivity:
    """The connectivity of a mesh with holes."""
    comm, geometry = comm_of(mesh), Geometry.of(mesh)
    join = _repeated if surface.periodic else _reflected
    pieces, count = joined_cells(comm, geometry.cells, mesh.geometry.index_map())
    bodies = join(lattice, surface, count, joined(comm, pieces[surface.cells]), by_nodes=True)
    blocks, count = joined_cells(comm, cell_facets(mesh), mesh.topology.index_map(geometry.dim - 1))
    parts = join(lattice, surface, count, joined(comm, blocks[surface.cells]), by_nodes=False)

    spans = np.linalg.matrix_rank(bodies.periods)
    islands, hinges = bodies.copies[spans == 0].sum(), parts.copies.sum() - bodies.copies.sum()
    directions = closed_directions(lattice, bodies.periods, parts.periods)
    return Connectivity(
        bodies=bodies.body[pieces],
        count=len(spans),
        findings=Findings(int(islands), int(hinges), *directions),
        rigid=not hinges and bool((spans >= geometry.dim - 1).all()),
    )


def analyse_sample(
    mesh: dolfinx.mesh.Mesh, lattice: Lattice, surface: Surface
) -> tuple[Connectivity, np.ndarray]:
    """The connectivity of a mesh with holes that stands alone.

    Returns:
        That, and for each lattice direction whether its two faces belong to several bodies.
    """
    comm, geometry = comm_of(mesh), Geometry.of(mesh)
    bodies, count = joined_cells(comm, geometry.cells, mesh.geometry.index_map())
    parts = joined_cells(comm, cell_facets(mesh), mesh.topology.index_map(geometry.dim - 1))[1]
    outer = joined(comm, bodies[surface.cells])
    findings = Findings(count - len(np.unique(outer)), parts - count, detached=not len(outer))
    faces = lattice.sides(surface.corners).all(axis=1).any(axis=1)
    parted = np.array([len(np.unique(outer[on_faces])) > 1 for on_faces in faces.T])
    return Connectivity(bodies, count, findings, not findings.islands and parts == count), parted


def find_cracks(
    mesh: dolfinx.mesh.Mesh, lattice: Lattice, surface: Surface, phases: np.ndarray
) -> str | None:
    """Look for solid just outside the free facets.

    Returns:
        A notice if there is some.

    Raises:
        InputError: It shows an interface whose two sides were meshed apart.
    """
    comm, geometry = comm_of(mesh), Geometry.of(mesh)
    stride = 1 + len(surface.free_cells) // _MAX_PROBES
    cells, corners = surface.free_cells[::stride], surface.free_corners[::stride]
    centres, away = _facet_centres(geometry, cells, surface.free_facets[::stride])
    probes = joined(comm, centres + 0.1 * _outward(corners, away))
    own = joined(comm, phases[cells])

    locator = Locator(geometry)

    def phase_at(points: Array) -> Array:
        found = locator.locate(points)
        inside = found.outside <= INSIDE
        phase = np.full(len(points), -np.inf)
        phase[inside] = phases[found.cells[inside]]
        return total(comm, phase, MPI.MAX)

    beyond = phase_at(probes)
    hit = np.isfinite(beyond)
    for shift in lattice.neighbours() if lattice.overhangs and surface.periodic else ():
        across = np.isfinite(phase_at(lattice.wrapped(probes) + shift)) & ~hit
        if across.any():
            raise InputError(
                f"The boundary near {describe_place(probes[across.argmax()])} has no matching "
                "nodes a period away. Check `lattice`; a cell that is no parallelepiped must be "
                f"meshed periodically. {NOT_PERIODIC_ADVICE}"
            )
    unshared = hit & (beyond != own)
    if unshared.sum() >= min(2 * geometry.dim, len(probes) / 4):
        k = unshared.argmax()
        raise InputError(
            f"Phases {own[k]} and {beyond[k]:.0f} touch near {describe_place(probes[k])} but "
            "share no nodes there, so their interface would act as a crack. Mesh them together "
            "(in Gmsh: BooleanFragments or Coherence)."
        )
    if not hit.any():
        return None
    return (
        f"The mesh has a crack or a very narrow gap near {describe_place(probes[hit.argmax()])}. "
        "Nothing is carried across it. If it is not meant, merge the duplicate nodes."
    )


def _repeated(
    lattice: Lattice, surface: Surface, count: int, piece: np.ndarray, *, by_nodes: bool
) -> _Joined:
    """Join pieces across the period at overlapping facets, and perhaps at matching vertices.

    ``piece`` is that of each facet on the faces.
    """
    corners = surface.corners
    ends, places = piece[surface.links], corners.mean(axis=1)[surface.links]
    if by_nodes:
        vertices, owner = corners.reshape(-1, corners.shape[2]), piece.repeat(corners.shape[1])
        facets = np.arange(len(vertices)).reshape(corners.shape[:2])
        _, first, label = np.unique(node_images(lattice, vertices, facets, owner), True, True)
        ends = np.r_[np.c_[owner, owner[first[label]]], ends]
        places = np.r_[np.stack([vertices, vertices[first[label]]], axis=1), places]
    steps = np.trunc(1.001 * -np.diff(lattice.fractions(places), axis=1)[:, 0]).astype(int)
    body, periods = join_pieces(count, ends, steps)
    return _Joined(body, periods, np.ones(len(periods), int))


def _reflected(
    lattice: Lattice, surface: Surface, count: int, piece: np.ndarray, *, by_nodes: bool
) -> _Joined:
    """A piece joins its reflection at a face that it touches, and spans the period between two."""
    sides = lattice.sides(surface.corners)
    touches = np.zeros((count, *sides.shape[2:]), bool)
    np.logical_or.at(touches, piece, sides.any(axis=1) if by_nodes else sides.all(axis=1))
    periods = touches.all(axis=1)[:, None] * np.eye(sides.shape[3])
    return _Joined(np.arange(count), periods, 2 ** (~touches.any(axis=1)).sum(axis=1))


def _facet_centres(
    geometry: Geometry, cells: np.ndarray, facets: np.ndarray
) -> tuple[Array, Array]:
    """The middle of each facet, curved or not, and the way there from the middle of its cell."""
    middles = geometry.facet_centres
    values, slopes = tabulate(geometry.cell_type, geometry.degree, middles)
    rates = np.einsum("fni,fi->fn", slopes, middles - geometry.vertices.mean(axis=0))
    nodes = geometry.points[geometry.cells[cells]]
    centres, away = np.einsum(
        "kfn,fni->kfi", np.stack([values, rates])[:, facets], nodes - nodes[:, :1]
    )
    return nodes[:, 0] + centres, away


def _outward(corners: Array, away: Array) -> Array:
    """Facet normals on the side of ``away``, as long as the facet is wide or the cell deep."""
    edges = corners[:, 1:3] - corners[:, :1]
    planar = corners.shape[2] == 2
    normal = edges[:, 0, ::-1] * [1, -1] if planar else np.cross(edges[:, 0], edges[:, 1])
    normal /= np.linalg.norm(normal, axis=1, keepdims=True)
    depth = 4 * np.einsum("fi,fi->f", normal, away)
    width = np.linalg.norm(edges, axis=2).max(axis=1)
    width = np.maximum(width, 100 * INSIDE * np.abs(depth))  # or a needle would find itself
    return normal * np.clip(depth, -width, width)[:, None]


def joined_cells(
    comm: MPI.Comm, entities: np.ndarray, index_map: dolfinx.common.IndexMap
) -> tuple[np.ndarray, int]:
    """Labels that agree for cells which share an entity on any rank, and their number. Collective.

    ``entities`` has a row for each cell, with its nodes or its facets. Ghosts are allowed.
    """
    local = index_map.size_local + index_map.num_ghosts
    label = merge_labels(local, entities[:, :1].repeat(entities.shape[1]), entities.ravel())
    used = np.unique(entities)
    distinct, compact = np.unique(label[used], return_inverse=True)
    label[used] = compact + (comm.exscan(len(distinct)) or 0)
    names = index_map.local_to_global(used.astype(np.int32))
    shared = np.isin(names, joined(comm, index_map.ghosts))
    names, labels = joined(comm, np.c_[names, label[used]][shared]).T
    _, first, name = np.unique(names, True, True)
    merged = merge_labels(comm.allreduce(len(distinct)), labels, labels[first[name]])
    result = merged[label[entities[:, 0]]]
    return result, int(largest(comm, result)) + 1
