"""The weights that tie the nodes on the periodic faces to each other."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.spatial import KDTree

from rb_dolfinx.cell.geometry import Geometry, tabulate
from rb_dolfinx.cell.lattice import Lattice
from rb_dolfinx.cell.locator import Locator
from rb_dolfinx.cell.surface import Seam
from rb_dolfinx.online.errors import InputError
from rb_dolfinx.online.program import Array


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
    classes = lattice.classes(trace.points)
    fractions = lattice.fractions(trace.points)
    periods = np.rint(fractions - fractions[np.unique(classes, return_index=True)[1][classes]])
    order = np.lexsort((*periods.T, follows.sum(axis=1), classes))
    master = order[np.searchsorted(classes[order], classes)]
    images = _selection(np.arange(count), master, (count, count))
    if not seams:
        return images

    loose = follows.any(axis=1) & (master == np.arange(count))
    step = diags_array((~loose).astype(float)).tocsr()
    for index, seam in enumerate(seams):
        nodes = np.flatnonzero(loose & (follows.argmax(axis=1) == index))
        leaders, opposite = np.unique(seam.leaders), trace.points[nodes] + seam.shift
        found = Locator(trace.cells.subset(trace.cells.cells[leaders])).locate(opposite)
        rows = _selection(nodes, np.arange(len(nodes)), (count, len(nodes)))
        step = step + rows @ trace.evaluation(leaders[found.cells], opposite)
    ties = images @ step @ images
    for _ in seams:  # a node on an edge follows a node that follows another
        ties = ties @ ties
    if ties[:, np.flatnonzero(loose)].count_nonzero():
        raise InputError("The edges of the cell are not periodic, so its faces cannot be tied.")

    on_seams = sides[:, :, [seam.axis for seam in seams]].sum(axis=(1, 2))
    for index, seam in enumerate(seams):
        inner = np.flatnonzero(follows[:, index] & (on_seams == 1))
        # Nodes that are images along a matching direction must move together.
        groups = _selection(inner, master[inner], (count, count))
        ties = ties + _mean_correction(seam, trace, ties, groups)
    return ties


def _mean_correction(seam: Seam, trace: Trace, ties: csr_array, groups: csr_array) -> csr_array:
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
    nodes, group = groups[:, np.flatnonzero(usable)].nonzero()
    if not len(nodes):
        if np.abs(jumps.sum(axis=0)).max() > 1e-12 * sizes.sum():
            raise InputError(
                f"The faces along y{seam.axis} are too coarse to be tied. Refine them."
            )
        return 0 * ties
    nearest = KDTree(trace.points[nodes]).query(seam.points.mean(axis=1))[1]
    taker = np.flatnonzero(usable)[group[nearest]]
    shares = csr_array((1 / areas[taker], (taker, np.arange(pieces))), (len(areas), pieces))
    return groups @ shares @ jumps


def _selection(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> csr_array:
    return csr_array((np.ones(len(rows)), (rows, columns)), shape)
