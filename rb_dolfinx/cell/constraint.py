"""The conditions on a cell's faces as a multipoint constraint u = P û.

Any boundary is a pair: *ties*, which make some nodes follow others, and the components that are
*held* at zero. A tied node has no unknowns. A held component keeps its place in û, with a zero
column in P, so that multigrid still finds whole nodes.
"""

from __future__ import annotations

from mpi4py import MPI

import dolfinx
import numpy as np
import scipy.sparse
from petsc4py import PETSc

from rb_dolfinx.cell.boundary import Parity
from rb_dolfinx.cell.connectivity import Connectivity
from rb_dolfinx.cell.geometry import Geometry, lagrange
from rb_dolfinx.cell.lattice import Lattice
from rb_dolfinx.cell.surface import Surface, averaged
from rb_dolfinx.cell.ties import Trace, tie_nodes
from rb_dolfinx.core.arrays import Array
from rb_dolfinx.runtime.parallel import comm_of, joined, total
from rb_dolfinx.runtime.solver import matrix_from_rows, multiply


class ConstrainedSpace:
    """A Lagrange space with its constraint. Arrays û hold the owned free unknowns.

    Attributes:
        functions: The DOLFINx space, without the constraint.
        prolongation: The distributed matrix P.
        free: The owned nodes that carry unknowns.
        points: Their coordinates.
        bodies: The body that each of them belongs to.
        held: The positions in û that the faces hold at zero.
        anchors: A position in û for each component of each body that nothing holds.
        shiftable: For each component, whether the conditions allow adding a constant to it.
        size: The number of unknowns on all ranks.
    """

    def __init__(
        self,
        mesh: dolfinx.mesh.Mesh,
        lattice: Lattice,
        surface: Surface,
        connectivity: Connectivity,
        degree: int,
        components: int,
        odd: Parity,
    ) -> None:
        self.comm, self.components, self.degree = comm_of(mesh), components, degree
        geometry = Geometry.of(mesh)
        shape = (components,) if components > 1 else ()
        self.functions = dolfinx.fem.functionspace(mesh, ("Lagrange", degree, shape))
        index_map = self.functions.dofmap.index_map
        self.dofs = self.functions.dofmap.list[: len(geometry.cells)]
        start, stop = index_map.local_range
        points = self.functions.tabulate_dof_coordinates()[:, : geometry.dim]

        trace = self._trace(geometry, surface, points)
        ties, held = _conditions(lattice, surface, trace, components, odd)
        tied = trace.names[ties.diagonal() == 0]
        self.free = np.setdiff1d(np.arange(start, stop), tied, assume_unique=True) - start
        mine = np.flatnonzero(np.isin(trace.names, tied[(start <= tied) & (tied < stop)]))
        entries = ties[mine].tocoo()
        rows = np.r_[self.free, trace.names[mine][entries.row] - start]
        columns = np.r_[self.free + start, trace.names[entries.col]]
        columns -= np.searchsorted(tied, columns)
        nodal = scipy.sparse.csr_array(
            (np.r_[np.ones(len(self.free)), entries.data], (rows, columns)),
            shape=(stop - start, index_map.size_global - len(tied)),
        )
        blocked = scipy.sparse.kron(nodal, scipy.sparse.eye_array(components), format="csr")
        self.local_size, self.size = len(self.free) * components, blocked.shape[1]
        on_node = np.zeros((stop - start, components), bool)
        owned = (start <= trace.names) & (trace.names < stop)
        on_node[trace.names[owned] - start] = held[owned]
        # The zeros stay in the pattern, so that PᵀKP has a place for each diagonal entry.
        blocked.data[on_node.ravel().repeat(np.diff(blocked.indptr))] = 0
        self.held = np.flatnonzero(on_node[self.free])
        self.shiftable = ~np.any(odd, axis=1) if odd else np.ones(components, bool)
        self.prolongation = matrix_from_rows(self.comm, blocked, self.local_size, components)
        # (Σ p û)² ≤ (Σ |p|) Σ |p| û², row by row.
        spread = scipy.sparse.diags_array(abs(nodal).sum(axis=1)) @ abs(nodal)
        self._spread = matrix_from_rows(self.comm, spread.tocsr(), len(self.free), 1)
        self.points = points[self.free]

        self.bodies = np.rint(self.on_nodes(connectivity.bodies[:, None])[self.free]).astype(int)
        self._body_sizes = total(self.comm, np.bincount(self.bodies, minlength=connectivity.count))
        first = np.full(connectivity.count, np.inf)
        np.minimum.at(first, self.bodies, self.free + start)
        nodes = np.flatnonzero(np.isin(self.free + start, total(self.comm, first, MPI.MIN)))
        self._floating = self._body_sums(on_node[self.free]) == 0
        positions = components * nodes[:, None] + np.arange(components)
        self.anchors = positions[self._floating[self.bodies[nodes]]]

    def expand(
        self, unknowns: Array, out: dolfinx.fem.Function | None = None
    ) -> dolfinx.fem.Function:
        """The function P û, with its ghost values."""
        function = dolfinx.fem.Function(self.functions) if out is None else out
        values = multiply(self.prolongation, unknowns)
        function.x.array[: len(values)] = values
        function.x.scatter_forward()
        return function

    def restrict_vector(self, vector: dolfinx.la.Vector) -> Array:
        """Pᵀb, for a vector fresh from assembly."""
        vector.scatter_reverse(dolfinx.la.InsertMode.add)
        owned = vector.array[: self.prolongation.getLocalSize()[0]]
        return multiply(self.prolongation, owned, transpose=True)

    def restrict_matrix(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """PᵀKP. The product's work space, which is larger than itself, is not kept."""
        product = matrix.ptap(self.prolongation)
        result = product.copy()
        product.destroy()
        return result

    def restrict_magnitudes(self, diagonal: Array) -> Array:
        """Weights m with Σ m û² ≥ Σ diagonal (P û)².

        The diagonal of PᵀKP is no such thing: it cancels where a node is its own neighbour.
        """
        parts = diagonal.reshape(-1, self.components).T
        return np.transpose([multiply(self._spread, p, transpose=True) for p in parts]).ravel()

    def on_nodes(self, by_cell: np.ndarray) -> Array:
        """Values given at each cell's nodes, averaged over the cells around each local node."""
        return averaged(self.functions.dofmap.index_map, self.dofs, by_cell)

    def centred(self, unknowns: Array) -> Array:
        """û with a zero nodal mean where a body floats, which keeps round-off small."""
        nodal = unknowns.reshape(-1, self.components)
        means = self._floating * self._body_sums(nodal) / self._body_sizes[:, None]
        centred = (nodal - means[self.bodies]).ravel()
        centred[self.held] = 0
        return centred

    def _body_sums(self, nodal: np.ndarray) -> Array:
        sums = [np.bincount(self.bodies, part, len(self._body_sizes)) for part in nodal.T]
        return total(self.comm, sums).T

    def _trace(self, geometry: Geometry, surface: Surface, points: Array) -> Trace:
        element = lagrange(geometry.cell_type, self.degree)
        closure = np.array(element.entity_closure_dofs[geometry.dim - 1])[surface.facets]
        nodes = self.dofs[surface.cells[:, None], closure]
        names = self.functions.dofmap.index_map.local_to_global(nodes.ravel().astype(np.int32))
        names, first, position = np.unique(joined(self.comm, names), True, True)
        cells = joined(self.comm, geometry.points[geometry.cells[surface.cells]])
        numbering = np.arange(len(cells) * cells.shape[1]).reshape(cells.shape[:2])
        return Trace(
            names=names,
            points=joined(self.comm, points[nodes.ravel()])[first],
            nodes=position.reshape(-1, closure.shape[1]),
            closure=joined(self.comm, closure),
            cells=Geometry(
                geometry.cell_type, geometry.degree, cells.reshape(-1, geometry.dim), numbering
            ),
            degree=self.degree,
        )


def _conditions(
    lattice: Lattice, surface: Surface, trace: Trace, components: int, odd: Parity
) -> tuple[scipy.sparse.csr_array, np.ndarray]:
    """The ties of the nodes on the faces, as `tie_nodes` gives them, and their held components."""
    count = len(trace.names)
    held = np.zeros((count, components), bool)
    if odd:
        held = lattice.sides(trace.points).any(axis=1) @ np.transpose(odd)
        held |= np.all(odd, axis=1)  # on any outline
    if surface.periodic:
        return tie_nodes(lattice, surface.seams, trace), held
    return scipy.sparse.eye_array(count, format="csr"), held
