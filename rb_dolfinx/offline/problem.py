"""A cell problem and its full finite-element solve."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import dolfinx
import numpy as np

from rb_dolfinx.cell.cell import Cell
from rb_dolfinx.offline.choice import choose_certificate
from rb_dolfinx.offline.coefficient import Coefficient
from rb_dolfinx.offline.export import physical_correctors
from rb_dolfinx.offline.flux import QUARTER_TURN, stream_field
from rb_dolfinx.offline.footprint import require_room_to_solve
from rb_dolfinx.offline.forms import Forms
from rb_dolfinx.offline.matrices import TermMatrices
from rb_dolfinx.offline.projection import round_off
from rb_dolfinx.offline.system import System
from rb_dolfinx.offline.terms import AffineSum, Field
from rb_dolfinx.online.errors import InputError
from rb_dolfinx.online.program import Array, Values
from rb_dolfinx.online.result import Result
from rb_dolfinx.runtime.parallel import together, total
from rb_dolfinx.runtime.solver import Options
from rb_dolfinx.runtime.threads import one_thread

# The tensor is an energy, so its error is the square of this. Without symmetry it is not.
_SOLVER_ACCURACY = {True: 1e-9, False: 1e-12}


class Solution(Result):
    """The result of a full solve, with its correctors."""

    def __init__(
        self,
        coefficient: Coefficient,
        mu: Values,
        unknowns: Array,
        energy: Array,
        gap: Array | None,
    ) -> None:
        symmetric = coefficient.symmetric
        super().__init__(coefficient.kinematics, energy, gap, symmetric=symmetric, certified=True)
        self._coefficient, self._mu, self._unknowns = coefficient, mu, unknowns

    @cached_property
    def correctors(self) -> list[dolfinx.fem.Function]:
        """The periodic field of each load, with zero mean, on the cell's mesh.

        Under a shape map each node holds the physical corrector at the place that it moves to.
        """
        return physical_correctors(self._coefficient, self._mu, self._unknowns)


class Problem:
    """A cell problem with parameters: the base of `Conduction` and `Elasticity`."""

    def __init__(self, cell: Cell, coefficient: Coefficient, petsc_options: Options | None) -> None:
        self._cell, self._coefficient, self._options = cell, coefficient, petsc_options
        self._system: tuple[Any, System] | None = None

    @property
    def cell(self) -> Cell:
        """The reference cell."""
        return self._cell

    @property
    def parameters(self) -> Mapping[str, tuple[float, float]]:
        """The range ``(low, high)`` of each parameter."""
        return self._coefficient.ranges

    @one_thread()
    def solve(
        self,
        mu: Mapping[str, float] | None = None,
        *,
        certificate: str | None = None,
        petsc_options: Options | None = None,
    ) -> Solution:
        """Solve the finite-element problem at one point, with the true coefficient.

        Args:
            mu: A number for each parameter.
            certificate: "exact" adds a bracket of the continuous problem's tensor, for the
                price of a second solve. It needs 2D conduction without holes.
            petsc_options: PETSc options in place of the problem's, such as ``{"pc_type": "lu"}``.

        Raises:
            InputError: A parameter is unknown, missing, NaN or out of range.
            CertificateError: The certificate does not apply.
            SolverError: The solver did not converge.
        """
        coefficient = self._coefficient
        if certificate not in (None, "exact"):
            raise InputError(f"A full solve takes certificate='exact' only, not {certificate!r}.")
        if certificate:
            choose_certificate(coefficient, certificate)
        with together(coefficient.domain.comm):
            point = coefficient.ranges.check_point(mu)
        coefficient.domain.require_unmoved()
        coefficient.check(point)
        options = self._options if petsc_options is None else petsc_options

        terms = coefficient.matrix
        preassembled = isinstance(terms, AffineSum) and len(coefficient.ranges) > 0
        theta = self._matrices.terms.weights(point) if preassembled else None
        unknowns, energy = self._solve(terms.at(point), theta, options)
        gap = None
        if certificate and coefficient.inverse is not None:
            dual = self._solve(stream_field(coefficient.inverse.at(point)), None, options)[1]
            slack = 100 * round_off(coefficient.quadrature.count)
            dual = dual + slack * np.diag(dual.diagonal())
            allowance = slack * np.diag(energy.diagonal())
            energy = energy + allowance
            gap = energy - QUARTER_TURN @ np.linalg.inv(dual) @ QUARTER_TURN.T + allowance
        return Solution(coefficient, point, unknowns, energy, gap)

    def __repr__(self) -> str:
        coefficient, terms = self._coefficient, self._coefficient.matrix
        form = (
            f"{len(terms.formulas)} affine terms" if isinstance(terms, AffineSum) else "not affine"
        )
        return (
            f"{coefficient.domain.dim}D {coefficient.kinematics.name} problem of degree "
            f"{coefficient.degree} on {coefficient.domain.size:,} elements, {form}\n"
            f"  parameters: {coefficient.ranges}"
        )

    def _solve(
        self, field: Field, theta: Array | None, options: Options | None
    ) -> tuple[Array, Array]:
        """The correctors and their energies; with ``theta``, from the preassembled terms."""
        coefficient, forms = self._coefficient, self._forms
        system = self._system_for(field, theta, options)
        if theta is None:
            loads = [forms.load(field, state) for state in coefficient.loads]
        else:
            loads = [theta @ self._matrices.loads(k) for k in range(len(coefficient.loads))]
        accuracy = _SOLVER_ACCURACY[coefficient.symmetric]
        unknowns = np.array([system.solve(-load, accuracy) for load in loads])

        # Summing energy densities avoids the cancellation in mean - Fᵀ K⁻¹ F at high contrast.
        quadrature = coefficient.quadrature
        states = [forms.state(*pair) for pair in zip(unknowns, coefficient.loads, strict=True)]
        fluxes = (
            quadrature.weighted(quadrature.apply(field, state), overwrite=True) for state in states
        )
        local = [[flux @ state.ravel() for state in states] for flux in fluxes]
        energy = total(quadrature.comm, local).T
        return unknowns, (energy + energy.T) / 2 if coefficient.symmetric else energy

    def _system_for(self, field: Field, theta: Array | None, options: Options | None) -> System:
        """The system of a field. Keeping it between solves keeps the symbolic factorization."""
        if self._system is None or self._system[0] != (options or {}):
            self._system = None  # frees the old matrix first
            coefficient = self._coefficient
            require_room_to_solve(
                coefficient.domain, coefficient.kinematics, coefficient.degree, options
            )
            system = System(coefficient, self._forms, self._forms.matrix(field), options)
            self._system = dict(options or {}), system
        elif theta is None:
            self._system[1].assemble(field)
        else:
            self._system[1].combine(self._matrices, theta)
        return self._system[1]

    @cached_property
    def _forms(self) -> Forms:
        return Forms(self._coefficient)

    @cached_property
    def _matrices(self) -> TermMatrices:
        assert isinstance(self._coefficient.matrix, AffineSum)
        return TermMatrices(self._coefficient, self._forms, self._coefficient.matrix)
