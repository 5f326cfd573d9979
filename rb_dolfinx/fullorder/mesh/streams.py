"""Turned gradients in 2D, which are divergence-free, and so bound the continuous problem."""

from __future__ import annotations

import numpy as np

from rb_dolfinx.core.arrays import Array
from rb_dolfinx.fullorder.discretization import FullModel, Snapshot
from rb_dolfinx.fullorder.mesh.fluxes import QuadratureFluxes
from rb_dolfinx.fullorder.mesh.forms import Forms
from rb_dolfinx.fullorder.mesh.system import MatrixSystem
from rb_dolfinx.fullorder.terms import Field
from rb_dolfinx.runtime.parallel import total
from rb_dolfinx.runtime.solver import Options

QUARTER_TURN = np.array([[0.0, -1.0], [1.0, 0.0]])


class StreamFluxes(QuadratureFluxes):
    """Fluxes from stream functions in the finite-element space."""

    def __init__(self, full: FullModel, forms: Forms, options: Options | None) -> None:
        super().__init__(full, forms)
        self._options = options
        self._streams: MatrixSystem | None = None

    def flux(self, snapshot: Snapshot) -> Array:
        """The best such flux with the snapshot's mean flux."""
        forms, field = self.forms, stream_field(self.inverse.at(snapshot.mu))
        uniform = self._mean(super().flux(snapshot)) @ QUARTER_TURN
        if self._streams is None:
            self._streams = MatrixSystem(forms, forms.matrix(field), self._options)
        else:
            self._streams.assemble(field)
        stream = self._streams.solve(-forms.load(field, uniform), 1e-9)
        return forms.state(stream, uniform) @ QUARTER_TURN.T

    def equilibrated(self, flux: Array, expected: float) -> tuple[Array, float]:
        """A turned gradient close to the flux. It is in equilibrium however well we solve."""
        gradient = flux @ QUARTER_TURN
        uniform = self._mean(gradient)
        load = self.forms.divergence(self.stress(self.full.field, gradient - uniform))
        turned = self.forms.state(self.full.reference.solve(load, 1e-9), uniform) @ QUARTER_TURN.T
        distance = self.basis.norm((turned - flux).ravel())
        return flux if distance <= self.full.discretization.round_off / 4 else turned, 0.0

    def _mean(self, values: Array) -> Array:
        return total(self.quadrature.comm, np.tensordot(self.quadrature.weights, values, 2))


def stream_field(inverse: Field) -> Field:
    """The coefficient of the stream function's cell problem."""
    return {region: QUARTER_TURN.T @ a @ QUARTER_TURN for region, a in inverse.items()}
