"""Periodicity as a multipoint constraint u = P û."""

from __future__ import annotations

from mpi4py import MPI

import dolfinx
import numpy as np
import scipy.sparse
from petsc4py import PETSc

from rb_dolfinx.cell.connectivity import Connectivity
from rb_dolfinx.cell.geometry import Geometry, lagrange
from rb_dolfinx.cell.lattice import Lattice
from rb_dolfinx.cell.surface import Surface, averaged
from rb_dolfinx.cell.ties import Trace, tie_nodes
from rb_dolfinx.core.arrays import Array
from rb_dolfinx.runtime.parallel import comm_of, joined, total
from rb_dolfinx.runtime.solver import matrix_from_rows, multiply


class PeriodicSpace:
    """A Lagrange space with its constraint. Arrays û hold the owned free unknowns.

    Attributes:
        functions: The DOLFINx space, without the constraint.
        prolongation: The distributed matrix P.
        free: The owned nodes that carry unknowns.
        points: Their coordinates.
        bodies: The body that each of them belongs to.
        anchors: Positions in û of one node's unknowns for each body.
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
        ties = tie_nodes(lattice, surface.seams, trace)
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
        self.anchors = (components * nodes[:, None] + np.arange(components)).ravel()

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
        """û shifted to a zero nodal mean on each body, which keeps round-off small."""
        nodal = unknowns.reshape(-1, self.components)
        sums = [np.bincount(self.bodies, part, len(self._body_sizes)) for part in nodal.T]
        return (nodal - (total(self.comm, sums) / self._body_sizes).T[self.bodies]).ravel()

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
