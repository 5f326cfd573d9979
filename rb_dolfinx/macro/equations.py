"""The discrete macro equations, and their linear and Newton solves."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import dolfinx
import dolfinx.fem.petsc
import numpy as np
import ufl
from petsc4py import PETSc

from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.errors import InputError, SolverError
from rb_dolfinx.macro.conditions import Conditions
from rb_dolfinx.macro.newton import LowRank, newton
from rb_dolfinx.macro.supports import Action, Supports, owned_vector
from rb_dolfinx.macro.tangent import Tangent
from rb_dolfinx.runtime import jit
from rb_dolfinx.runtime.interrupts import deferred_interrupts
from rb_dolfinx.runtime.parallel import anywhere, comm_of, largest, notify, total
from rb_dolfinx.runtime.solver import (
    LinearSolver,
    Options,
    default_options,
    multiply,
    prefers_direct,
    set_near_nullspace,
)

_ACCURACY = 1e-11
# Newton's method must reach this relative residual, unless the options name a larger one.
_CONVERGED = 1e-8
# The user is told of a relative residual above this, whatever the options.
_CRUDE = 1e-3
# Backward errors: what refinement aims for, and what still counts as rounding if it stalls.
_ROUNDING, _STALLED_ROUNDING = 4e-15, 1e-13
_ATTEMPTS = 4
_RESCUE_STEPS = 5


class Equations:
    """residual(u) = 0, for the unknowns that the Dirichlet conditions leave free.

    Args:
        residual: The residual form, whose coefficient does not follow ``u`` by itself.
        supports: The rigid modes, for multigrid, and those that are free.
        symmetric: Whether the residual's derivative is symmetric.
        tangent: How the coefficient depends on ``u``, if it does.
    """

    def __init__(
        self,
        u: dolfinx.fem.Function,
        residual: ufl.Form,
        conditions: Conditions,
        supports: Supports,
        symmetric: bool,
        tangent: Tangent | None,
        options: Options | None,
    ) -> None:
        self._u, self._conditions, self._options = u, conditions, options
        self._supports, space = supports, u.function_space
        self._comm, self._owned = comm_of(space.mesh), supports.modes.shape[1]
        derivative = ufl.algorithms.expand_derivatives(ufl.derivative(residual, u))
        self._residual, self._secant = jit.form(self._comm, [residual, derivative])
        self._jacobian = jit.form(self._comm, derivative + tangent.form) if tangent else None
        self._slope = None
        if tangent and supports.floating:
            self._slope = Action(derivative + tangent.form, space)
        self._size = space.dofmap.index_map.size_global * space.dofmap.bs
        self._dim = space.mesh.topology.dim
        # A row couples two to three elements' worth of unknowns.
        row_length = 2.5 * space.element.space_dimension
        self._direct = prefers_direct(self._dim, self._size, options, row_length=row_length)
        self._matrix = self._new_matrix(self._secant)
        linear = {k: v for k, v in (options or {}).items() if not k.lstrip("-").startswith("snes")}
        self._solver = LinearSolver(self._comm, self._defaults(symmetric), linear)

    def solve_linear(self) -> Array | None:
        """Solve with the coefficient as it stands, as accurately as the options ask.

        Returns:
            What must be added to the owned values of ``u`` to solve the equations up to
            rounding, or None if the solver cannot get that far.
        """
        rhs, step = self._secant_step()
        self._report(self._norm(rhs - multiply(self._matrix, step)) / (self._norm(rhs) or 1.0))
        try:
            return step - self._refined(rhs, step)
        except SolverError as error:
            notify(
                self._comm,
                f"error_bound is infinite, since the solver's own error is unknown. {error}",
            )
            return None

    def solve_nonlinear(
        self, tangent: Tangent, stop_if_interrupted: Callable[[], None]
    ) -> list[float]:
        """Newton's method, from one linear solve.

        Returns:
            The relative residual before each step of Newton's method, and after the last.
        """

        def residual(x: Array) -> Array:
            stop_if_interrupted()
            self._set(supports.centred(unit * x))
            tangent.follow()
            return self._assemble_residual() / load

        def linearize(x: Array) -> None:
            self._set(supports.centred(unit * x))
            tangent.linearize()
            self._tangent_matrix.scale(
                self._assemble(self._tangent_matrix, self._jacobian) * unit / load
            )
            if self._slope and correction:
                correction.left[:] = -unit / load * self._slope(supports.free)
                correction.left[:, self._fixed] = 0

        # Centring moves u along the free modes, which a parameter may feel.
        supports, correction = self._supports, None
        if len(supports.free):
            correction = LowRank(np.zeros_like(supports.free), supports.duals)
        for attempt in range(_ATTEMPTS):
            # Fixed-point steps bring an iterate that is far off to where Newton's method works.
            for _ in range(_RESCUE_STEPS if attempt else 1):
                stop_if_interrupted()
                tangent.follow()
                rhs = self._secant_step()[0]
            # PETSc's pivots and line searches have absolute limits, so it sees no units.
            values = self._u.x.array[: self._owned].copy()
            unit = 2.0 ** np.frexp(largest(self._comm, np.abs(values)))[1]
            load = self._stiffness * (self._norm(rhs) or unit)
            outcome = newton(
                self._comm,
                residual,
                linearize,
                self._tangent_matrix,
                values / unit,
                self._defaults(False),
                self._options,
                correction,
            )
            rounding = (
                _STALLED_ROUNDING * self._stiffness * self._norm(self._diagonal * values) / load
            )
            if outcome.converged and outcome.residual <= max(
                outcome.tolerance, _CONVERGED, rounding
            ):
                self._report(outcome.residual)
                return outcome.history
        remedy = (
            "Remove the petsc_options that end it early."
            if outcome.converged
            else "Apply the load in steps; each solve starts from u."
        )
        raise SolverError(
            f"Newton's method did not converge: it ended with {outcome.reason}, at a relative "
            f"residual of {outcome.residual:.1e}. {remedy}"
        )

    def full_residual(self) -> Array:
        """The residual at all owned unknowns. At the fixed ones it is what they bear."""
        return self._supports.balanced(owned_vector(self._residual))

    @contextmanager
    def attempt(self) -> Iterator[Callable[[], None]]:
        """Defer Ctrl-C, and put ``u`` back after any error, so that a smaller load can follow."""
        start = self._u.x.array.copy()
        try:
            with deferred_interrupts(self._comm) as stop_if_interrupted:
                yield stop_if_interrupted
        except BaseException:
            self._u.x.array[:] = start
            raise

    @contextmanager
    def shifted(self, change: Array) -> Iterator[None]:
        """Add to the owned values of ``u`` for a while."""
        values = self._u.x.array.copy()
        self._set(values[: self._owned] + change)
        try:
            yield
        finally:
            self._u.x.array[:] = values

    def _secant_step(self) -> tuple[Array, Array]:
        """Set u to the boundary values minus a step. Returns the scaled system's load and step."""
        PETSc.garbage_cleanup(self._comm)  # in parallel, dropped objects wait for this
        self._u.x.array[:] = 0
        for bc in self._conditions.bcs:
            bc.set(self._u.x.array)
        self._u.x.scatter_forward()
        load = self._assemble_residual()
        if anywhere(self._comm, ~np.isfinite(np.r_[load, self._u.x.array])):
            raise InputError("The source, the temperature or a boundary value is not finite.")
        self._stiffness = self._assemble(self._matrix, self._secant)
        self._diagonal = np.abs(self._matrix.getDiagonal().array_r)
        self._solver.set_matrix(self._matrix)
        rhs = load / self._stiffness
        step = self._solver.solve(rhs, _ACCURACY)
        step[self._fixed] = 0
        self._set(self._supports.centred(self._u.x.array[: self._owned] - step))
        return rhs, step

    def _refined(self, rhs: Array, step: Array) -> Array:
        """Iterative refinement, until each row's residual is rounding for that row's stiffness."""
        previous = np.inf
        while True:
            residual = rhs - multiply(self._matrix, step)
            rows = np.divide(residual, self._diagonal, where=residual != 0, out=np.zeros_like(rhs))
            miss = largest(self._comm, np.abs(rows))
            size = max(largest(self._comm, np.abs(step)), miss)
            stalled = not miss < previous / 2
            if miss <= (_STALLED_ROUNDING if stalled else _ROUNDING) * size < np.inf:
                return step
            if stalled:
                raise SolverError(f"Its backward error stalls at {miss / size:.1e}.")
            rtol = max(_ROUNDING * size / miss / 100, _ACCURACY)
            previous, step = miss, step + self._solver.solve(residual, rtol, binding=True)
            step[self._fixed] = 0

    def _report(self, residual: float) -> None:
        if residual > _CRUDE:
            notify(
                self._comm,
                f"The macro solver stopped at a relative residual of {residual:.1e}. Tighten the "
                "tolerances in petsc_options.",
            )

    def _norm(self, values: Array) -> float:
        peak = max(float(largest(self._comm, np.abs(values))), 0.0) or 1.0  # squares may overflow
        return peak * float(np.sqrt(total(self._comm, np.square(values / peak).sum())))

    @property
    def _fixed(self) -> np.ndarray:
        return np.r_[self._conditions.fixed, self._supports.pins]

    @cached_property
    def _tangent_matrix(self) -> PETSc.Mat:
        return self._new_matrix(self._jacobian)

    def _defaults(self, symmetric: bool) -> dict[str, Any]:
        return default_options(
            self._comm, self._dim, self._size, direct=self._direct, symmetric=symmetric
        )

    def _set(self, values: Array) -> None:
        self._u.x.array[: self._owned] = values
        self._u.x.scatter_forward()

    def _assemble_residual(self) -> Array:
        residual = self.full_residual()
        residual[self._fixed] = 0
        return residual

    def _assemble(self, matrix: PETSc.Mat, form: dolfinx.fem.Form) -> float:
        """Assemble a matrix scaled to order one, whatever the units, and return the scale."""
        matrix.zeroEntries()
        on_diagonal = 0.0  # by position, since its keyword differs between versions
        dolfinx.fem.petsc.assemble_matrix(matrix, form, self._conditions.bcs, on_diagonal)
        matrix.assemble()
        if len(self._supports.free):
            rows = matrix.getOwnershipRange()[0] + self._supports.pins
            matrix.zeroRowsColumns(rows.astype(PETSc.IntType), diag=0.0)
        diagonal = matrix.getDiagonal()
        scale = float(max(largest(self._comm, np.abs(diagonal.array_r)), 0)) or 1.0
        matrix.scale(1 / scale)
        diagonal.scale(1 / scale)
        diagonal.array[self._fixed] = 1
        matrix.setDiagonal(diagonal)
        return scale

    def _new_matrix(self, form: dolfinx.fem.Form) -> PETSc.Mat:
        # On the mesh's own communicator, nothing would collect it once it is dropped.
        pattern = dolfinx.fem.create_sparsity_pattern(form)
        pattern.finalize()
        handle = dolfinx.cpp.la.petsc.create_matrix(self._comm, pattern, "aij")
        matrix = copy.copy(handle)  # DOLFINx never lets go of the first handle
        handle.destroy()
        if not self._direct:
            set_near_nullspace(self._comm, matrix, self._supports.modes)
        return matrix
