"""The elements as a network joined by their facets, in which any flow can be balanced exactly.

A *flow* holds what leaves each owned element through each of its facets, in an array of shape
``(cells, facets)``. Each of its entries is a *port*. Rank 0 holds the whole network.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from rb_dolfinx.cell.boundary import Parity
from rb_dolfinx.cell.mesh_domain import MeshDomain
from rb_dolfinx.cell.surface import cell_facets
from rb_dolfinx.core.arrays import Array
from rb_dolfinx.runtime.parallel import gathered, joined


class Network:
    """A port is joined to another, also across the period; or open, on a held face; or closed.

    Args:
        domain: A mesh whose opposite faces match.
        cells: The owned cells, in the order of a flow's rows.
        odd: The axes whose faces hold the potential at zero.

    Attributes:
        numbers: For each port, the number of its facet among those that are not open, or -1.
        leading: Whether a port is the first of such a facet. The numbers ascend along those.
        anchors: Whether a cell is the one chosen in a part that has no open port.
    """

    def __init__(self, domain: MeshDomain, cells: np.ndarray, odd: Parity) -> None:
        self._comm = comm = domain.comm
        self._ends = np.cumsum(comm.allgather(len(cells)))[:-1]
        names, is_open = (gathered(comm, ports[cells]) for ports in _ports(domain, odd))
        self._open, self._partners = is_open, _partners(names.ravel()).reshape(names.shape)
        self._neighbours = self._partners // names.shape[1]

        leading = (self._partners >= np.arange(names.size).reshape(names.shape)) & ~is_open
        numbers = np.where(leading, leading.cumsum().reshape(names.shape) - 1, -1)
        numbers = np.maximum(numbers, numbers.ravel()[self._partners])
        parts = connected_components(self._graph(np.ones(names.shape)), connection="strong")[1]
        drained, anchors = is_open.any(axis=1), np.zeros(len(names), bool)
        labels, firsts = np.unique(parts, return_index=True)
        anchors[firsts[~np.isin(labels, parts[drained])]] = True
        self._roots = np.flatnonzero(anchors | drained)
        self.numbers, self.leading, self.anchors = map(self._spread, (numbers, leading, anchors))

    def balancer(self, resistances: Array, driven: np.ndarray) -> Callable[[Array], Array]:
        """A map from any flow to one that is conserved in each element and across each facet.

        It leaves a conserved flow as it is. The ports' resistances only keep the change small.

        Args:
            resistances: That of each port.
            driven: The ports, closed otherwise, whose flow is kept. It must sum to zero.
        """
        whole = gathered(self._comm, resistances), gathered(self._comm, driven)
        balanced = self._balancer(*whole) if self._comm.rank == 0 else np.asarray
        return lambda flow: self._spread(balanced(gathered(self._comm, flow)))

    def _balancer(self, resistances: Array, driven: np.ndarray) -> Callable[[Array], Array]:
        """Each element sends its excess to a root, along the path of least resistance."""
        partners, (count, facets) = self._partners.ravel(), resistances.shape
        series = resistances + resistances.ravel()[self._partners]
        shares, kept = (resistances / series).ravel(), np.flatnonzero(self._open | driven)
        graph = self._graph(series / series.max())
        parents = dijkstra(graph, indices=self._roots, min_only=True, return_predecessors=True)[1]
        towards = (self._neighbours == parents[:, None]) | self._open
        senders = np.flatnonzero(towards.any(axis=1))
        exits = facets * senders + towards[senders].argmax(axis=1)
        inner = partners[exits] != exits
        # The ancestors 1, 2, 4, ... steps up sum every subtree in a few passes.
        ancestors = [np.r_[np.where(parents < 0, count, parents), count].astype(np.intp)]
        while (ancestors[-1] < count).any():
            ancestors.append(ancestors[-1][ancestors[-1]])

        def balanced(flow: Array) -> Array:
            own = shares * flow.ravel()
            result = own - own[partners]
            result[kept] = flow.ravel()[kept]
            excess = np.r_[result.reshape(count, facets) @ np.ones(facets), 0.0]
            for above in ancestors[:-1]:
                excess += np.bincount(above, excess, count + 1)
            sent = excess[senders]
            result[exits] -= sent
            result[partners[exits[inner]]] += sent[inner]
            return result.reshape(count, facets)

        return balanced

    def _graph(self, lengths: Array) -> scipy.sparse.csr_array:
        count, facets = lengths.shape
        rows = (lengths.ravel(), self._neighbours.flatten(), facets * np.arange(count + 1))
        graph = scipy.sparse.csr_array(rows, shape=(count, count))
        graph.sum_duplicates()
        return graph

    def _spread(self, whole: np.ndarray) -> np.ndarray:
        """This rank's rows of an array on rank 0."""
        return whole if self._comm.size == 1 else self._comm.scatter(np.split(whole, self._ends))


def _ports(domain: MeshDomain, odd: Parity) -> tuple[np.ndarray, np.ndarray]:
    """A name for each port that only its partner shares, and whether it is open."""
    comm, surface, local = domain.comm, domain.surface, cell_facets(domain.mesh)
    index_map = domain.mesh.topology.index_map(domain.dim - 1)
    names = index_map.local_to_global(local.ravel()).reshape(local.shape)
    outer, start = (surface.cells, surface.facets), comm.exscan(len(surface.cells)) or 0
    own = slice(start, start + len(surface.cells))
    linked = joined(comm, names[outer])
    linked[surface.links[:, 1]] = linked[surface.links[:, 0]]
    names[outer] = linked[own]
    is_open = np.zeros(names.shape, bool)
    if odd:
        faces = domain.lattice.sides(surface.corners[own]).all(axis=1).any(axis=1)
        is_open[outer] = faces @ odd[0] | all(odd[0])
    return names, is_open


def _partners(names: np.ndarray) -> np.ndarray:
    """The other position of each name that occurs twice, and else its own."""
    own = np.arange(len(names))
    sums = np.bincount(names, own)[names].astype(np.intp)
    return np.where(np.bincount(names)[names] == 2, sums - own, own)
