"""The Taylor–Hood pair on the fluid that flows: quadratic velocities and linear pressures."""

from __future__ import annotations

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from rb_dolfinx.cell.boundary import LoadClass
from rb_dolfinx.cell.builder import original_cells
from rb_dolfinx.cell.constraint import ConstrainedSpace
from rb_dolfinx.cell.geometry import lagrange
from rb_dolfinx.cell.lattice import merge_labels
from rb_dolfinx.cell.mesh_domain import MeshDomain
from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.errors import InputError
from rb_dolfinx.runtime.parallel import joined, total
from rb_dolfinx.runtime.solver import matrix_from_rows, multiply


@dataclass(frozen=True)
class _Field:
    """One component of the velocity, or the pressure. The last three arrays are global.

    Attributes:
        values: From the unknowns to the values at the nodes of each flowing cell.
        owners: The rank that owns each unknown.
        keys: A number for each that does not depend on the ranks.
    """

    values: scipy.sparse.csr_array
    owners: np.ndarray
    keys: np.ndarray


class TaylorHood:
    """A vector holds this rank's velocities, component by component, and then its pressures.

    Walls, the solid and the conditions on the faces leave no unknowns.

    Args:
        cells: The owned cells in which the fluid flows.

    Attributes:
        length: The number of unknowns on this rank.
        velocities: How many of them are velocities.
        size: The number of unknowns on all ranks.
        keys: A number for each unknown here that does not depend on the ranks.
    """

    def __init__(self, domain: MeshDomain, cells: np.ndarray, load_class: LoadClass) -> None:
        self.comm, self.cells, self._dim = domain.comm, cells, domain.dim
        walls = _wall_nodes(domain, cells)
        fields = []
        for index in range(domain.dim + 1):
            degree, odd = 1 + (index < domain.dim), load_class.odd
            if odd:  # a component changes sign once more than the pressure does
                (pressure,) = odd
                odd = (tuple(own != (axis == index) for axis, own in enumerate(pressure)),)
            space = domain.space(degree, 1, odd)
            fields.append(_field(domain, space, cells, walls if degree == 2 else None))
        fields[-1] = _parted(domain, fields[-1], cells)

        owners = np.concatenate([field.owners for field in fields])
        keys = np.concatenate([len(fields) * field.keys + k for k, field in enumerate(fields)])
        self.keys = keys[owners == self.comm.rank]
        self.length, self.size = len(self.keys), len(keys)
        self.velocities = self.length - np.count_nonzero(fields[-1].owners == self.comm.rank)
        rows = scipy.sparse.csr_array(scipy.sparse.block_diag([field.values for field in fields]))
        rows = rows[:, np.argsort(owners, kind="stable")]
        self._values = matrix_from_rows(self.comm, rows, self.length, 1)
        self._shape = (domain.dim, len(cells), walls.shape[1])
        self._corners = len(domain.geometry.vertices)

    def on_cells(self, vector: Array) -> tuple[Array, Array]:
        """The velocity, of shape (dim, cells, nodes), and the pressure at the cells' vertices."""
        velocity, pressure = np.split(multiply(self._values, vector), [np.prod(self._shape)])
        return velocity.reshape(self._shape), pressure.reshape(-1, self._corners)

    def vector(self, velocity: Array | float, pressure: Array | float) -> Array:
        """The sum of element vectors, which have the shapes that `on_cells` gives."""
        parts = (
            np.broadcast_to(velocity, self._shape),
            np.broadcast_to(pressure, (len(self.cells), self._corners)),
        )
        return multiply(self._values, np.concatenate(parts, axis=None), transpose=True)

    def matrix(
        self, viscous: Array | None, coupling: Array | None, mass: Array | None
    ) -> PETSc.Mat:
        """The symmetric sum of element matrices. Each may be left out.

        Args:
            viscous: Of each component of the velocity with itself.
            coupling: Of the pressure with each component, which is the first axis.
            mass: Of the pressure with itself.
        """
        dim, cells, nodes = self._shape
        sizes = [cells * nodes] * dim + [cells * self._corners]
        blocks = [[scipy.sparse.csr_array((rows, columns)) for columns in sizes] for rows in sizes]
        own = None if viscous is None else _block_diagonal(viscous)
        for k in range(dim):
            if own is not None:
                blocks[k][k] = own
            if coupling is not None:
                blocks[dim][k] = _block_diagonal(coupling[k])
                blocks[k][dim] = _block_diagonal(coupling[k].swapaxes(1, 2))
        if mass is not None:
            blocks[dim][dim] = _block_diagonal(mass)
        local = scipy.sparse.block_array(blocks, format="csr")
        first, count = self._values.getOwnershipRange()[0], self._values.getSize()[0]
        rows = scipy.sparse.csr_array(
            (local.data, local.indices + first, local.indptr), (sum(sizes), count)
        )
        elements = matrix_from_rows(self.comm, rows, sum(sizes), 1)
        product = elements.ptap(self._values)
        result = product.copy()  # without the product's work space
        product.destroy()
        elements.destroy()
        return result


