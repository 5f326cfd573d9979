"""The growing reduced problem of Stokes flow. It has the methods of a `Reduction`."""

from __future__ import annotations

from typing import cast

import numpy as np

from rb_dolfinx.certificates.lagrangian import LagrangianCertificate
from rb_dolfinx.core.arrays import Array, Values
from rb_dolfinx.fullorder.basis import Basis
from rb_dolfinx.fullorder.discretization import FullModel, Record, Snapshot
from rb_dolfinx.fullorder.stokes.discretization import FlowDiscretization
from rb_dolfinx.fullorder.stokes.solvers import SaddleSolver
from rb_dolfinx.kernel.reduced import ReducedProblem
from rb_dolfinx.runtime.layout import Layout

# The relative residual of a snapshot, and the share of one below which a remainder is its error.
_ACCURACY, _NEW = 1e-10, 1e-7
# Stored flows that are this far from the reference point's belong to another problem.
_FOREIGN = 1e-3


class SaddleReduction:
    """One basis for a class of loads. Each function is a velocity together with its pressure.

    The reduced flow minimizes the upper end of the bracket, which is convex. So the basis needs no
    supremizers to be stable.
    """

    def __init__(self, full: FullModel, certificate: LagrangianCertificate) -> None:
        self.full, self.certificate, self.certified = full, certificate, certificate.proven
        self._discretization = own = cast(FlowDiscretization, full.discretization)
        self.basis = Basis(own.comm, own.length, full.reference.apply)
        self._kept: tuple[Values, SaddleSolver, Array] | None = None

    def start(self) -> Record:
        """The solves that come before the first step."""
        loads = range(len(self._discretization.loads))
        reference = np.array([self._flow(self.full.centre, load) for load in loads])
        return {"reference": reference, **self.certificate.start()}

    def prepare(self, mu: Values, load: int, width: float | None, room: int) -> Record:
        """The solves of one step. ``width`` is None at the reference point."""
        flow = self._reference[load] if width is None else self._flow(mu, load)
        new = self._complement(flow[None])[:room]
        return {"correctors": new, **self.certificate.prepare(Snapshot(mu, load, flow, new))}

    def verified_start(self, record: Record) -> Record | None:
        """A stored `start`, checked by solves; None if it is that of another problem."""
        fresh, norm = self.start(), self.basis.norm
        pairs = zip(record["reference"], fresh["reference"], strict=True)
        # A solver may leave any constant in the pressure, so the velocities decide.
        moving = (
            np.arange(self._discretization.length) < self._discretization.forms.space.velocities
        )
        foreign = any(norm(moving * (old - new)) > _FOREIGN * norm(new) for old, new in pairs)
        return None if foreign else fresh

    def verified(self, record: Record) -> Record:
        """A stored step. Any basis gives a bracket, but the certificate trusts nothing."""
        new = record["correctors"]
        new = new if self.basis.continues(new) else self._complement(new)
        return {"correctors": new, **self.certificate.verified({"correctors": new})}

    def absorb(self, record: Record) -> bool:
        """Take in a record from `start` or `prepare`, and tell whether the basis grew."""
        self.certificate.absorb(record)
        if "reference" in record:
            self._reference = record["reference"]
            return False
        self.basis.extend(record["correctors"])
        return len(record["correctors"]) > 0

    def layouts(self) -> dict[str, Layout]:
        """The order in a checkpoint of each distributed array of a record."""
        return dict.fromkeys(["reference", "correctors"], self._discretization.layout())

    def reduced(self) -> ReducedProblem:
        """The online problem as it stands."""
        certificate = self.certificate
        return ReducedProblem(
            theta=certificate.weights,
            primal=certificate.upper,
            phi=certificate.formulas,
            bound=certificate.bound(np.arange(len(self.basis) + 1)),
            guards=[*certificate.guards, *self.full.coefficient.guards],
            interpolation_error=self.full.interpolation_error,
        )

    def true_energy(self, mu: Values, load: Array) -> float:
        """load · K_h load, from a full solve."""
        self._kept = None
        return float(load @ self._discretization.solve(mu)[1] @ load)

    def _complement(self, flows: Array) -> Array:
        return self.basis.complement(flows, [_NEW * self.basis.norm(row) for row in flows])[0]

    def _flow(self, mu: Values, load: int) -> Array:
        """A snapshot. The solver is kept for the other loads at the same point."""
        if self._kept is None or self._kept[0] != mu:
            self._kept, forms = None, self._discretization.forms
            term = forms.at(mu)
            self._kept = mu, self._discretization.solver(term), forms.loads(term)
        _, solver, loads = self._kept
        return solver.solve(loads[load], _ACCURACY)
