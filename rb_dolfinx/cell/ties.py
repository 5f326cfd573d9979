"""The weights that tie the nodes on the periodic faces to each other."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.spatial import KDTree

from rb_dolfinx.cell.boundary import NOT_PERIODIC_ADVICE
from rb_dolfinx.cell.geometry import Geometry, tabulate
from rb_dolfinx.cell.lattice import Lattice
from rb_dolfinx.cell.surface import Seam, node_images
from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.errors import InputError

# A node follows a facet that it misses by up to this many of the facet's widths.
_REACH = 1.0
# A node takes up the jump on at most this many times its own area, where others can.
_LOAD = 20.0
# A small oblique step, in periods, so that round-off never picks between equally near nodes.
_NUDGE = 1e-5 * np.sqrt([2.0, 3.0, 5.0])


@dataclass(frozen=True)
class Trace:
    """A Lagrange space on the periodic faces.

    Attributes:
        names: The global numbers of the nodes there, ascending.
        points: Their coordinates.
        nodes: The nodes of each facet, as positions in ``names``.
        closure: The same nodes, as positions in the facet's cell.
        cells: The cell of each facet.
        degree: The degree of the space.
    """

    names: np.ndarray
    points: Array
    nodes: np.ndarray
    closure: np.ndarray
    cells: Geometry
    degree: int

    def evaluation(self, facets: np.ndarray, points: Array) -> csr_array:
        """The matrix from nodal values to values at points, each in a given facet."""
        reference = self.cells.pull_back(facets, points)[0]
        values = tabulate(self.cells.cell_type, self.degree, reference)[0]
        values = np.take_along_axis(values, self.closure[facets], axis=1)
        values[np.abs(values) < 1e-12] = 0
        values /= values.sum(axis=1, keepdims=True)
        rows = np.arange(len(points)).repeat(values.shape[1])
        shape = (len(points), len(self.names))
        matrix = csr_array((values.ravel(), (rows, self.nodes[facets].ravel())), shape)
        matrix.eliminate_zeros()
        return matrix


def tie_nodes(lattice: Lattice, seams: Sequence[Seam], trace: Trace) -> csr_array:
    """The matrix T with u = T u on the faces. Free nodes have a unit row, tied ones no diagonal."""
    count = len(trace.names)
    sides = lattice.sides(trace.points)
    follows = sides[:, [seam.side for seam in seams], [seam.axis for seam in seams]]

    # Among a node's images, the master is one on the fewest following faces.
    classes = node_images(lattice, trace.points, trace.nodes, trace.names)
    periods = lattice.periods(trace.points, classes)
    order = np.lexsort((*periods.T, follows.sum(axis=1), classes))
    master = order[np.searchsorted(classes[order], classes)]
    images = _selection(np.arange(count), master, (count, count))
    if not seams:
        return images

    # A node that has nothing opposite stays free.
    waiting, loose = master == np.arange(count), np.zeros(count, bool)
    step = csr_array((count, count))
    for index, seam in enumerate(seams):
        nodes, leaders = _opposite_facets(seam, trace, waiting & follows[:, index] & ~loose)
        rows = _selection(nodes, np.arange(len(nodes)), (count, len(nodes)))
        step = step + rows @ trace.evaluation(leaders, trace.points[nodes] + seam.shift)
        loose[nodes] = True
    step = step + diags_array((~loose).astype(float))
    ties = images @ step @ images
    for _ in seams:  # a node on an edge follows a node that follows another
        ties = ties @ ties
    if ties[:, np.flatnonzero(loose)].count_nonzero():
        raise InputError(
            "The edges of the cell are not periodic, so its faces cannot be tied. "
            + NOT_PERIODIC_ADVICE
        )

    on_seams = sides[:, :, [seam.axis for seam in seams]].sum(axis=(1, 2))
    for index, seam in enumerate(seams):
        inner = np.flatnonzero(
            follows[:, index] & (on_seams == 1) & (loose[master] | ~follows[master, index])
        )
        # Nodes that are images along a matching direction must move together.
        groups = _selection(inner, master[inner], (count, count))
        ties = ties + _mean_correction(lattice, seam, trace, ties, groups)
    return ties


def _opposite_facets(seam: Seam, trace: Trace, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The wanted nodes that have a facet opposite, and that facet.

    Only facets that overlap a node's own are tried, so no tie jumps over a hole. Just beyond a
    rim the facet's polynomial is continued, which keeps rigid motions free of strain.
    """
    nodes = trace.nodes[seam.followers]
    pairs = np.c_[nodes.ravel(), seam.leaders.repeat(nodes.shape[1])]
    nodes, leaders = np.unique(pairs[wanted[pairs[:, 0]]], axis=0).T
    outside = trace.cells.pull_back(leaders, trace.points[nodes] + seam.shift)[1]
    order = np.lexsort((outside, nodes))
    best = order[np.unique(nodes[order], return_index=True)[1]]
    best = best[outside[best] <= _REACH]
    return nodes[best], leaders[best]


def _mean_correction(
    lattice: Lattice, seam: Seam, trace: Trace, ties: csr_array, groups: csr_array
) -> csr_array:
    """Rows that give the jump across a seam a zero mean, as mortar weights do.

    Interpolation leaves a small jump on each piece. The nearest node of the following face that
    touches no other seam takes its integral up, so the fix is local and the order is kept.
    """
    pieces, per_piece = seam.weights.shape
    points = seam.points.reshape(pieces * per_piece, -1)
    integrate = csr_array(
        (seam.weights.ravel(), np.arange(len(points)), per_piece * np.arange(pieces + 1))
    )
    following = integrate @ trace.evaluation(seam.followers.repeat(per_piece), points)
    leading = integrate @ trace.evaluation(seam.leaders.repeat(per_piece), points + seam.shift)
    jumps = (leading - following) @ ties
    sizes = seam.weights.sum(axis=1)
    jumps.data[np.abs(jumps.data) < 1e-13 * sizes.repeat(np.diff(jumps.indptr))] = 0
    jumps.eliminate_zeros()

    # The vertices of quadratic triangles, and nodes on the rim of a hole, have little area.
    areas = (following @ groups).sum(axis=0)
    support = csr_array(following != 0).T @ sizes
    usable = areas > 0.05 * (support @ groups)
    if not usable.any():
        if np.abs(jumps.sum(axis=0)).max() > 1e-12 * sizes.sum():
            raise InputError(
                f"The faces along y{seam.axis} are too coarse to be tied. Refine them. "
                + NOT_PERIODIC_ADVICE
            )
        return 0 * ties
    places = seam.points.mean(axis=1) + _NUDGE[: len(seam.shift)] @ lattice.vectors
    for _ in range(4):  # a node among slivers would get huge weights, and hands its pieces on
        nodes, group = groups[:, np.flatnonzero(usable)].nonzero()
        taker = np.flatnonzero(usable)[group[KDTree(trace.points[nodes]).query(places)[1]]]
        overloaded = usable & (np.bincount(taker, sizes, len(areas)) > _LOAD * areas)
        if not overloaded.any() or overloaded[taker].all():
            break
        usable &= ~overloaded
    shares = csr_array((1 / areas[taker], (taker, np.arange(pieces))), (len(areas), pieces))
    return groups @ shares @ jumps


def _selection(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> csr_array:
    return csr_array((np.ones(len(rows)), (rows, columns)), shape)
