"""The faces of a mesh: which facets lie on them, and how those meet across the period.

Every rank holds all the facets on the faces. They are few beside the cells.
"""

from __future__ import annotations

from dataclasses import dataclass

import basix
import dolfinx
import numpy as np

from rb_dolfinx.cell import overlap
from rb_dolfinx.cell.coverage import Face
from rb_dolfinx.cell.geometry import Geometry
from rb_dolfinx.cell.lattice import Lattice, merge_labels
from rb_dolfinx.core.arrays import Array
from rb_dolfinx.runtime.parallel import comm_of, joined


@dataclass(frozen=True)
class Seam:
    """Two opposite faces whose facets do not match, cut into common pieces.

    Attributes:
        axis: The lattice direction.
        side: The finer face, 0 for low and 1 for high. Its nodes follow the other's.
        shift: The translation from the finer face to the other.
        followers: The facet of the finer face in which each piece lies.
        leaders: The facet of the other face.
        points: Each piece's quadrature points, on the finer face.
        weights: Their weights.
        covered: The share of the solid on the two faces that has solid opposite.
    """

    axis: int
    side: int
    shift: Array
    followers: np.ndarray
    leaders: np.ndarray
    points: Array
    weights: Array
    covered: float


class Surface:
    """The exterior facets of a mesh, sorted into those on the cell's faces and those on holes.

    Args:
        mesh: The mesh.
        lattice: Its lattice.
        periodic: Whether opposite faces meet. If not, they are walls, and nothing is linked.
        must_cover: Whether solid that faces a hole across the period is an error.
        outer: Which `exterior_facets` are the cell's faces, if not those on the lattice's.

    Attributes:
        cells: This rank's cells with a facet on a face.
        facets: The local index of that facet in its cell.
        corners: The vertices of those facets from all ranks, in rank order.
        links: Pairs of indices into ``corners``, of facets that touch across the period.
        seams: The faces that do not match.
        closed: For each lattice direction, whether both faces have facets that are not free.
        free_cells: This rank's cells with a facet on a hole.
        free_facets: The local index of that facet in its cell.
        free_corners: The vertices of those facets.
    """

    def __init__(
        self,
        mesh: dolfinx.mesh.Mesh,
        lattice: Lattice,
        *,
        periodic: bool,
        must_cover: bool,
        outer: np.ndarray | None = None,
    ) -> None:
        self.periodic = periodic
        comm, geometry = comm_of(mesh), Geometry.of(mesh)
        cells, facets = exterior_facets(mesh)
        corners = geometry.points[geometry.facet_vertices(cells, facets)]
        if outer is None:
            sides = lattice.sides(corners)
            outer = (
                sides.any(axis=(2, 3)).all(axis=1)
                if lattice.overhangs
                else sides.all(axis=1).any(axis=(1, 2))
            )
        self.cells, self.facets = cells[outer], facets[outer]
        self.corners = joined(comm, corners[outer])
        self.links = _matching_facets(lattice, self.corners) if periodic else np.zeros((0, 2), int)
        tied = np.full(len(self.corners), not periodic)
        tied[self.links] = True

        self.seams: list[Seam] = []
        if periodic and must_cover and not lattice.overhangs:
            faces = lattice.sides(self.corners).all(axis=1)
            for axis in np.flatnonzero(faces[~tied].any(axis=(0, 1))):
                seam = _seam(lattice, self.corners, int(axis), faces[:, :, axis])
                self.seams.append(seam)
                self.links = np.r_[self.links, np.c_[seam.followers, seam.leaders]]
            tied[self.links] = True
        self.closed = lattice.sides(self.corners[tied]).all(axis=1).any(axis=0).all(axis=0)

        first = comm.exscan(len(self.cells)) or 0
        free = ~outer
        free[outer] = ~tied[first : first + len(self.cells)]
        self.free_cells, self.free_facets = cells[free], facets[free]
        self.free_corners = corners[free]


def cell_facets(mesh: dolfinx.mesh.Mesh) -> np.ndarray:
    """The facets of each owned cell."""
    topology, dim = mesh.topology, mesh.topology.dim
    topology.create_connectivity(dim, dim - 1)
    per_cell = len(basix.topology(basix.CellType[topology.cell_name()])[dim - 1])
    facets = topology.connectivity(dim, dim - 1).array.reshape(-1, per_cell)
    return facets[: topology.index_map(dim).size_local]