def _wall_nodes(domain: MeshDomain, cells: np.ndarray) -> np.ndarray:
    """For each node of each owned cell, whether that cell holds the fluid at rest there."""
    element, surface = lagrange(domain.cell_type, 2), domain.surface
    walls = np.ones((len(domain.phases), element.dim), bool)
    walls[cells] = False
    closure = np.array(element.entity_closure_dofs[domain.dim - 1])
    walls[surface.free_cells[:, None], closure[surface.free_facets]] = True
    return walls


def _field(
    domain: MeshDomain, space: ConstrainedSpace, cells: np.ndarray, walls: np.ndarray | None
) -> _Field:
    comm, nodes = domain.comm, np.arange(space.dofs.size).reshape(space.dofs.shape)
    values = _values_on_cells(space)
    copies = np.diff(values.indptr) == 1  # the others interpolate, where faces do not match

    def reached(rows: np.ndarray) -> np.ndarray:
        return total(comm, np.bincount(values[rows].indices, minlength=space.size)) > 0

    kept = reached(nodes[cells].ravel())
    if walls is not None:
        held = reached(nodes[walls])
        if (held & kept & ~reached(nodes[walls][copies[nodes[walls]]])).any():
            raise InputError(
                "Stokes flow needs matching nodes where a wall meets the cell's faces. Mesh the "
                'cell periodically, or use boundary="mirror".'
            )
        kept &= ~held
    keys = np.zeros(space.size)
    places = nodes.shape[1] * original_cells(domain.mesh)[:, None] + np.arange(nodes.shape[1])
    np.maximum.at(keys, values[np.flatnonzero(copies)].indices, places.ravel()[copies])
    owners = np.arange(comm.size).repeat(comm.allgather(space.local_size))
    keys = total(comm, keys, MPI.MAX).astype(np.int64)
    return _Field(values[nodes[cells].ravel()][:, np.flatnonzero(kept)], owners[kept], keys[kept])


def _parted(domain: MeshDomain, pressure: _Field, cells: np.ndarray) -> _Field:
    """A pressure for each side of a contact at a corner or an edge. A shared one would leak."""
    entries = pressure.values.tocoo()
    fans = _fans(domain, cells).ravel()[entries.row]
    own = np.where(fans < 0, pressure.keys[entries.col], fans)
    keys, first = np.unique(joined(domain.comm, own), return_index=True)
    owners = joined(domain.comm, pressure.owners[entries.col])[first]
    values = scipy.sparse.csr_array(
        (entries.data, (entries.row, np.searchsorted(keys, own))), (entries.shape[0], len(keys))
    )
    return _Field(values, owners, keys)


def _fans(domain: MeshDomain, cells: np.ndarray) -> np.ndarray:
    """For each vertex of some cells, a key of the fan of them that facets join around it.

    It is -1 beside faces that do not match, where no facet tells what is joined.
    """
    comm, space = domain.comm, domain.space(1, 1)
    values, corners = _values_on_cells(space), space.dofs.shape[1]
    copies, vertices = np.diff(values.indptr) == 1, np.full(space.dofs.shape, space.size)
    vertices.ravel()[copies] = values.indices[values.indptr[:-1][copies]]
    beside_seams = domain.surface.cells if domain.surface.seams else slice(0)
    tied = joined(comm, vertices[beside_seams])
    vertices = vertices[cells]

    # A facet is known by its vertices' unknowns, which are the same across the period.
    everywhere = joined(comm, vertices)
    local = domain.geometry.facets
    ends = everywhere[:, local].reshape(-1, local.shape[1])
    facets = np.unique(np.sort(ends), axis=0, return_inverse=True)[1].reshape(-1, 1)
    hinges = np.unique(facets * (space.size + 1) + ends, return_inverse=True)[1].ravel()
    slots = np.arange(everywhere.size).reshape(everywhere.shape)
    labels = merge_labels(slots.size + hinges.size, slots[:, local].ravel(), slots.size + hinges)

    places = corners * original_cells(domain.mesh)[cells, None] + np.arange(corners)
    keys = np.zeros(len(labels), np.int64)
    np.maximum.at(keys, labels[slots], joined(comm, places))
    own = slots[comm.exscan(len(cells)) or 0 :][: len(cells)]
    return np.where(np.isin(vertices, np.append(tied, space.size)), -1, keys[labels[own]])


def _values_on_cells(space: ConstrainedSpace) -> scipy.sparse.csr_array:
    """The rows of the constraint for each node of each owned cell."""
    index_map, count = space.functions.dofmap.index_map, space.dofs.size
    names = index_map.local_to_global(space.dofs.ravel())
    rows = scipy.sparse.csr_array(
        (np.ones(count), names, np.arange(count + 1)), (count, index_map.size_global)
    )
    selection = matrix_from_rows(space.comm, rows, index_map.size_local, 1)
    product = selection.matMult(space.prolongation)
    values = scipy.sparse.csr_array(product.getValuesCSR()[::-1], (count, space.size))
    product.destroy()
    selection.destroy()
    values.eliminate_zeros()
    return values


def _block_diagonal(blocks: Array) -> scipy.sparse.csr_array:
    count, height, width = blocks.shape
    columns = np.arange(count * width).reshape(count, 1, width).repeat(height, axis=1)
    return scipy.sparse.csr_array(
        (blocks.ravel(), columns.ravel(), width * np.arange(count * height + 1)),
        (count * height, count * width),
    )
