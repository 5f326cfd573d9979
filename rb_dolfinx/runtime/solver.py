"""PETSc's linear solvers behind NumPy arrays, with checked convergence."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.errors import InputError, SolverError
from rb_dolfinx.runtime.logs import log
from rb_dolfinx.runtime.parallel import total

Options = Mapping[str, Any]

_PREFIXES = (f"rb_dolfinx_{index}_" for index in itertools.count())
_FACTORIZATIONS = ("lu", "cholesky")
# A factorization beats multigrid at every size in 2D, and below this many unknowns in 3D.
_DIRECT_LIMIT_3D = 5000
# Rows this long (elasticity on quadratic hexahedra) slow multigrid down, but hardly add fill-in.
_LONG_ROW, _DIRECT_LIMIT_LONG_ROWS = 128, 30_000
# PETSc's own factorization has less overhead than MUMPS, which wins from here on.
_SMALL_SYSTEM = 3000
_MULTIGRID = {
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.002,
    "pc_gamg_reuse_interpolation": False,
    "pc_gamg_coarse_eq_limit": 300,
    "ksp_max_it": 5000,
}
_TOLERANCES = ("ksp_rtol", "ksp_atol")
# Beginnings of the options that cannot make a converged, binding solve any less accurate.
_HARMLESS = (
    *_TOLERANCES,
    *("ksp_max_it", "ksp_divtol", "ksp_monitor", "ksp_view", "ksp_converged_reason"),
    *("pc_factor_mat_solver_type", "pc_factor_mat_ordering_type", "mat_mumps_icntl_14"),
    "pc_gamg_coarse_eq_limit",
)
# MUMPS's errors INFOG(1) that its manual answers with a larger ICNTL(14), a percentage.
_SHORT_OF_SPACE, _MOST_SPACE = (-8, -9, -14, -15, -17, -20), 5000


def prefers_direct(
    dim: int, unknowns: int, options: Options | None, *, solves: int = 1, row_length: float = 0
) -> bool:
    """Whether to factorize, for a matrix that will serve about ``solves`` right-hand sides.

    ``row_length`` is the mean number of non-zeros in a row, where it is known.
    """
    if options is not None and not isinstance(options, Mapping):
        raise InputError(f"petsc_options must be a mapping, not {options!r}.")
    chosen = _bare(options).get("pc_type")
    if chosen is not None:
        return chosen in _FACTORIZATIONS
    if row_length >= _LONG_ROW and unknowns <= _DIRECT_LIMIT_LONG_ROWS:
        return True
    return dim == 2 or unknowns <= _DIRECT_LIMIT_3D * solves ** (1 / 3)


def is_trusted(options: Options | None, *, symmetric: bool) -> bool:
    """Whether the options leave a solver whose stopping test follows the error in energy.

    Those are factorizations, and our Krylov method with multigrid. A small residual proves
    nothing at high contrast, since the soft phase hardly shows in it.
    """
    rest = _bare(options)
    krylov = "cg" if symmetric else "gmres"
    preconditioner, method = rest.pop("pc_type", None), rest.pop("ksp_type", krylov)
    if preconditioner in _FACTORIZATIONS:
        known = method in ("preonly", krylov)
    else:
        known = preconditioner in (None, "gamg") and method == krylov
    return known and all(key.startswith(_HARMLESS) for key in rest)


def sets_tolerance(options: Options | None) -> bool:
    """Whether the options say when to stop."""
    return any(key in _TOLERANCES for key in _bare(options))


def default_options(
    comm: MPI.Comm, dim: int, unknowns: int, *, direct: bool, symmetric: bool
) -> dict[str, Any]:
    """The options of a factorization, or of a Krylov method with algebraic multigrid."""
    if not direct:
        return _MULTIGRID | {"ksp_type": "cg" if symmetric else "gmres"}
    options = {"ksp_type": "preonly", "pc_type": "cholesky" if symmetric else "lu"}
    if comm.size == 1 and unknowns <= _SMALL_SYSTEM:
        return options | {"pc_factor_mat_ordering_type": "nd"}
    if not PETSc.Sys.hasExternalPackage("mumps"):
        return options | ({"pc_type": "redundant"} if comm.size > 1 else {})
    # In 2D, MUMPS's automatic ordering costs more than it saves; minimum degree is faster.
    ordering = {"mat_mumps_icntl_7": "0"} if dim == 2 else {}
    return options | {"pc_factor_mat_solver_type": "mumps"} | ordering


class Settings:
    """The options of one KSP or SNES, under a prefix of its own.

    They are in PETSc's global database only while they are `active`. That must include the
    set-up of a preconditioner, which reads some of them late.
    """

    def __init__(self, solver: Any, defaults: Options, options: Options | None) -> None:
        self._values = {**defaults, **_bare(options)}
        prefix = next(_PREFIXES)
        self._database = PETSc.Options(prefix)
        solver.setOptionsPrefix(prefix)
        try:
            with self.active():
                solver.setFromOptions()
        except PETSc.Error as error:
            raise InputError(f"PETSc does not accept petsc_options={options}: {error}") from error

    @contextmanager
    def active(self) -> Iterator[None]:
        """Put the options in the database for a while."""
        for key, value in self._values.items():
            self._database.setValue(key, value)
        try:
            yield
        finally:
            for key in self._values:
                self._database.delValue(key)


class LinearSolver:
    """A KSP that takes and returns the locally owned entries as arrays.

    Args:
        comm: The matrices' communicator.
        defaults: PETSc options, which the user's override.
        options: The user's PETSc options.
        nearly_singular: The matrix is of order one and solutions may be huge, so that their
            round-off shows in the residual.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        defaults: Options,
        options: Options | None = None,
        *,
        nearly_singular: bool = False,
    ) -> None:
        self._options, self._nearly_singular = _bare(options), nearly_singular
        # In parallel, petsc4py keeps dropped objects until all ranks agree to free them.
        PETSc.garbage_cleanup(comm)
        # CG's natural norm estimates the error in energy, which is what the bounds are about.
        is_cg = {**defaults, **self._options}["ksp_type"] == "cg"
        norm = {"ksp_norm_type": "natural"} if is_cg else {}
        self._comm, self._defaults = comm, {**defaults, **norm}
        self._create()
        self._name = f"{self._ksp.getType()} with {self._ksp.getPC().getType()}"
        self._tolerances = self._ksp.getTolerances()[:2]
        self._matrix: PETSc.Mat = None
        self._adjoint: LinearSolver | None = None

    def set_matrix(self, matrix: PETSc.Mat) -> None:
        """Use this matrix from now on. A symbolic factorization is kept if it can be."""
        if matrix is not self._matrix:
            self._matrix, (self._x, self._b) = matrix, matrix.createVecs()
            self._residual = self._b.duplicate()
        self._ksp.setOperators(matrix)
        self._adjoint = None

    def solve(
        self, rhs: Array, rtol: float, *, adjoint: bool = False, binding: bool = False
    ) -> Array:
        """Solve to ``rtol``. Unless ``binding``, tolerances in the user's options take precedence.

        Raises:
            SolverError: The solver did not converge.
        """
        if adjoint and self._ksp.getPC().getType() not in _FACTORIZATIONS:
            return self._transposed().solve(rhs, rtol, binding=binding)
        own_rtol, own_atol = self._tolerances
        if binding or "ksp_rtol" not in self._options:
            own_rtol = rtol
        self._ksp.setTolerances(rtol=own_rtol, atol=0.0 if binding else own_atol)
        self._b.array[:] = rhs
        peak = self._b.norm(PETSc.NormType.INFINITY)  # the squares may vanish or overflow
        if peak == 0:
            return np.zeros_like(rhs)
        self._b.array[:] = rhs / peak
        scale = peak * self._b.normalize()
        try:
            with self._settings.active():
                (self._ksp.solveTranspose if adjoint else self._ksp.solve)(self._b, self._x)
        except PETSc.Error as error:
            raise SolverError(f"PETSc's linear solver failed: {error}") from error
        reason, steps = self._ksp.getConvergedReason(), self._ksp.getIterationNumber()
        if reason < 0 and self._enlarge_work_space():
            return self.solve(rhs, rtol, adjoint=adjoint, binding=binding)
        log(self._comm, "%s: %d iteration(s) to %.0e", self._name, steps, own_rtol, detail=True)
        if reason <= 0 or not np.isfinite(self._x.norm()):
            self._fail(reason_name(PETSc.KSP.ConvergedReason, reason))
        if reason == PETSc.KSP.ConvergedReason.CONVERGED_ITS:
            self._check_residual(adjoint)
        return scale * self._x.array_r

    def _create(self) -> None:
        self._ksp = PETSc.KSP().create(self._comm)
        self._settings = Settings(self._ksp, self._defaults, self._options)

    def _transposed(self) -> LinearSolver:
        """A solver for the transposed matrix, since few preconditioners can be transposed."""
        if self._adjoint is None:
            transposed = self._matrix.transpose(PETSc.Mat())
            if modes := self._matrix.getNearNullSpace():
                transposed.setNearNullSpace(modes)
            self._adjoint = LinearSolver(
                self._comm, self._defaults, self._options, nearly_singular=self._nearly_singular
            )
            self._adjoint.set_matrix(transposed)
        return self._adjoint

    def _enlarge_work_space(self) -> bool:
        """Start afresh if pivoting has outgrown MUMPS's estimate, and tell whether it had."""
        preconditioner = self._ksp.getPC()
        if preconditioner.getType() not in _FACTORIZATIONS:
            return False
        if preconditioner.getFactorSolverType() != "mumps":
            return False
        factor = preconditioner.getFactorMatrix()
        space = factor.getMumpsIcntl(14)
        if factor.getMumpsInfog(1) not in _SHORT_OF_SPACE or space >= _MOST_SPACE:
            return False
        self._options["mat_mumps_icntl_14"] = 2 * space + 60
        factor.destroy()
        self._ksp.destroy()
        self._create()
        self._ksp.setOperators(self._matrix)
        return True

    def _check_residual(self, adjoint: bool) -> None:
        """A fixed number of steps reports success whatever it computed."""
        residual = self._residual
        (self._matrix.multTranspose if adjoint else self._matrix.mult)(self._x, residual)
        residual.axpy(-1.0, self._b)
        round_off = 1e-13 * self._x.norm() if self._nearly_singular else 0.0
        if not (size := residual.norm()) <= 1e-5 + round_off:
            self._fail(f"the relative residual is {size:.1e}")

    def _fail(self, reason: str) -> None:
        raise SolverError(
            f"The linear solver ({self._name}) did "
            f"not converge after {self._ksp.getIterationNumber()} iterations: {reason}. "
            "Check that the problem is well posed, or choose another solver with petsc_options."
        )


