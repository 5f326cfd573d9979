"""How the solid hangs together: bodies, islands, hinges, percolation and cracks."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass

from mpi4py import MPI

import basix
import dolfinx
import numpy as np
import scipy.linalg

from rb_dolfinx.cell.geometry import Geometry, tabulate
from rb_dolfinx.cell.lattice import Lattice, describe_place, merge_labels
from rb_dolfinx.cell.locator import INSIDE, Locator
from rb_dolfinx.cell.surface import Surface, cell_facets
from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.errors import InputError
from rb_dolfinx.runtime.parallel import comm_of, joined, largest, total

_MAX_PROBES = 5000


@dataclass(frozen=True)
class Connectivity:
    """The bodies of the periodic solid: the sets of cells that are joined by nodes.

    Attributes:
        bodies: The body of each owned cell.
        count: The number of bodies.
        islands: How many of them float, reaching no image of themselves.
        hinges: How many more parts there would be if only whole facets joined cells.
        blocked: Unit vectors that span the directions normal to every path through the solid.
        pinched: Those that span the further directions which only edges or corners open.
        rigid: Whether periodicity keeps every part from turning.
    """

    bodies: np.ndarray
    count: int = 1
    islands: int = 0
    hinges: int = 0
    blocked: tuple[Array, ...] = ()
    pinched: tuple[Array, ...] = ()
    rigid: bool = True


def analyse(mesh: dolfinx.mesh.Mesh, lattice: Lattice, surface: Surface) -> Connectivity:
    """The connectivity of a mesh with holes."""
    comm, geometry, corners = comm_of(mesh), Geometry.of(mesh), surface.corners
    pieces, count = _pieces(comm, geometry.cells, mesh.geometry.index_map())
    facet_piece = joined(comm, pieces[surface.cells])

    # Pieces touch across the period at matching vertices, and at overlapping facets.
    vertices, vertex_piece = corners.reshape(-1, geometry.dim), facet_piece.repeat(corners.shape[1])
    _, first, label = np.unique(lattice.classes(vertices), True, True)
    ends = np.r_[np.c_[vertex_piece, vertex_piece[first[label]]], facet_piece[surface.links]]
    centres = corners.mean(axis=1)[surface.links]
    places = np.r_[np.stack([vertices, vertices[first[label]]], axis=1), centres]
    body, periods = _bodies(lattice, count, ends, places)
    spans = np.linalg.matrix_rank(periods)

    facet_map = mesh.topology.index_map(geometry.dim - 1)
    blocks, block_count = _pieces(comm, cell_facets(mesh), facet_map)
    facet_block = joined(comm, blocks[surface.cells])
    parts, part_periods = _bodies(lattice, block_count, facet_block[surface.links], centres)
    hinges = int(parts.max() - body.max())
    blocked = _normal_projector(periods, lattice)
    return Connectivity(
        bodies=body[pieces],
        count=len(spans),
        islands=int((spans == 0).sum()),
        hinges=hinges,
        blocked=_directions(blocked),
        pinched=_directions(_normal_projector(part_periods, lattice) - blocked),
        rigid=not hinges and bool((spans >= geometry.dim - 1).all()),
    )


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
    for shift in lattice.neighbours() if lattice.overhangs else ():
        across = np.isfinite(phase_at(lattice.wrapped(probes) + shift)) & ~hit
        if across.any():
            raise InputError(
                f"The boundary near {describe_place(probes[across.argmax()])} has no matching "
                "nodes a period away. Check `lattice`; a cell that is no parallelepiped must be "
                "meshed periodically."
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


def _bodies(
    lattice: Lattice, count: int, ends: np.ndarray, places: Array
) -> tuple[np.ndarray, Array]:
    """The body of each piece, and Σ p pᵀ over the periods p that each body's closed paths span.

    ``ends`` are pairs of pieces that touch across the period, at the pairs of points ``places``.
    """
    steps = np.trunc(1.001 * -np.diff(lattice.fractions(places), axis=1)[:, 0]).astype(int)
    body = merge_labels(count, *ends.T)
    periods = np.zeros((body.max() + 1, *lattice.vectors.shape))
    for piece, step in _loops(np.unique(np.c_[ends, steps], axis=0)):
        periods[body[piece]] += np.outer(step, step)
    return body, periods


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


def _facet_centres(
    geometry: Geometry, cells: np.ndarray, facets: np.ndarray
) -> tuple[Array, Array]:
    """The middle of each facet, curved or not, and the way there from the middle of its cell."""
    vertices = basix.topology(basix.CellType[geometry.cell_type])[geometry.dim - 1]
    middles = geometry.vertices[vertices].mean(axis=1)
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


def _pieces(
    comm: MPI.Comm, entities: np.ndarray, index_map: dolfinx.common.IndexMap
) -> tuple[np.ndarray, int]:
    """Label the owned cells so that those that share an entity, on any rank, agree."""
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
