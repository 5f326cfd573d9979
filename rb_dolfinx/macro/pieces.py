"""The pieces of a macro mesh, and those of them that can move without strain."""

from __future__ import annotations

from mpi4py import MPI

import basix
import dolfinx
import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from rb_dolfinx.cell.connectivity import joined_cells
from rb_dolfinx.core.arrays import Array
from rb_dolfinx.online.kinematics import Kinematics
from rb_dolfinx.runtime.parallel import comm_of, joined, total

# A motion is free if its supports resist it with less than this share of their strongest hold.
FREE = 1e-13


class Pieces:
    """The sets of cells that a field without strain moves as one. Collective.

    Nodes pass a constant on, but only facets a rotation: pieces that share less are hinged.

    Attributes:
        count: Their number.
    """

    def __init__(self, space: dolfinx.fem.FunctionSpace, kinematics: Kinematics) -> None:
        self._space, self._kinematics, self._comm = space, kinematics, comm_of(space.mesh)
        joints, numbering = space.dofmap.list, space.dofmap.index_map
        if kinematics.has_rotations:
            topology, dim = space.mesh.topology, kinematics.dim
            topology.create_connectivity(dim, dim - 1)
            facets = len(basix.topology(space.mesh.basix_cell())[dim - 1])
            joints = topology.connectivity(dim, dim - 1).array.reshape(-1, facets)
            numbering = topology.index_map(dim - 1)
        self._labels, self.count = joined_cells(self._comm, joints, numbering)

    def loose_place(self, held: np.ndarray) -> Array | None:
        """The middle of a piece that can move while these owned unknowns stay, if there is one."""
        low, high = self._boxes()
        own = self._constraints(held, (low + high) / 2, (high - low).max(axis=1))
        own = (own.T @ own).tocoo()
        values, rows, columns = (joined(self._comm, a) for a in (own.data, own.row, own.col))
        gram = scipy.sparse.csc_array((values, (rows, columns)), own.shape)
        piece = self._comm.bcast(None if self._comm.rank else _loosest(gram, self.count))
        return None if piece is None else (low[piece] + high[piece]) / 2

    @property
    def _points(self) -> Array:
        return self._space.tabulate_dof_coordinates()[:, : self._kinematics.dim]

    def _boxes(self) -> tuple[Array, Array]:
        """The lowest and the highest corner of each piece."""
        points = self._points[self._space.dofmap.list]
        ends = np.full((self.count, 2, self._kinematics.dim), -np.inf)
        np.maximum.at(ends, self._labels, np.stack([-points, points], axis=2).max(axis=1))
        ends = total(self._comm, ends, MPI.MAX)
        return -ends[:, 0], ends[:, 1]

    def _constraints(self, held: np.ndarray, centres: Array, sizes: Array) -> scipy.sparse.sparray:
        """This rank's conditions on the rigid modes of all pieces: the supports and the hinges."""
        dofmap, points = self._space.dofmap, self._points

        def values(unknowns: np.ndarray, pieces: np.ndarray) -> scipy.sparse.csr_array:
            nodes, components = np.divmod(unknowns, dofmap.bs)
            local = (points[nodes] - centres[pieces]) / sizes[pieces, None]
            rows = np.arange(len(nodes))
            modes = self._kinematics.rigid_modes(local)[:, dofmap.bs * rows + components]
            columns = len(modes) * pieces + np.arange(len(modes))[:, None]
            places = np.tile(rows, len(modes)), columns.ravel()
            return scipy.sparse.csr_array(
                (modes.ravel(), places), (len(rows), len(modes) * self.count)
            )

        # Each node has one piece that stands for it on all ranks, and any other is hinged to that.
        chosen = dolfinx.la.vector(dofmap.index_map, dtype=np.int64)
        chosen.array[dofmap.list] = self._labels[:, None]
        chosen.scatter_forward()
        cells, corners = np.nonzero(chosen.array[dofmap.list] != self._labels[:, None])
        hinged = (dofmap.bs * dofmap.list[cells, corners, None] + np.arange(dofmap.bs)).ravel()
        supports, hinges = (
            values(rows, chosen.array[rows // dofmap.bs]) for rows in (held, hinged)
        )
        return scipy.sparse.vstack(
            [supports, hinges - values(hinged, self._labels[cells].repeat(dofmap.bs))]
        )


def _loosest(gram: scipy.sparse.csc_array, count: int) -> int | None:
    """The piece that moves most in a null vector, which inverse iteration finds if there is one."""
    holds = gram.diagonal().reshape(count, -1)
    strongest = holds.max(axis=1).repeat(holds.shape[1])
    scale = scipy.sparse.diags_array(1 / np.sqrt(np.where(strongest > 0, strongest, 1)))
    gram = scale @ gram @ scale
    factor = scipy.sparse.linalg.splu((gram + FREE * scipy.sparse.eye_array(holds.size)).tocsc())
    motion = np.random.default_rng(0).standard_normal(holds.size)
    for _ in range(4):
        motion = factor.solve(motion)
        motion /= np.linalg.norm(motion)
    return (
        int(np.abs(motion).argmax() // holds.shape[1]) if motion @ gram @ motion <= FREE else None
    )
