"""The saddle-point solver, the norm of velocities and pressures, and the inf-sup constant."""

from __future__ import annotations

import numpy as np
import scipy.linalg
from petsc4py import PETSc

from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.errors import SolverError
from rb_dolfinx.core.sampling import irregular
from rb_dolfinx.fullorder.stokes.forms import FlowForms, Term
from rb_dolfinx.runtime.logs import log
from rb_dolfinx.runtime.parallel import total
from rb_dolfinx.runtime.solver import (
    LinearSolver,
    Options,
    Settings,
    default_options,
    multiply,
    reason_name,
)

# A slightly compressible fluid has a factorization with no pivoting, whichever pressures are
# undetermined. As a preconditioner, it leaves the solution incompressible.
_COMPRESSIBILITY = 1e-8
_RESTARTS = 12
# The most that one run is asked for. Below round-off, GMRES blows up the undetermined pressures.
_GMRES_REACH, _MINRES_REACH = 1e-5, 3e-11
# A residual's round-off, relative to the solution; and the share of the load that it may excuse.
_NOISE, _MOST_NOISE = 1e-14, 1e-4
# The square of this is round-off in the tensor.
_FINEST = 1e-7
# Quadratic elements have many weak couplings, which multigrid should not aggregate along.
_STRONG = 0.02
_LANCZOS_STEPS, _LANCZOS_REDUCTION = 3000, 1e-8


class SaddleSolver:
    """Stokes's equations at one point.

    If ``direct``, a factorization preconditions GMRES. Otherwise MINRES takes a multigrid cycle for
    the velocity and the mass matrix for the pressure, so its iterations hardly grow with the mesh.
    """

    def __init__(
        self, forms: FlowForms, term: Term, options: Options | None, *, direct: bool
    ) -> None:
        space = forms.space
        self._comm, mass = space.comm, -_COMPRESSIBILITY if direct else 1.0
        PETSc.garbage_cleanup(self._comm)
        self._matrix, preconditioner = forms.matrix(term), forms.matrix(term, mass)
        # These weights give every element the same say in a norm, whatever its size.
        self._diagonal = preconditioner.getDiagonal().array_r.copy()
        self._diagonal[space.velocities :] /= mass
        self._velocities, self._reach = space.velocities, _GMRES_REACH if direct else _MINRES_REACH
        for matrix in (self._matrix, preconditioner):
            matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self._ksp = PETSc.KSP().create(self._comm)
        self._ksp.setOperators(self._matrix, preconditioner)

        given = {str(key).lstrip("-"): value for key, value in (options or {}).items()}
        assert term.viscous is not None
        dim = term.viscous.shape[-1]
        defaults = default_options(self._comm, dim, space.size, direct=direct, symmetric=True)
        if direct:
            defaults |= {"ksp_type": "fgmres", "ksp_max_it": 300}
            defaults |= {"mat_mumps_cntl_1": 0.0, "pc_factor_zeropivot": 1e-300}
        else:
            chosen = {key: given.pop(key) for key in [*given] if key.startswith(("pc_", "mg_"))}
            block = {**defaults, "ksp_type": "preonly", "pc_gamg_threshold": _STRONG, **chosen}
            defaults = {f"fieldsplit_u_{key}": value for key, value in block.items()}
            defaults |= {"fieldsplit_p_ksp_type": "preonly", "fieldsplit_p_pc_type": "sor"}
            defaults |= {"pc_type": "fieldsplit", "pc_fieldsplit_type": "additive"}
            defaults |= {"ksp_type": "minres"}
        self._settings = Settings(self._ksp, defaults, given)
        if not direct:  # the blocks take the prefix of the options when they are made
            rows = np.arange(*self._matrix.getOwnershipRange(), dtype=PETSc.IntType)
            for name, own in zip("up", np.split(rows, [space.velocities]), strict=True):
                self._ksp.getPC().setFieldSplitIS((name, PETSc.IS().createGeneral(own, self._comm)))

    def apply(self, vector: Array) -> Array:
        """The matrix times a vector."""
        return multiply(self._matrix, vector)

    def solve(self, load: Array, rtol: float) -> Array:
        """A solution whose true residual meets ``rtol``, or else is at the level of round-off."""
        (step, residual), solution = self._matrix.createVecs(), np.zeros_like(load)
        residual.array[:] = load
        for _ in range(_RESTARTS):
            sizes, targets = self._norms(residual.array_r), self._targets(load, solution, rtol)
            if (sizes <= targets).all():
                return solution
            if sizes[0] <= targets[0]:  # its round-off would hide a leak from the Krylov method
                residual.array[: self._velocities] = sizes[0] = 0.0
            reduction = targets.min() / np.hypot(*sizes)
            self._ksp.setTolerances(rtol=np.clip(0.3 * reduction, self._reach, 0.1), atol=0.0)
            try:
                with self._settings.active():
                    self._ksp.solve(residual, step)
            except PETSc.Error as error:
                raise SolverError(f"PETSc's linear solver failed: {error}") from error
            steps = self._ksp.getIterationNumber()
            log(self._comm, "Stokes, %s: %d iteration(s)", self._ksp.getType(), steps, detail=True)
            if self._ksp.getConvergedReason() < 0:
                break
            solution += step.array_r
            residual.array[:] = load - multiply(self._matrix, solution)
        reason = reason_name(PETSc.KSP.ConvergedReason, self._ksp.getConvergedReason())
        raise SolverError(
            f"The Stokes solver did not converge: it ended with {reason}, at a residual "
            f"{(sizes / targets).max():.1e} times too large. Choose another solver with "
            "petsc_options, or widen the narrowest throat."
        )

    def _targets(self, load: Array, solution: Array, rtol: float) -> Array:
        """The residuals of momentum and of mass that a solution may have.

        Behind a narrow throat the pressure bears nearly all the load, and a leak that is small
        beside the load can exceed the whole flow. So both are also held against the work.
        """
        size = np.hypot(*self._norms(load))
        targets = np.full(2, rtol * size)
        velocity, pressure = self._norms(self._diagonal * solution)
        if work := abs(total(self._comm, load @ solution)):
            scales = work / np.array([np.sqrt(work), max(pressure, np.sqrt(work))])
            targets = np.minimum(targets, max(rtol, _FINEST) * scales)
        # The pressure's round-off reaches the balance of mass only through the velocity.
        noise = _NOISE * (velocity + pressure * np.array([1, 100 * _NOISE]))
        return np.maximum(targets, noise.clip(max=_MOST_NOISE * size))

    def _norms(self, load: Array) -> Array:
        """Those of the velocities' rows and of the pressures'."""
        squares = np.split(load**2 / self._diagonal, [self._velocities])
        return np.sqrt(total(self._comm, np.array([part.sum() for part in squares])))


