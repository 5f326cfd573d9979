"""The stiffness matrix of a cell at one parameter value, and its solves."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np
from petsc4py import PETSc

from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.errors import SolverError
from rb_dolfinx.fullorder.mesh.forms import Forms
from rb_dolfinx.fullorder.mesh.mean_strain import ConstrainedSolver
from rb_dolfinx.fullorder.terms import Field
from rb_dolfinx.runtime.logs import log
from rb_dolfinx.runtime.parallel import total
from rb_dolfinx.runtime.solver import (
    LinearSolver,
    Options,
    default_options,
    is_trusted,
    multiply,
    prefers_direct,
    set_near_nullspace,
    sets_tolerance,
)

# Springs of this relative stiffness hold loose parts; refinement then removes their effect.
_SPRING = 1e-13
_MAX_REFINEMENTS = 30
# The accuracy of each step of `refined`.
_STEP = 0.01
# The accuracy of the responses to uniform tractions, whose error enters a solution squared.
_RESPONSE = 1e-8


class MatrixSystem:
    """The `System` of an assembled matrix K.

    Args:
        matrix: K to begin with, with the whole cell's sparsity. The system takes it over.
        solves: About how many right-hand sides each matrix will serve.
        symmetric: Whether the matrices are symmetric, if not as the coefficient.

    Attributes:
        direct: Whether binding solves use a factorization.
        overridden: Whether the user's options may leave other solves less accurate than asked.
    """

    def __init__(
        self,
        forms: Forms,
        matrix: PETSc.Mat,
        options: Options | None,
        *,
        solves: int = 1,
        symmetric: bool | None = None,
    ) -> None:
        self._forms, self._space, coefficient = forms, forms.space, forms.coefficient
        self._comm, domain, size = forms.space.comm, coefficient.domain.meshed, forms.space.size
        rigid = domain.connectivity.rigid and not (forms.mean and len(domain.cut_normals))
        self._loose = coefficient.kinematics.has_rotations and not rigid
        self._anchors = np.r_[self._space.anchors, forms.mean.pins if forms.mean else []].astype(
            int
        )
        self._symmetric = coefficient.symmetric if symmetric is None else symmetric
        nonzeros = matrix.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"]
        choose = partial(
            prefers_direct, domain.dim, size, solves=solves, row_length=nonzeros / size
        )
        self.direct = direct = choose(options)
        chosen = "pc_type" in {str(key).lstrip("-") for key in options or {}}
        reason = "petsc_options" if chosen else f"{domain.dim}D, about {solves} solve(s) a matrix"
        method = "a factorization" if direct else "an iterative solver"
        log(self._comm, "%d unknowns on the mesh: %s (%s)", size, method, reason)
        self._solver = self._binding_solver = self._new_solver(direct, options)
        trusted = is_trusted(options, symmetric=self._symmetric)
        if not trusted:
            self.direct = direct or choose(None)
            self._binding_solver = self._new_solver(self.direct, None)
        self.overridden = not trusted or sets_tolerance(options)
        self._matrix = matrix
        self._constrained: ConstrainedSolver | None = None
        if not direct and coefficient.kinematics.has_rotations:
            fractions = domain.lattice.fractions(forms.space.points) - 0.5
            modes = coefficient.kinematics.rigid_modes(fractions @ domain.lattice.vectors)
            set_near_nullspace(self._comm, self._matrix, modes)
        self._restrain()

    def blank_matrix(self) -> PETSc.Mat:
        """A zero matrix with the sparsity of K, which saves another system its assembly."""
        return self._matrix.duplicate()

    def assemble(self, field: Field) -> None:
        """Make K the matrix of a field."""
        matrix = self._forms.matrix(field)
        matrix.copy(self._matrix, PETSc.Mat.Structure.SAME)
        matrix.destroy()
        self._restrain()

    @contextmanager
    def rewriting(self) -> Iterator[PETSc.Mat]:
        """The matrix, for a block that overwrites its entries."""
        yield self._matrix
        self._restrain()

    def apply(self, vector: Array, adjoint: bool = False) -> Array:
        return self._forms.constrained(partial(self._multiply, adjoint=adjoint), vector)

    def energy(self, vector: Array) -> float:
        return abs(float(total(self._comm, vector @ self.apply(vector))))

    def solve(
        self, load: Array, rtol: float, *, adjoint: bool = False, binding: bool = False
    ) -> Array:
        if self._space.size == self._space.components:  # one node: K is nothing but round-off
            return np.zeros_like(load)
        solve = partial(self._solve, rtol=rtol, adjoint=adjoint, binding=binding)
        if (mean := self._forms.mean) is None:
            return self._space.centred(solve(load))
        if self._constrained is None:
            respond = partial(self._solve, rtol=_RESPONSE, binding=True)
            springs = self._scale * self._springs[mean.pins]
            self._constrained = ConstrainedSolver(mean, springs, respond, self._symmetric)
        return self._space.centred(self._constrained.solve(solve, load, adjoint))

    def refined(self, solution: Array, load: Array, negligible: Callable[[Array], float]) -> Array:
        """A solution corrected by binding solves, until a step's energy is negligible beside it."""
        previous = np.inf
        for _ in range(_MAX_REFINEMENTS):
            step = self.solve(load - self.apply(solution), _STEP, binding=True)
            if (energy := self.energy(step)) > previous / 4:  # only round-off is left
                break
            solution, previous = solution + step, energy
            if energy <= negligible(solution):
                break
        return solution

    def _multiply(self, vector: Array, adjoint: bool = False) -> Array:
        restrained = multiply(self._matrix, vector, transpose=adjoint)
        return self._scale * (restrained - self._springs * vector)

    def _free_energy(self, vector: Array) -> float:
        return abs(float(total(self._comm, vector @ self._multiply(vector))))

    def _solve(self, load: Array, rtol: float, adjoint: bool, binding: bool) -> Array:
        """With the springs of the anchors, and with no constraint on the mean strain."""
        solver = self._binding_solver if binding else self._solver
        solve = partial(solver.solve, adjoint=adjoint, binding=binding)
        solution = solve(load / self._scale, rtol)
        return self._without_springs(solution, rtol, solve) if self._loose else solution

    def _new_solver(self, direct: bool, options: Options | None) -> LinearSolver:
        dim, space = self._forms.coefficient.domain.dim, self._space
        defaults = default_options(
            self._comm, dim, space.size, direct=direct, symmetric=self._symmetric
        )
        if self._loose:  # the springs give tiny pivots, and CG's residual grows before it falls
            defaults |= {"pc_factor_zeropivot": 0} if direct else {"ksp_divtol": 1e30}
        if not direct and self._comm.size > 1 and space.components == 1:
            # Squaring the graph across ranks costs more set-up than a scalar problem wins back.
            defaults["pc_gamg_aggressive_square_graph"] = False
        return LinearSolver(self._comm, defaults, options, nearly_singular=self._loose)

    def _without_springs(
        self, solution: Array, rtol: float, solve: Callable[[Array, float], Array]
    ) -> Array:
        """Hand the load that the weak springs carry back to the solid, until it is negligible."""
        step, energy = solution, self._free_energy(solution)
        negligible = max(rtol, 1e-9) ** 2 * energy
        for _ in range(_MAX_REFINEMENTS):
            carried = self._springs * step
            carried[self._anchors] = carried[self._space.held] = 0
            step, previous = solve(carried, 1e-3), energy
            energy = self._free_energy(step)
            if energy > 0.9 * previous:  # only mechanisms are left, which the springs alone hold
                break
            solution = solution + step
            if energy <= negligible:
                break
        return solution

    def _restrain(self) -> None:
        """Scale K to order one, and tie to the ground what is held and what would float."""
        diagonal = self._matrix.getDiagonal()
        self._scale = diagonal.max()[1] or 1.0
        if not np.isfinite(diagonal.sum()):
            raise SolverError("The stiffness matrix is not finite. Check the materials' units.")
        self._matrix.scale(1 / self._scale)
        relative, anchors = diagonal.array_r / self._scale, self._anchors
        self._springs = _SPRING * self._loose * relative
        # A node that is its own neighbour on all sides has no stiffness at all.
        self._springs[anchors] = np.where(relative[anchors] > 1e-13, relative[anchors], 1.0)
        self._springs[self._space.held] = 1.0
        diagonal.array[:] = self._springs
        self._matrix.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)
        diagonal.destroy()
        self._matrix.setOption(PETSc.Mat.Option.SPD, self._symmetric)
        self._constrained = None
        self._solver.set_matrix(self._matrix)
        self._binding_solver.set_matrix(self._matrix)
