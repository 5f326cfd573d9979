"""Turned gradients in 2D, which are divergence-free, and so bound the continuous problem."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from rb_dolfinx.core.arrays import Array
from rb_dolfinx.fullorder.discretization import FullModel, Snapshot, System
from rb_dolfinx.fullorder.mesh.fluxes import QuadratureFluxes
from rb_dolfinx.fullorder.mesh.forms import Forms
from rb_dolfinx.fullorder.mesh.system import MatrixSystem
from rb_dolfinx.fullorder.terms import Field
from rb_dolfinx.runtime.parallel import total
from rb_dolfinx.runtime.solver import Options

QUARTER_TURN = np.array([[0.0, -1.0], [1.0, 0.0]])


class StreamFluxes(QuadratureFluxes):
    """Fluxes from stream functions, which lie in the space of ``streams``."""

    def __init__(
        self, full: FullModel, forms: Forms, streams: Forms, options: Options | None
    ) -> None:
        super().__init__(full, forms)
        self._streams, self._options = streams, options
        self._system: MatrixSystem | None = None

    def flux(self, snapshot: Snapshot) -> Array:
        """The best such flux with the snapshot's mean flux."""
        streams, field = self._streams, stream_field(self.inverse.at(snapshot.mu))
        uniform = self._uniform(super().flux(snapshot) @ QUARTER_TURN)
        if self._system is None:
            self._system = MatrixSystem(streams, streams.matrix(field), self._options)
        else:
            self._system.assemble(field)
        stream = self._system.solve(-streams.load(field, uniform), 1e-9)
        return streams.state(stream, uniform) @ QUARTER_TURN.T

    def equilibrated(self, flux: Array, expected: float) -> tuple[Array, float]:
        """A turned gradient close to the flux. It is in equilibrium however well we solve."""
        gradient = flux @ QUARTER_TURN
        uniform = self._uniform(gradient)
        load = self._streams.divergence(self.stress(self.full.field, gradient - uniform))
        turned = self._streams.state(self._projector.solve(load, 1e-9), uniform) @ QUARTER_TURN.T
        distance = self.basis.norm((turned - flux).ravel())
        return flux if distance <= self.full.discretization.round_off / 4 else turned, 0.0

    @cached_property
    def _projector(self) -> System:
        """The system of the reference coefficient on the stream functions."""
        if self._streams is self.forms:
            return self.full.reference
        return MatrixSystem(self._streams, self._streams.matrix(self.full.field), self._options)

    def _uniform(self, gradient: Array) -> Array:
        """The mean of a gradient, in the directions that the faces allow a stream function."""
        mean = total(self.quadrature.comm, np.tensordot(self.quadrature.weights, gradient, 2))
        return self._streams.loads @ mean @ self._streams.loads


def stream_field(inverse: Field) -> Field:
    """The coefficient of the stream function's cell problem."""
    return {region: QUARTER_TURN.T @ a @ QUARTER_TURN for region, a in inverse.items()}
