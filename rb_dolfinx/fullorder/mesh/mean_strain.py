"""The Neumann condition ∮ w ⊗ n = 0, which is a few dense constraints on a sparse problem.

Any vector û stands for the field Π û = û − X (B û), where B û is the boundary's mean gradient
and the X are linear fields. So every vector is admissible, and round-off cannot break a bound.
"""

from __future__ import annotations

from collections.abc import Callable

from mpi4py import MPI

import dolfinx
import numpy as np
import scipy.linalg

from rb_dolfinx.cell.boundary import carried_stresses
from rb_dolfinx.cell.constraint import ConstrainedSpace
from rb_dolfinx.core.arrays import Array
from rb_dolfinx.fullorder.coefficient import Coefficient
from rb_dolfinx.runtime.parallel import joined, total

Solve = Callable[[Array], Array]


class MeanStrain:
    """The constraint on one space, which has no ties.

    Attributes:
        tractions: The uniform stresses that the boundary carries, as orthonormal rows that act on
            the flattened gradient.
        pins: Positions in û whose springs keep the cell from turning.
    """

    def __init__(self, coefficient: Coefficient, space: ConstrainedSpace) -> None:
        domain, kinematics = coefficient.domain.meshed, coefficient.kinematics
        self._comm, dim = domain.comm, domain.dim
        strain = kinematics.along(dim, kinematics.strain)
        self.tractions = _row_space(carried_stresses(domain, kinematics) @ strain)
        # With a cut boundary the cell is left to turn, like any loose part.
        spins = scipy.linalg.null_space(strain).T[: 0 if len(domain.cut_normals) else None]
        rows = np.r_[self.tractions, spins].reshape(-1, space.components, dim)

        moments = _nodal_moments(coefficient, space)
        points = space.points - domain.lattice.corners().mean(axis=0)
        shape = (len(rows), space.local_size)
        self._functionals = np.einsum("kci,ni->knc", rows, moments).reshape(shape)
        modes = kinematics.rigid_modes(points / domain.lattice.volume ** (1 / dim))
        for functional in self._functionals[: len(self.tractions)]:
            self._balance(functional, modes)
        linear = np.einsum("kci,ni->knc", rows, points).reshape(shape)
        self._fields = np.linalg.solve(total(self._comm, linear @ self._functionals.T), linear)

        self.pins = self._choose_pins(space, modes, moments) if len(spins) else np.zeros(0, int)
        exact_spins = coefficient.definite and coefficient.degree >= domain.geometry_degree
        # Then the loads are balanced, the pins carry nothing, and half the solves are spared.
        self._idle_pins = not len(spins) or (exact_spins and not domain.hinges)

    def field(self, vector: Array) -> Array:
        """Π û."""
        return vector - total(self._comm, self._functionals @ vector) @ self._fields

    def load(self, vector: Array) -> Array:
        """Πᵀ f."""
        return vector - total(self._comm, self._fields @ vector) @ self._functionals

    def corrector(self, solve: Solve, springs: Array) -> Solve:
        """A map from a solution without the constraint to that with it, by Lagrange multipliers.

        Args:
            solve: The solve with a spring on each pin.
            springs: Their stiffness.
        """
        columns, give = self._functionals[: len(self.tractions)], np.zeros(len(self.tractions))
        if not self._idle_pins:  # Woodbury's formula takes the springs out again
            counts = self._comm.allgather(len(self.pins))
            units = np.zeros((sum(counts), columns.shape[1]))
            units[sum(counts[: self._comm.rank]) + np.arange(len(self.pins)), self.pins] = 1
            columns = np.r_[self._functionals, units]
            give = np.r_[np.zeros(len(self._functionals)), 1 / joined(self._comm, springs)]
        responses = np.reshape([solve(column) for column in columns], columns.shape)
        schur = total(self._comm, columns @ responses.T)
        scales = 1 / np.sqrt(np.abs(schur.diagonal()))
        schur = (schur - np.diag(give)) * np.outer(scales, scales)

        def corrected(solution: Array) -> Array:
            misfit = scales * total(self._comm, columns @ solution)
            return self.field(solution - scales * np.linalg.solve(schur, misfit) @ responses)

        return corrected

    def _balance(self, functional: Array, modes: Array) -> None:
        """Take off the net force and moment that rounded coordinates leave in a traction."""
        weighted = modes * np.abs(functional)
        gram, net = (total(self._comm, modes @ a.T) for a in (weighted, functional))
        functional -= np.linalg.lstsq(gram, net, rcond=1e-6)[0] @ weighted

    def _choose_pins(self, space: ConstrainedSpace, modes: Array, moments: Array) -> np.ndarray:
        """Unknowns on the boundary that hold the rotations best, beside the body's anchors."""
        outer = np.flatnonzero(moments.any(axis=1).repeat(space.components))
        body = total(self._comm, space.bodies[outer // space.components].max(initial=0), MPI.MAX)
        anchors = space.anchors[space.bodies[space.anchors // space.components] == body]
        free = scipy.linalg.null_space(joined(self._comm, modes[:, anchors].T))
        motions = joined(self._comm, modes[:, outer].T @ free)
        chosen = scipy.linalg.qr(motions.T, mode="r", pivoting=True)[1][: free.shape[1]]
        chosen -= self._comm.exscan(len(outer)) or 0
        return outer[chosen[(chosen >= 0) & (chosen < len(outer))]]


def _nodal_moments(coefficient: Coefficient, space: ConstrainedSpace) -> Array:
    """∮ φ n over the cell's volume, for the basis function φ of each owned node."""
    domain, index_map = coefficient.domain.meshed, space.functions.dofmap.index_map
    cells, facets = domain.surface.cells, domain.surface.facets
    local = domain.geometry.normal_moments(cells, facets, coefficient.degree)
    vector = dolfinx.la.vector(index_map, domain.dim)
    np.add.at(vector.array.reshape(-1, domain.dim), space.dofs[cells], local)
    vector.scatter_reverse(dolfinx.la.InsertMode.add)
    return vector.array.reshape(-1, domain.dim)[space.free] / domain.lattice.volume


def _row_space(matrix: Array) -> Array:
    """Orthonormal rows with the span of a matrix whose entries are of order one."""
    if not len(matrix):
        return matrix
    _, values, rows = np.linalg.svd(matrix, full_matrices=False)
    return rows[values > 1e-9]
