"""The map from nodal values to strains at the quadrature points, and its transpose.

Training applies it a few times for each solve. As dense products over all cells it is several
times faster than a compiled form, which works out each cell's Jacobian again on every call.
"""

from __future__ import annotations

import numpy as np

from rb_dolfinx.cell.geometry import Geometry, invert, lagrange, tabulate
from rb_dolfinx.core.arrays import Array
from rb_dolfinx.fullorder.coefficient import Coefficient

# Jacobians that differ by less than this differ by the rounding of the coordinates.
_SAME = 5e-14


class Gradient:
    """``measure`` times the gradient, on the owned cells in the order of the quadrature."""

    def __init__(self, coefficient: Coefficient, dofs: np.ndarray) -> None:
        quadrature, whole = coefficient.quadrature, coefficient.domain.meshed.geometry
        geometry, components = (
            whole.subset(whole.cells[quadrature.cells]),
            coefficient.kinematics.components,
        )
        self._quadrature, self._dim = quadrature, geometry.dim
        nodes = dofs[quadrature.cells].astype(np.intp)
        self._unknowns = (components * nodes[:, :, None] + np.arange(components)).reshape(
            len(nodes), dofs.shape[1] * components
        )
        slopes = tabulate(geometry.cell_type, coefficient.degree, quadrature.reference)[1]
        table = np.einsum("pnk,ab->napbk", slopes, np.eye(components))
        # The temperature, where there is one, is the last entry of a state and gets no gradient.
        measure = np.pad(coefficient.measure, ((0, int(coefficient.kinematics.thermal)), (0, 0)))
        self._measure, self._inverses = measure, _inverse_jacobians(geometry, quadrature.reference)
        # Where all cells are alike, as voxels are, one matrix does all three steps.
        self._folded = len(self._inverses) == 1
        if self._folded:
            table = (table @ self._inverses[0]).reshape(*table.shape[:3], -1) @ measure.T
        self._table = table.reshape(self._unknowns.shape[1], -1)
        self._shape = (*quadrature.weights.shape, len(measure))

    def apply(self, nodal: Array) -> Array:
        """The states of a field, given by its values at the local and ghost nodes."""
        values = nodal[self._unknowns] @ self._table
        if not self._folded:
            values = self._by_jacobian(values) @ self._inverses
            values = values.reshape(-1, self._measure.shape[1]) @ self._measure.T
        return values.reshape(self._shape)

    def integrate(self, flux: Array, length: int) -> Array:
        """This rank's share of ∫ state(v) · flux, for each of ``length`` basis functions v."""
        values = self._quadrature.weighted(flux)
        if not self._folded:
            values = values.reshape(-1, len(self._measure)) @ self._measure
            values = self._by_jacobian(values) @ self._inverses.swapaxes(1, 2)
        local = values.reshape(-1, self._table.shape[1]) @ self._table.T
        return np.bincount(self._unknowns.ravel(), local.ravel(), length)

    def _by_jacobian(self, gradients: Array) -> Array:
        """Gradients grouped by the Jacobian that they share."""
        return gradients.reshape(len(self._inverses), -1, self._dim)


def _inverse_jacobians(geometry: Geometry, reference: Array) -> Array:
    """One inverse for the whole mesh, for each cell or for each point: as few as will do."""
    if not len(geometry.cells):
        return np.eye(geometry.dim)[None]
    nodes = geometry.points[geometry.cells]
    nodes -= nodes[:, :1]
    jacobians = geometry.slopes(geometry.points, reference[:1])
    tolerance = _SAME * np.abs(nodes).max(axis=1, keepdims=True)
    straight = lagrange(geometry.cell_type, geometry.degree).points @ jacobians[:, 0].swapaxes(1, 2)
    if (np.abs(nodes - straight) > tolerance).any():
        jacobians = np.concatenate([p.slopes(geometry.points, reference) for p in geometry.parts()])
    elif (np.abs(nodes - nodes[:1]) <= tolerance).all():
        jacobians = jacobians[:1]
    return invert(jacobians.reshape(-1, geometry.dim, geometry.dim))[0]
