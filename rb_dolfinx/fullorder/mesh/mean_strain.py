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

# Responses that differ in size by this factor are taken to hold a mechanism.
_FOLDS = 1e5


class MeanStrain:
    """The constraint on one space, which has no ties.

    Attributes:
        tractions: The uniform stresses that the boundary carries, as orthonormal rows that act on
            the flattened gradient.
        pins: Positions in û whose springs keep the cell from turning.
        may_fold: Whether hinges may leave a mechanism for a uniform traction to drive.
    """

    def __init__(self, coefficient: Coefficient, space: ConstrainedSpace) -> None:
        domain, kinematics = coefficient.domain.meshed, coefficient.kinematics
        self.comm, dim = domain.comm, domain.dim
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
        self._fields = np.linalg.solve(total(self.comm, linear @ self._functionals.T), linear)

        self.pins = self._choose_pins(space, modes, moments) if len(spins) else np.zeros(0, int)
        self.may_fold = kinematics.has_rotations and domain.hinges > 0
        exact_spins = coefficient.definite and coefficient.degree >= domain.geometry_degree
        # Then the loads are balanced, the pins carry nothing, and half the solves are spared.
        self._idle_pins = not len(spins) or (exact_spins and not domain.hinges)

    def field(self, vector: Array) -> Array:
        """Π û."""
        return vector - total(self.comm, self._functionals @ vector) @ self._fields

    def load(self, vector: Array) -> Array:
        """Πᵀ f."""
        return vector - total(self.comm, self._fields @ vector) @ self._functionals

    def multipliers(self, springs: Array) -> tuple[Array, Array]:
        """The rows C and the diagonal D of the constraint C w + D λ = 0, where R w + Cᵀ λ = f.

        R is the stiffness with these springs on the pins. The last rows take those out again.
        """
        if self._idle_pins:
            return self._functionals[: len(self.tractions)], np.zeros(len(self.tractions))
        counts = self.comm.allgather(len(self.pins))
        units = np.zeros((sum(counts), self._functionals.shape[1]))
        units[sum(counts[: self.comm.rank]) + np.arange(len(self.pins)), self.pins] = 1
        give = np.r_[np.zeros(len(self._functionals)), 1 / joined(self.comm, springs)]
        return np.r_[self._functionals, units], give

    def _balance(self, functional: Array, modes: Array) -> None:
        """Take off the net force and moment that rounded coordinates leave in a traction."""
        weighted = modes * np.abs(functional)
        gram, net = (total(self.comm, modes @ a.T) for a in (weighted, functional))
        functional -= np.linalg.lstsq(gram, net, rcond=1e-6)[0] @ weighted

    def _choose_pins(self, space: ConstrainedSpace, modes: Array, moments: Array) -> np.ndarray:
        """Unknowns on the boundary that hold the rotations best, beside the body's anchors."""
        outer = np.flatnonzero(moments.any(axis=1).repeat(space.components))
        body = total(self.comm, space.bodies[outer // space.components].max(initial=0), MPI.MAX)
        anchors = space.anchors[space.bodies[space.anchors // space.components] == body]
        free = scipy.linalg.null_space(joined(self.comm, modes[:, anchors].T))
        motions = joined(self.comm, modes[:, outer].T @ free)
        chosen = scipy.linalg.qr(motions.T, mode="r", pivoting=True)[1][: free.shape[1]]
        chosen -= self.comm.exscan(len(outer)) or 0
        return outer[chosen[(chosen >= 0) & (chosen < len(outer))]]


class ConstrainedSolver:
    """Solves under a `MeanStrain` with one matrix, by eliminating the Lagrange multipliers.

    Args:
        springs: The stiffness of those on the pins.
        solve: Gives R⁻¹ f, or with ``adjoint=True`` its transpose's. About half the digits suffice.
    """

    def __init__(
        self, mean: MeanStrain, springs: Array, solve: Callable[..., Array], symmetric: bool
    ) -> None:
        self._mean, self._comm = mean, mean.comm

        def respond(rows: Array, adjoint: bool = False) -> Array:
            return np.reshape([solve(row, adjoint=adjoint) for row in rows], rows.shape)

        rows, gives = mean.multipliers(springs)
        give, responses = np.diag(gives), respond(rows)
        if mean.may_fold and (mix := self._separating(rows, responses)) is not None:
            rows, give = mix @ rows, mix @ give @ mix.T
            responses = respond(rows)
        self._rows, self._give = rows, give
        self._responses = [responses, responses if symmetric else respond(rows, adjoint=True)]
        self._schurs = [total(self._comm, rows @ z.T) - give for z in self._responses]

    def solve(self, solve: Callable[[Array], Array], load: Array, adjoint: bool) -> Array:
        """The constrained solution, from one unconstrained ``solve``."""
        load = self._mean.load(load)
        # With the multipliers taken off first, the solver's tolerance refers to the answer itself.
        works = total(self._comm, self._responses[not adjoint] @ load)
        guess = self._eliminated(self._schurs[not adjoint].T, works)
        solution = solve(load - guess @ self._rows)
        misfit = total(self._comm, self._rows @ solution) + self._give @ guess
        step = self._eliminated(self._schurs[adjoint], misfit) @ self._responses[adjoint]
        return self._mean.field(solution - step)

    def _separating(self, rows: Array, responses: Array) -> Array | None:
        """Combinations of the rows of which the fewest drive a mechanism, if any row does.

        Only weak springs resist one, so its motion would drown the rest of each response.
        """
        scales = 1 / np.sqrt(total(self._comm, (rows**2).sum(axis=1)))
        compliance = total(self._comm, rows @ responses.T) * np.outer(scales, scales)
        combinations, sizes, _ = np.linalg.svd(compliance)
        return combinations.T * scales if len(sizes) and sizes[0] > _FOLDS * sizes[-1] else None

    def _eliminated(self, schur: Array, misfit: Array) -> Array:
        scales = 1 / np.sqrt(np.abs((schur + self._give).diagonal()))  # rows differ in their units
        return scales * np.linalg.solve(schur * np.outer(scales, scales), scales * misfit)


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