class NormSystem:
    """The `System` of the norm ⟨∇u · Â ∇u⟩ + ⟨p²⟩."""

    def __init__(self, forms: FlowForms, viscous: Array, *, direct: bool) -> None:
        self._comm, self.direct = forms.space.comm, direct
        self._matrix = forms.matrix(Term(viscous), 1.0)
        dim, size = viscous.shape[-1], forms.space.size
        defaults = default_options(self._comm, dim, size, direct=direct, symmetric=True)
        self._solver = LinearSolver(self._comm, defaults)
        self._solver.set_matrix(self._matrix)

    def apply(self, vector: Array, adjoint: bool = False) -> Array:
        return multiply(self._matrix, vector)

    def energy(self, vector: Array) -> float:
        return float(total(self._comm, vector @ self.apply(vector)))

    def solve(
        self, load: Array, rtol: float, *, adjoint: bool = False, binding: bool = False
    ) -> Array:
        return self._solver.solve(load, rtol, binding=True)


def inf_sup_squared(forms: FlowForms, term: Term, *, direct: bool) -> float:
    """The least non-zero eigenvalue of B A⁻¹ Bᵀ, relative to the pressures' mass matrix.

    It is that of the Lanczos matrix, once conjugate gradients have solved for a rough divergence.
    Pressures that do no work are orthogonal to every divergence, and so stay out of it.
    """
    assert term.viscous is not None
    space, norm = forms.space, NormSystem(forms, term.viscous, direct=direct)
    coupling = forms.matrix(Term(cofactor=term.cofactor))
    rough = np.sin(1e4 * irregular(space.keys)) * (np.arange(space.length) < space.velocities)
    residual = multiply(coupling, rough)
    direction = norm.solve(residual, 1e-10)
    sizes = [total(space.comm, residual @ direction)]
    steps: list[float] = []
    while sizes[-1] > _LANCZOS_REDUCTION**2 * sizes[0] and len(steps) < _LANCZOS_STEPS:
        image = multiply(coupling, norm.solve(multiply(coupling, direction), 1e-10))
        steps.append(sizes[-1] / total(space.comm, direction @ image))
        residual -= steps[-1] * image
        smoothed = norm.solve(residual, 1e-10)
        sizes.append(total(space.comm, residual @ smoothed))
        direction = smoothed + sizes[-1] / sizes[-2] * direction
    if not steps:  # no velocity has a divergence
        return 1.0
    inverse, ratios = 1 / np.array(steps), np.divide(sizes[1:-1], sizes[:-2])
    diagonal = inverse + np.r_[0.0, ratios * inverse[:-1]]
    return float(scipy.linalg.eigvalsh_tridiagonal(diagonal, np.sqrt(ratios) * inverse[:-1])[0])
