"""A cell problem and its full finite-element solve."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from numbers import Real
from typing import Any, TypeVar, cast

import dolfinx
import numpy as np

from rb_dolfinx.cell.cell import Cell
from rb_dolfinx.core.arrays import Array, Values
from rb_dolfinx.core.errors import CertificateError, InputError
from rb_dolfinx.core.parameters import Batch
from rb_dolfinx.fullorder.choice import Job, choose_discretization, discretize
from rb_dolfinx.fullorder.coefficient import Coefficient
from rb_dolfinx.fullorder.discretization import Discretization
from rb_dolfinx.fullorder.mesh.discretization import MeshDiscretization
from rb_dolfinx.fullorder.mesh.inner_part import inner_fields, inner_tensor, mix_correctors
from rb_dolfinx.fullorder.mesh_error import Rebuild, error_by_refining, error_by_remeshing
from rb_dolfinx.fullorder.terms import AffineSum
from rb_dolfinx.online.energies import Energies
from rb_dolfinx.online.fields import CellFields, LazyFields
from rb_dolfinx.online.result import Result
from rb_dolfinx.runtime.logs import stage
from rb_dolfinx.runtime.parallel import together
from rb_dolfinx.runtime.solver import Options
from rb_dolfinx.runtime.threads import one_thread

AnyProblem = TypeVar("AnyProblem", bound="Problem")


class Solution(Result):
    """The result of a full solve, with its correctors.

    The first reading of `correctors` is collective; the rest is not.
    """

    def __init__(
        self,
        energies: Energies,
        mu: Values,
        parts: Sequence[tuple[Discretization, Array]],
        mixing: Array | None = None,
    ) -> None:
        stretching = self._stretching = parts[0][0].coefficient.stretching
        energies = energies.checked()
        super().__init__(stretching.energies(energies, mu) if stretching else energies)
        self._mu, self._parts, self._mixing = mu, parts, mixing

    @cached_property
    def correctors(self) -> list[dolfinx.fem.Function]:
        """The periodic field of each load, with zero mean, on the cell's mesh.

        Under a shape map each node holds the physical corrector at the place that it moves to.
        With oversampling, each load is the mean gradient over the inner window, where the field
        has zero mean.
        """
        functions: dict[int, dolfinx.fem.Function] = {}
        for part, unknowns in self._parts:
            functions |= dict(
                zip(part.load_class.loads, part.functions(self._mu, unknowns), strict=True)
            )
        for load, function in functions.items():
            function.name = f"w{load}"
        ordered = [functions[load] for load in sorted(functions)]
        if self._mixing is not None:
            mix_correctors(self._parts[0][0].coefficient, ordered, self._mixing)
        return self._stretching.correctors(ordered, self._mu) if self._stretching else ordered


class Problem:
    """A cell problem with parameters: the base of `Conduction`, `Elasticity` and `Stokes`.

    Making one and solving it are collective.
    """

    def __init__(
        self,
        cell: Cell,
        coefficient: Coefficient,
        petsc_options: Options | None,
        rebuild: Rebuild | None = None,
    ) -> None:
        self._cell, self._coefficient, self._options = cell, coefficient, petsc_options
        self._rebuild = rebuild
        self._remesh: Callable[[], Problem] | None = None
        self._kept: tuple[tuple[str, Options], list[Discretization]] | None = None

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
        tol: float | None = None,
        certificate: str | None = None,
        petsc_options: Options | None = None,
    ) -> Solution:
        """Solve the finite-element problem at one point, with the true coefficient. Collective.

        Args:
            mu: A number for each parameter.
            tol: The relative accuracy asked of the tensor; by default, round-off. A looser one
                makes an iterative solve faster, and errs on the high side, except in Stokes flow.
                For that through an image, the default is 1e-6.
            certificate: "exact" adds a bracket of the continuous problem's tensor, for the
                price of a few more solves. It needs materials by phase, and an image or
                conduction on straight elements.
            petsc_options: PETSc options in place of the problem's, such as ``{"pc_type": "lu"}``.

        Returns:
            A `Result` that also holds the ``correctors``.

        Raises:
            InputError: A parameter is unknown, missing, NaN or out of range.
            CertificateError: The certificate does not apply.
            SolverError: The solver did not converge.

        Example:
            >>> solution = rb.library.laminate().solve({"fraction": 0.5, "sigma": 3.0})
            >>> solution.tensor.diagonal().round(6)  # the arithmetic and harmonic means
            array([2. , 1.5])
        """
        coefficient, comm = self._coefficient, self._coefficient.domain.comm
        if certificate not in (None, "exact"):
            raise InputError(f"A full solve takes certificate='exact' only, not {certificate!r}.")
        if tol is not None and not (isinstance(tol, Real) and 0 < tol < 1):
            raise InputError(f"tol must be a number between 0 and 1, not {tol!r}.")
        with together(comm):
            point = coefficient.ranges.check_point(mu)
        parts = discretizations_of(self, petsc_options, Job(certificate))
        if certificate and (reason := parts[0].exact_obstacle()):
            raise CertificateError(f"The exact certificate does not apply here: {reason}.")
        coefficient.check(point)

        upper, gap = np.zeros((2, *(coefficient.kinematics.loads,) * 2))
        solved = []
        for part in parts:
            block = np.ix_(part.load_class.loads, part.load_class.loads)
            with stage(comm, f"Solving for the loads {part.load_class.loads}"):
                unknowns, upper[block] = part.solve(point, tol)
            solved.append((part, unknowns))
            if certificate:
                allowance = 100 * part.round_off * np.diag(upper[block].diagonal())
                upper[block] += allowance
                gap[block] = upper[block] - part.exact_lower(point, unknowns) + allowance
        mixing = None
        if coefficient.inner_phases:
            meshed = [(cast(MeshDiscretization, part).forms, w) for part, w in solved]
            upper, mixing = inner_tensor(meshed, point)
        energies = Energies(
            coefficient.kinematics,
            upper,
            gap if certificate else None,
            coefficient.symmetric and not coefficient.inner_phases,
            certified=True,
            exact=certificate == "exact",
            mean=coefficient.averages.mean_at(Batch(point, ())),
        )
        return Solution(energies, point, solved, mixing)

    @one_thread()
    def mesh_error(self, mu: Mapping[str, float] | None = None) -> Array:
        """An estimate of ``solve(mu).tensor`` minus the exact tensor.

        It solves on the cell refined once and twice, which has 16 times the elements in 2D and 64
        times in 3D, and extrapolates at the rate that it finds. If only the first fits in memory,
        it assumes the rate, with a `Notice`. The geometry is that of the mesh. Only the curved
        cells of `library` know their true one, and solve once more with twice the ``n``.
        Collective.

        Args:
            mu: A number for each parameter.

        Returns:
            A matrix of the tensor's shape and units. It is an estimate, and no bound.

        Raises:
            InputError: A parameter is invalid, or the problem was made by ``from_terms``.
            SolverError: The cell refined once does not fit in memory, or a solver did not converge.
        """
        if self._remesh is not None:
            return error_by_remeshing(self.solve(mu).tensor, self._remesh().solve(mu).tensor)
        if self._rebuild is None:
            raise InputError(
                "mesh_error needs materials by phase: it cannot carry a problem such as those of "
                "from_terms to a finer mesh. Make it on cell.refined(), and compare the tensors."
            )
        coarse = self.solve(mu).tensor
        point = self._coefficient.ranges.check_point(mu)

        def solve(coefficient: Coefficient, **options: Any) -> Result:
            return Problem(self._cell, coefficient, self._options).solve(mu, **options)

        return error_by_refining(self._coefficient, point, coarse, self._rebuild, solve)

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


def coefficient_of(problem: Problem) -> Coefficient:
    """The inside of a problem, for the other layers."""
    if not isinstance(problem, Problem):
        raise InputError(f"Expected a Conduction, Elasticity or Stokes problem, not {problem!r}.")
    return problem._coefficient


def with_changed_coefficient(
    problem: AnyProblem, change: Callable[[Coefficient], Coefficient]
) -> AnyProblem:
    """A copy of a problem, whose coefficient is changed on its own mesh and on finer ones."""
    changed, rebuild, remesh = copy.copy(problem), problem._rebuild, problem._remesh
    changed._coefficient, changed._kept = change(problem._coefficient), None
    if rebuild:
        changed._rebuild = lambda domain, shape: change(rebuild(domain, shape))
    if remesh:
        changed._remesh = lambda: with_changed_coefficient(remesh(), change)
    return changed


def set_remeshing(problem: Problem, remesh: Callable[[], Problem]) -> None:
    """Tell a problem how to mesh its true, smooth geometry twice as finely."""
    problem._remesh = remesh


def discretizations_of(problem: Problem, options: Options | None, job: Job) -> list[Discretization]:
    """A discretization for each class of loads. The last are kept, with their matrices."""
    coefficient = coefficient_of(problem)
    coefficient.domain.require_unmoved()
    options = problem._options if options is None else options
    name = choose_discretization(coefficient, options, job)
    if problem._kept is None or problem._kept[0] != (name, options or {}):
        problem._kept = None  # frees the old matrices first
        discretizations = discretize(coefficient, options, name)
        problem._kept = (name, dict(options or {})), discretizations
    return problem._kept[1]


def fields_of(solution: Solution) -> CellFields:
    """A solution's correctors as the basis of a model. Collective."""
    parts = solution._parts
    owners = {load: k for k, (part, _) in enumerate(parts) for load in part.load_class.loads}
    fields = [part.fields(unknowns) for part, unknowns in parts]
    joined = LazyFields.interleaved(fields, [owners[load] for load in sorted(owners)]).get()
    if solution._mixing is not None:
        joined = inner_fields(parts[0][0].coefficient, joined)
        joined = replace(joined, basis=np.tensordot(solution._mixing, joined.basis, (0, 0)))
    return solution._stretching.fields(joined, solution._mu) if solution._stretching else joined
