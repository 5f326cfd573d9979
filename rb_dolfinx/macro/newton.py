"""PETSc's SNES behind NumPy arrays, with the errors of its callbacks and a checked residual."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.errors import SolverError
from rb_dolfinx.runtime.parallel import total
from rb_dolfinx.runtime.solver import Options, Settings, reason_name

_DEFAULTS = {
    "snes_type": "newtonls",
    "snes_linesearch_type": "bt",
    "snes_max_it": 30,
    "snes_atol": 1e-11,
    "snes_rtol": 0,
    "snes_stol": 1e-12,
    "ksp_rtol": 1e-9,
}


class Outcome(NamedTuple):
    """Where an iteration ended.

    Attributes:
        history: The norm of the residual before each step, and after the last.
        residual: That norm at the end, computed apart from SNES.
        tolerance: The norm that the options ask for.
        converged: Whether SNES says so, which it also does after a fixed number of steps.
    """

    history: list[float]
    residual: float
    tolerance: float
    converged: bool
    reason: str


class LowRank(NamedTuple):
    """The matrix leftᵀ right, whose factors have a few rows of owned values."""

    left: Array
    right: Array


class _Corrected:
    """A sparse matrix plus one of low rank, as the context of a PETSc shell."""

    def __init__(self, comm: MPI.Comm, matrix: PETSc.Mat, correction: LowRank) -> None:
        self._comm, self._matrix, self._correction = comm, matrix, correction

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, image: PETSc.Vec) -> None:
        self._matrix.mult(x, image)
        left, right = self._correction
        image.array[:] += total(self._comm, right @ x.array_r) @ left


def newton(
    comm: MPI.Comm,
    residual: Callable[[Array], Array],
    linearize: Callable[[Array], None],
    matrix: PETSc.Mat,
    start: Array,
    defaults: Options,
    options: Options | None,
    correction: LowRank | None = None,
) -> Outcome:
    """Seek residual(x) = 0, both of order one. The last call of ``residual`` is at the answer.

    ``linearize`` puts the derivative into ``matrix``, and any dense part of it into ``correction``.
    What either callback raises, on all ranks alike, is raised from here.
    """
    failures: list[BaseException] = []

    def recording(callback: Callable[..., None]) -> Callable[..., None]:
        def call(_: PETSc.SNES, x: PETSc.Vec, *outputs: Any) -> None:
            try:
                callback(x.array_r.copy(), *outputs)
            except BaseException as error:  # PETSc would replace it with a code
                failures.append(error)
                raise

        return call

    def norm(x: Array) -> float:
        values = residual(x)
        return float(np.sqrt(total(comm, values @ values)))

    with ExitStack() as cleanup:
        snes, (x, work) = PETSc.SNES().create(comm), matrix.createVecs()
        for made in (x, work, snes):  # in parallel, dropping them would not free them
            cleanup.callback(made.destroy)
        snes.setFunction(recording(lambda at, out: out.setArray(residual(at))), work)
        operator = matrix
        if correction:
            shell = _Corrected(comm, matrix, correction)
            operator = PETSc.Mat().createPython(matrix.getSizes(), shell, comm=comm)
            cleanup.callback(operator.destroy)
            operator.setUp()
            defaults = {**defaults, "ksp_type": "gmres"}
        snes.setJacobian(recording(lambda at, *_: linearize(at)), operator, matrix)
        settings = Settings(snes, {**defaults, **_DEFAULTS}, options)
        rtol, atol = snes.getTolerances()[:2]
        tolerance = max(atol, rtol * norm(start)) if rtol else atol
        x.array[:] = start
        snes.setConvergenceHistory(reset=True)
        try:
            with settings.active():
                snes.solve(None, x)
        except PETSc.Error as error:
            if not failures:
                raise SolverError(f"PETSc's nonlinear solver failed: {error}") from error
        if failures:
            raise failures.pop()
        code, history = snes.getConvergedReason(), snes.getConvergenceHistory()[0].tolist()
        reason = reason_name(PETSc.SNES.ConvergedReason, code)
        return Outcome(history, norm(x.array_r.copy()), tolerance, code > 0, reason)
