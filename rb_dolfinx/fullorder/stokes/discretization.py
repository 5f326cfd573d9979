"""Stokes flow on a mesh, with the methods of a `Discretization` that a saddle point has."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import dolfinx
import numpy as np

from rb_dolfinx.cell.boundary import LoadClass
from rb_dolfinx.core.arrays import Array, Values
from rb_dolfinx.core.errors import InputError
from rb_dolfinx.formulas.formula import Formula
from rb_dolfinx.fullorder.discretization import sum_round_off
from rb_dolfinx.fullorder.mesh.fields import joined_fields
from rb_dolfinx.fullorder.mesh.fingerprint import mesh_fingerprint
from rb_dolfinx.fullorder.stokes.coefficient import FlowCoefficient
from rb_dolfinx.fullorder.stokes.forms import FlowForms, Term
from rb_dolfinx.fullorder.stokes.solvers import NormSystem, SaddleSolver, inf_sup_squared
from rb_dolfinx.fullorder.terms import AffineSum, Field
from rb_dolfinx.online.fields import CellFields, LazyFields
from rb_dolfinx.runtime.layout import Layout
from rb_dolfinx.runtime.memory import require_memory
from rb_dolfinx.runtime.parallel import total
from rb_dolfinx.runtime.sharing import joined_per_machine
from rb_dolfinx.runtime.solver import Options, prefers_direct

NO_EXACT_BRACKET = (
    "it does not cover Stokes flow. problem.mesh_error(mu) estimates the mesh's error instead"
)
# The relative residual of a solve. The tensor's error is its square, times the conditioning.
_ACCURACY = 1e-10
# MINRES takes as many multigrid cycles as about so many solves of a Laplacian do.
_SOLVES = 100
# Assembly holds each entry of the element matrices about so many bytes over.
_BYTES_PER_ENTRY = 60


@dataclass(frozen=True)
class FlowTerms:
    """The affine terms of Stokes's equations.

    Attributes:
        affine: Those of Â alone.
        terms: All, by their weights.
    """

    affine: AffineSum
    terms: dict[Formula, Term]


class FlowDiscretization:
    """Taylor–Hood elements. Vectors belong to a cell of unit size and a viscosity of 1."""

    name: ClassVar[str] = "taylor-hood"

    def __init__(
        self, coefficient: FlowCoefficient, load_class: LoadClass, options: Options | None
    ) -> None:
        domain = coefficient.domain.meshed
        nodes, corners = domain.space(2, 1).dofs.shape[1], len(domain.geometry.vertices)
        share = sum(domain.fractions[p] for p in coefficient.fluid) / sum(domain.fractions.values())
        entries = share * domain.size * domain.dim * nodes * (nodes + 2 * corners)
        job = f"Stokes flow on {domain.size:,} elements"
        require_memory(domain.comm, _BYTES_PER_ENTRY * entries, job)
        self.coefficient, self.load_class, self.comm = coefficient, load_class, domain.comm
        self.forms, self._options = FlowForms(coefficient, load_class), options
        self.loads = coefficient.loads[[*load_class.loads]]
        self.length = self.forms.space.length
        self.round_off = sum_round_off(coefficient.quadrature.count)
        self._direct = prefers_direct(domain.dim, self.forms.space.size, options, solves=_SOLVES)

    def solve(self, mu: Values, tol: float | None = None) -> tuple[Array, Array]:
        """The flow under each unit force, and the permeability over the viscosity."""
        term = self.forms.at(mu)
        loads = self.forms.loads(term)
        if not total(self.comm, np.count_nonzero(loads)):
            return loads, np.zeros((len(loads),) * 2)
        solver = self.solver(term)
        rtol = _ACCURACY if tol is None or self._direct else max(1e-3 * np.sqrt(tol), _ACCURACY)
        flows = np.array([solver.solve(load, rtol) for load in loads])
        # The Lagrangian is stationary, so its error is of second order.
        works = total(self.comm, flows @ (2 * loads - [*map(solver.apply, flows)]).T)
        scale = self.coefficient.length**2 * self.coefficient.fluidity_at(mu)
        return flows, scale * (works + works.T) / 2

    def solver(self, term: Term) -> SaddleSolver:
        """The solver of the equations with these integrands."""
        return SaddleSolver(self.forms, term, self._options, direct=self._direct)

    def system(self, field: Field, solves: int) -> NormSystem:
        """The norm whose velocities see a field."""
        return NormSystem(self.forms, self.forms.spread(field), direct=self._direct)

    def assemble(self, affine: AffineSum) -> FlowTerms:
        """The terms of the equations, given those of Â."""
        return FlowTerms(affine, self.forms.affine(affine))

    def inf_sup_squared(self, mu: Values) -> float:
        """The square of the inf-sup constant at one point."""
        return inf_sup_squared(self.forms, self.forms.at(mu), direct=self._direct)

    def exact_obstacle(self) -> str:
        """Why there is no bracket of the continuous problem."""
        return NO_EXACT_BRACKET

    def require_room_to_train(self) -> None:
        """Refuse a cell that has nothing to train. Memory is checked as the basis grows."""
        if not self.forms.space.size:
            raise InputError(
                "The fluid percolates in no direction, so there is nothing to train: the "
                "permeability is zero for every shape."
            )

    def layout(self) -> Layout:
        """The order of the unknowns in a checkpoint."""
        return Layout(self.comm, self.forms.space.keys, 1)

    def fingerprint(self, probes: Sequence[Values]) -> tuple[dict[str, Any], dict[str, Array]]:
        """That of the mesh and its shape. The viscosity changes no vector."""
        settings, moments = mesh_fingerprint(self.coefficient, self.load_class, probes)
        own = {"fluid": [*self.coefficient.fluid], "number of unknowns": self.forms.space.size}
        return settings | own, moments

    def fields(self, basis: Array) -> LazyFields:
        """The velocities of a basis, for a viscosity of 1."""
        join = partial(self._joined, basis)
        # Any one rank may save or pickle a model, so in parallel the parts are joined at once.
        return LazyFields(join() if self.comm.size > 1 else join)

    def functions(self, mu: Values, correctors: Array) -> list[dolfinx.fem.Function]:
        """The velocity under each unit force, on the cell's mesh."""
        domain, functions = self.coefficient.domain.meshed, []
        space = dolfinx.fem.functionspace(domain.mesh, ("Lagrange", 2, (domain.dim,)))
        for row in correctors:
            functions.append(dolfinx.fem.Function(space))
            nodal = functions[-1].x.array.reshape(-1, domain.dim)
            velocity = self.coefficient.fluidity_at(mu) * self._velocity(row)
            nodal[space.dofmap.list[: len(domain.phases)]] = velocity[domain.space(2, 1).dofs]
            functions[-1].x.scatter_forward()
        return functions

    def _velocity(self, vector: Array) -> Array:
        """At the local nodes of the quadratic space, in the cell's units."""
        scalar, space = self.coefficient.domain.meshed.space(2, 1), self.forms.space
        by_cell = np.zeros((self.coefficient.domain.dim, *scalar.dofs.shape))
        by_cell[:, space.cells] = self.coefficient.length**2 * space.on_cells(vector)[0]
        return np.transpose([*map(scalar.on_nodes, by_cell)])

    def _joined(self, basis: Array) -> CellFields:
        scalar = self.coefficient.domain.meshed.space(2, 1)
        cell = joined_fields(self.coefficient, LoadClass(()), np.zeros((1, scalar.local_size)))
        owned = scalar.functions.dofmap.index_map.size_local
        velocities = np.empty((owned, len(basis), self.coefficient.domain.dim))
        for index, row in enumerate(basis):
            velocities[:, index] = self._velocity(row)[:owned]
        return replace(cell, basis=joined_per_machine(self.comm, velocities).swapaxes(0, 1))