def node_images(
    lattice: Lattice, points: Array, facets: np.ndarray, owners: np.ndarray
) -> np.ndarray:
    """Labels from 0 that are equal for the points that are one node of the repeated mesh.

    ``facets`` index the points. Those in one place with different ``owners`` are the lips of a
    crack, and each joins only what lies opposite its own facets.
    """
    classes = lattice.classes(points)
    periods = lattice.periods(points, classes)
    nodes, node = np.unique(np.c_[classes, periods, owners], axis=0, return_inverse=True)
    doubled = (nodes[1:, :-1] == nodes[:-1, :-1]).all(axis=1)
    if not doubled.any():
        return classes
    facets = np.take_along_axis(facets, classes[facets].argsort(axis=1), axis=1)
    keys = np.c_[lattice.classes(points[facets].mean(axis=1)), classes[facets]]
    _, first, twin = np.unique(keys, True, True, axis=0)
    lips = merge_labels(len(nodes), node[facets].ravel(), node[facets[first[twin]]].ravel())
    cracked = np.isin(classes, nodes[1:][doubled, 0])
    return np.unique(np.where(cracked, len(points) + lips[node], classes), return_inverse=True)[1]


def averaged(index_map: dolfinx.common.IndexMap, indices: np.ndarray, values: np.ndarray) -> Array:
    """For each local index, the mean of the values that all ranks give for it."""
    return _summed(index_map, indices, values) / np.maximum(_summed(index_map, indices, 1.0), 1)


def _summed(
    index_map: dolfinx.common.IndexMap, indices: np.ndarray, values: Array | float
) -> Array:
    vector = dolfinx.la.vector(index_map)
    weights = np.broadcast_to(values, indices.shape).ravel()
    vector.array[:] = np.bincount(indices.ravel(), weights, minlength=len(vector.array))
    vector.scatter_reverse(dolfinx.la.InsertMode.add)
    vector.scatter_forward()
    return vector.array.copy()


def exterior_facets(mesh: dolfinx.mesh.Mesh) -> tuple[np.ndarray, ...]:
    """The owned cell and the local index of each facet that has no other cell. Collective."""
    facets = cell_facets(mesh)
    neighbours = _summed(mesh.topology.index_map(mesh.topology.dim - 1), facets, 1.0)
    return np.nonzero(neighbours[facets] == 1)


def _matching_facets(lattice: Lattice, corners: Array) -> np.ndarray:
    """Pairs of facets that are a period apart, vertex for vertex."""
    centres = corners.mean(axis=1)
    vertices = lattice.classes(corners.reshape(-1, corners.shape[2])).reshape(corners.shape[:2])
    keys = np.c_[lattice.classes(centres), np.sort(vertices, axis=1)]
    order = np.lexsort(keys.T)
    first, second = order[:-1], order[1:]
    apart = np.rint(lattice.fractions(centres[first]) - lattice.fractions(centres[second]))
    return np.c_[first, second][(keys[first] == keys[second]).all(axis=1) & apart.any(axis=1)]


def _seam(lattice: Lattice, corners: Array, axis: int, on_face: np.ndarray) -> Seam:
    side = int(on_face[:, 1].sum() >= on_face[:, 0].sum())
    facets = [np.flatnonzero(on_face[:, s]) for s in (side, 1 - side)]
    faces = [Face(lattice, axis, corners[own]) for own in facets]
    simplices = [face.simplices.reshape(-1, *face.simplices.shape[2:]) for face in faces]
    i, j, points, weights = overlap.intersect(*simplices)
    per_facet = faces[0].simplices.shape[1]
    followers, leaders = facets[0][i // per_facet], facets[1][j // per_facet]

    sizes = np.tile(weights.sum(axis=1), 2)
    covered = np.bincount(np.r_[followers, leaders], sizes, minlength=len(corners))
    for face, own in zip(faces, facets, strict=True):
        face.require_covered(covered[own])
    for face, other in (faces, faces[::-1]):
        face.require_rims_near(other)
    share = float(covered.sum() / sum(face.areas.sum() for face in faces))

    anchor = corners[facets[0][0], 0]
    offsets = points - np.delete(lattice.fractions(anchor), axis)
    points = anchor + offsets @ np.delete(lattice.vectors, axis, axis=0)
    shift = (1 - 2 * side) * lattice.vectors[axis]
    return Seam(axis, side, shift, followers, leaders, points, weights, share)
