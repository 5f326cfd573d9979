"""The discrete macro equations, and their linear and Newton solves."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import dolfinx
import dolfinx.fem.petsc
import numpy as np
import ufl
from petsc4py import PETSc

from rb_dolfinx.macro.conditions import Conditions
from rb_dolfinx.online.errors import InputError, SolverError
from rb_dolfinx.online.program import Array
from rb_dolfinx.runtime import jit
from rb_dolfinx.runtime.parallel import anywhere, comm_of, largest, total
from rb_dolfinx.runtime.solver import (
    LinearSolver,
    Options,
    Settings,
    default_options,
    prefers_direct,
    reason_name,
    set_near_nullspace,
)

_ACCURACY = 1e-11
_NEWTON = {"snes_type": "newtonls", "snes_linesearch_type": "bt", "snes_max_it": 30}
_ATTEMPTS = 4
_RESCUE_STEPS = 5


class Equations:
    """residual(u) = 0, for the unknowns that the Dirichlet conditions leave free.

    Args:
        residual: The residual form, whose coefficient does not follow ``u`` by itself.
        modes: The rigid modes, for multigrid.
        symmetric: Whether the residual's derivative is symmetric.
    """

    def __init__(
        self,
        u: dolfinx.fem.Function,
        residual: ufl.Form,
        conditions: Conditions,
        modes: Array,
        symmetric: bool,
        options: Options | None,
    ) -> None:
        self._u, self._conditions, self._options = u, conditions, options
        self._modes, space = modes, u.function_space
        self._comm, self._owned = comm_of(space.mesh), modes.shape[1]
        self._derivative = ufl.algorithms.expand_derivatives(ufl.derivative(residual, u))
        self._residual, self._secant = jit.form(self._comm, [residual, self._derivative])
        self._size = space.dofmap.index_map.size_global * space.dofmap.bs
        self._dim = space.mesh.topology.dim
        self._direct = prefers_direct(self._dim, self._size, options)
        self._matrix = self._new_matrix(self._secant)
        linear = {k: v for k, v in (options or {}).items() if not k.lstrip("-").startswith("snes")}
        self._solver = LinearSolver(self._comm, self._defaults(symmetric), linear)

    def solve_linear(self) -> float:
        """Solve with the coefficient as it stands, and return the norm of the load."""
        self._u.x.array[:] = 0
        for bc in self._conditions.bcs:
            bc.set(self._u.x.array)
        self._u.x.scatter_forward()
        load = self._assemble_residual()
        if anywhere(self._comm, ~np.isfinite(np.r_[load, self._u.x.array])):
            raise InputError("The source, the temperature or a boundary value is not finite.")
        scale = self._assemble(self._matrix, self._secant)
        self._solver.set_matrix(self._matrix)
        step = self._solver.solve(load / scale, _ACCURACY)
        step[self._conditions.fixed] = 0
        self._set(self._u.x.array[: self._owned] - step)
        return float(np.sqrt(total(self._comm, load @ load)))

    def solve_nonlinear(
        self, tangent: ufl.Form, follow: Callable[[], None], linearize: Callable[[], None]
    ) -> list[float]:
        """Newton's method through SNES, from one linear solve.

        Args:
            tangent: What the coefficient's dependence on ``u`` adds to the derivative.
            follow: Updates the coefficient for the current ``u``.
            linearize: Updates the coefficients of ``tangent``.

        Returns:
            The relative residual before each step of Newton's method, and after the last.
        """
        jacobian = jit.form(self._comm, self._derivative + tangent)
        matrix = self._new_matrix(jacobian)

        def function(_: PETSc.SNES, x: PETSc.Vec, out: PETSc.Vec) -> None:
            self._set(x.array_r)
            follow()
            out.array[:] = self._assemble_residual() / load

        def derivative(_: PETSc.SNES, x: PETSc.Vec, out: PETSc.Mat, __: PETSc.Mat) -> None:
            self._set(x.array_r)
            linearize()
            out.scale(self._assemble(out, jacobian) / load)

        snes, (x, work) = PETSc.SNES().create(self._comm), matrix.createVecs()
        snes.setFunction(function, work)
        snes.setJacobian(derivative, matrix)
        tolerances = {"snes_atol": _ACCURACY, "snes_rtol": 0, "snes_stol": 1e-12, "ksp_rtol": 1e-9}
        settings = Settings(snes, _NEWTON | self._defaults(False) | tolerances, self._options)
        for attempt in range(_ATTEMPTS):
            # Fixed-point steps bring an iterate that is far off to where Newton's method works.
            for _ in range(_RESCUE_STEPS if attempt else 1):
                follow()
                load = self.solve_linear() or 1.0
            x.array[:] = self._u.x.array[: self._owned]
            snes.setConvergenceHistory(reset=True)
            with settings.active():
                snes.solve(None, x)
            self._set(x.array_r)
            if snes.getConvergedReason() > 0:
                return snes.getConvergenceHistory()[0].tolist()
        reason = reason_name(PETSc.SNES.ConvergedReason, snes.getConvergedReason())
        raise SolverError(
            f"Newton's method did not converge: {reason}, with a relative residual of "
            f"{snes.getFunctionNorm():.1e}. Apply the load in steps; each solve starts from u."
        )

    def _defaults(self, symmetric: bool) -> dict[str, Any]:
        return default_options(
            self._comm, self._dim, self._size, direct=self._direct, symmetric=symmetric
        )

    def _set(self, values: Array) -> None:
        self._u.x.array[: self._owned] = values
        self._u.x.scatter_forward()

    def _assemble_residual(self) -> Array:
        vector = dolfinx.fem.assemble_vector(self._residual)
        vector.scatter_reverse(dolfinx.la.InsertMode.add)
        vector.array[self._conditions.fixed] = 0
        return vector.array[: self._owned].copy()

    def _assemble(self, matrix: PETSc.Mat, form: dolfinx.fem.Form) -> float:
        """Assemble a matrix scaled to order one, whatever the units, and return the scale."""
        matrix.zeroEntries()
        dolfinx.fem.petsc.assemble_matrix(matrix, form, bcs=self._conditions.bcs, diag=0.0)
        matrix.assemble()
        diagonal = matrix.getDiagonal()
        scale = float(max(largest(self._comm, np.abs(diagonal.array_r)), 0)) or 1.0
        matrix.scale(1 / scale)
        diagonal.scale(1 / scale)
        diagonal.array[self._conditions.fixed] = 1
        matrix.setDiagonal(diagonal)
        return scale

    def _new_matrix(self, form: dolfinx.fem.Form) -> PETSc.Mat:
        matrix = dolfinx.fem.petsc.create_matrix(form)
        if not self._direct:
            set_near_nullspace(self._comm, matrix, self._modes)
        return matrix
