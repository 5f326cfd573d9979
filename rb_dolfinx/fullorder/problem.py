"""A cell problem and its full finite-element solve."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property

import dolfinx
import numpy as np

from rb_dolfinx.cell.boundary import load_classes
from rb_dolfinx.cell.cell import Cell
from rb_dolfinx.core.arrays import Array, Values
from rb_dolfinx.core.errors import CertificateError, InputError
from rb_dolfinx.fullorder.coefficient import Coefficient
from rb_dolfinx.fullorder.discretization import Discretization
from rb_dolfinx.fullorder.mesh.discretization import MeshDiscretization
from rb_dolfinx.fullorder.terms import AffineSum
from rb_dolfinx.online.energies import Energies
from rb_dolfinx.online.fields import CellFields
from rb_dolfinx.online.result import Result
from rb_dolfinx.runtime.logs import stage
from rb_dolfinx.runtime.parallel import together
from rb_dolfinx.runtime.solver import Options
from rb_dolfinx.runtime.threads import one_thread


class Solution(Result):
    """The result of a full solve, with its correctors.

    The first reading of `correctors` is collective; the rest is not.
    """

    def __init__(
        self,
        discretization: Discretization,
        mu: Values,
        unknowns: Array,
        energy: Array,
        gap: Array | None,
    ) -> None:
        coefficient = discretization.coefficient
        energies = Energies(coefficient.kinematics, energy, gap, coefficient.symmetric, True)
        super().__init__(energies.checked())
        self._discretization, self._mu, self._unknowns = discretization, mu, unknowns

    @cached_property
    def correctors(self) -> list[dolfinx.fem.Function]:
        """The periodic field of each load, with zero mean, on the cell's mesh.

        Under a shape map each node holds the physical corrector at the place that it moves to.
        """
        return self._discretization.functions(self._mu, self._unknowns)


class Problem:
    """A cell problem with parameters: the base of `Conduction` and `Elasticity`.

    Making one and solving it are collective.
    """

    def __init__(self, cell: Cell, coefficient: Coefficient, petsc_options: Options | None) -> None:
        self._cell, self._coefficient, self._options = cell, coefficient, petsc_options
        self._kept: tuple[Options, Discretization] | None = None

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
        """Solve the finite-element problem at one point, with the true coefficient. Collective.

        Args:
            mu: A number for each parameter.
            certificate: "exact" adds a bracket of the continuous problem's tensor, for the
                price of a second solve. It needs 2D conduction without holes.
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
        with together(comm):
            point = coefficient.ranges.check_point(mu)
        discretization = discretization_of(self, petsc_options)
        if certificate and (reason := discretization.exact_obstacle()):
            raise CertificateError(f"The exact certificate does not apply here: {reason}.")
        coefficient.check(point)
        with stage(comm, "The full solve"):
            unknowns, energy = discretization.solve(point)
        gap = None
        if certificate:
            allowance = 100 * discretization.round_off * np.diag(energy.diagonal())
            energy = energy + allowance
            gap = energy - discretization.exact_lower(point, unknowns) + allowance
        return Solution(discretization, point, unknowns, energy, gap)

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
        raise InputError(f"Expected a Conduction or Elasticity problem, not {problem!r}.")
    return problem._coefficient


def discretization_of(problem: Problem, options: Options | None = None) -> Discretization:
    """A problem's discretization. The last one is kept, with its matrices. Collective."""
    coefficient = coefficient_of(problem)
    coefficient.domain.require_unmoved()
    options = problem._options if options is None else options
    if problem._kept is None or problem._kept[0] != (options or {}):
        problem._kept = None  # frees the old matrices first
        discretization: Discretization = MeshDiscretization(
            coefficient,
            load_classes(coefficient.domain.boundary, coefficient.kinematics)[0],
            options,
        )
        problem._kept = dict(options or {}), discretization
    return problem._kept[1]


def fields_of(solution: Solution) -> CellFields:
    """A solution's correctors as the basis of a model. Collective."""
    return solution._discretization.fields(solution._unknowns).get()
