"""The Neumann condition sym ∮ w ⊗ n = 0 on an image, as a change of the uniform state."""

from __future__ import annotations

import functools

import numpy as np

from rb_dolfinx.core.arrays import Array
from rb_dolfinx.fullorder.voxels.grid import Grid
from rb_dolfinx.fullorder.voxels.stencil import Stencil
from rb_dolfinx.runtime.parallel import total


class NeumannStencil(Stencil):
    """The stencil for which a vector stands for itself less the linear field of its mean strain.

    So every vector is admissible, and those linear fields have no energy. They are also what a
    homogeneous cell makes of uniform tractions, so its inverse stays the preconditioner.

    Args:
        carried: Which entries of a state the faces carry as uniform tractions.
    """

    def __init__(
        self, grid: Grid, measure: Array, pattern: np.ndarray, carried: np.ndarray
    ) -> None:
        super().__init__(grid, measure, pattern)
        self._mean_strain = measure * carried[:, None]
        # The entries of the mean gradient that a vector loses: those strains, and their rotations.
        self._lost = self._mean_strain.any(axis=0).reshape(grid.components, grid.dim)
        spans = [np.array(grid.planes), *map(np.arange, grid.nodes[1:])]
        self._places = [
            (span - count / 2) * step
            for span, count, step in zip(spans, grid.counts, grid.spacing, strict=True)
        ]
        shares = [
            np.where(span % count, 1.0, 0.5) / count
            for span, count in zip(spans, grid.counts, strict=True)
        ]
        # Each face's axis, its index in `_nodal`, and ∮ φ n over the volume for each of its nodes.
        self._faces: list[tuple[int, tuple, Array]] = []
        for axis in np.flatnonzero(self._lost.any(axis=0)).tolist():
            count = grid.counts[axis]
            areas = functools.reduce(np.multiply.outer, shares[:axis] + shares[axis + 1 :])
            for end in np.flatnonzero(spans[axis] % count == 0).tolist():
                outward, face = (
                    np.sign(self._places[axis][end]),
                    (*(slice(None),) * (1 + axis), end),
                )
                self._faces.append((axis, face, outward * areas / (count * grid.spacing[axis])))

    def product(self, table: Array, vector: Array, out: Array) -> float:
        energy, _ = self._constrained(table, vector, np.zeros(len(self._mean_strain)), out)
        return float(total(self.grid.comm, energy))

    def residual(self, table: Array, vector: Array, state: Array) -> tuple[Array, Array]:
        out = np.empty(self.grid.length)
        return out, self._constrained(table, vector, state, out)[1]

    def make_consistent(self, load: Array) -> None:
        moments, nodal = np.zeros(self._lost.shape), self._nodal(load)
        for axis, places in enumerate(self._places):
            others = tuple(1 + other for other in range(self.grid.dim) if other != axis)
            moments[:, axis] = nodal.sum(axis=others) @ places
        self._take_tractions(self._lost * total(self.grid.comm, moments), load)

    def field(self, vector: Array) -> Array:
        field = self.linear_field(-self._boundary_gradient(vector))
        field += vector
        return field

    def linear_field(self, gradient: Array) -> Array:
        """The vector of a uniform gradient, which vanishes at the centre."""
        vector, slopes = np.zeros(self.grid.length), gradient.reshape(self._lost.shape)
        for axis, places in enumerate(self._places):
            lines = np.moveaxis(self._nodal(vector), (0, 1 + axis), (-2, -1))
            lines += np.outer(slopes[:, axis], places)
        return vector

    def _constrained(
        self, table: Array, vector: Array, state: Array, out: Array
    ) -> tuple[float, Array]:
        state = state - self._mean_strain @ self._boundary_gradient(vector).ravel()
        energy, stress = self.loaded(table, vector, state, out)
        self._take_tractions((stress @ self._mean_strain).reshape(self._lost.shape), out)
        return energy, stress

    def _boundary_gradient(self, vector: Array) -> Array:
        """The lost entries of ∮ w ⊗ n over the volume."""
        gradient, nodal = np.zeros(self._lost.shape), self._nodal(vector)
        for axis, face, weights in self._faces:
            gradient[:, axis] += (nodal[face] * weights).reshape(len(nodal), -1).sum(axis=1)
        return self._lost * total(self.grid.comm, gradient)

    def _take_tractions(self, stress: Array, load: Array) -> None:
        """Subtract from a load that of a uniform stress on the faces."""
        nodal = self._nodal(load)
        for axis, face, weights in self._faces:
            nodal[face] -= np.multiply.outer(stress[:, axis], weights)

    def _nodal(self, vector: Array) -> Array:
        """A view of shape ``(components, *nodes)``."""
        return vector.reshape(self.grid.shape).swapaxes(0, 1)