def reason_name(reasons: type, code: int) -> str:
    """The name of one of PETSc's convergence reasons."""
    return next((name for name, value in vars(reasons).items() if value == code), str(code))


def set_near_nullspace(comm: MPI.Comm, matrix: PETSc.Mat, modes: Array) -> None:
    """Tell multigrid which modes, given as rows, have no energy."""
    modes = np.linalg.solve(np.linalg.cholesky(total(comm, modes @ modes.T)), modes)
    vectors = [matrix.createVecRight() for _ in modes]
    for vector, mode in zip(vectors, modes, strict=True):
        vector.array[:] = mode
    matrix.setNearNullSpace(PETSc.NullSpace().create(vectors=vectors, comm=comm))


def multiply(matrix: PETSc.Mat, values: np.ndarray, *, transpose: bool = False) -> Array:
    """The product of a distributed matrix and the vector with these owned entries."""
    right, left = matrix.createVecs()
    source, image = (left, right) if transpose else (right, left)
    source.array[:] = values
    (matrix.multTranspose if transpose else matrix.mult)(source, image)
    result = image.array_r.copy()
    right.destroy()
    left.destroy()
    return result


def matrix_from_rows(
    comm: MPI.Comm, rows: scipy.sparse.csr_array, local_columns: int, block: int
) -> PETSc.Mat:
    """A distributed matrix from each rank's rows, whose column indices are global."""
    rows.sort_indices()
    csr = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
    size = ((rows.shape[0], None), (local_columns, None))
    matrix = PETSc.Mat().createAIJ(size, bsize=block, csr=csr, comm=comm)
    matrix.assemble()
    return matrix


def _bare(options: Options | None) -> dict[str, Any]:
    return {str(key).lstrip("-"): value for key, value in (options or {}).items()}
