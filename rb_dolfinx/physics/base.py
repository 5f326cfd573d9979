"""What every physics shares: its two constructors."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

from rb_dolfinx.cell.cell import Cell, domain_of
from rb_dolfinx.cell.domain import Domain
from rb_dolfinx.core.errors import InputError
from rb_dolfinx.core.parameters import Ranges
from rb_dolfinx.fullorder.coefficient import Coefficient
from rb_dolfinx.fullorder.mesh.footprint import require_room_to_solve
from rb_dolfinx.fullorder.problem import Problem
from rb_dolfinx.online.kinematics import Kinematics
from rb_dolfinx.physics.material import Material, Scope, by_phase
from rb_dolfinx.physics.phasewise import phasewise_coefficient
from rb_dolfinx.physics.stretch import ShapeMap
from rb_dolfinx.physics.written_out import written_coefficient
from rb_dolfinx.runtime.parallel import notify
from rb_dolfinx.runtime.solver import Options

Parameters = Mapping[str, tuple[float, float]]


class _WrittenOut(NamedTuple):
    """What `from_terms` passes in place of the materials."""

    terms: Any
    degree: int
    petsc_options: Options | None


class Physics(Problem):
    """A physics gives its kinematics, and a way to read one material."""

    def __init__(
        self,
        cell: Cell,
        materials: Mapping[Any, Any],
        read: Callable[[Any, Scope], Material],
        parameters: Parameters | None,
        shape: ShapeMap | None,
        degree: int,
        petsc_options: Options | None,
    ) -> None:
        domain, ranges = domain_of(cell), Ranges(parameters)
        rebuild = None
        if isinstance(materials, _WrittenOut):
            degree, petsc_options = materials.degree, materials.petsc_options
            kinematics = self._checked_kinematics(cell, degree, petsc_options)
            coefficient = written_coefficient(
                domain.meshed, kinematics, ranges, materials.terms, degree
            )
        else:
            laws = by_phase(domain, ranges, materials, read)
            thermal = any(law.expansion is not None for law in laws.values())
            kinematics = self._checked_kinematics(cell, degree, petsc_options)
            kinematics = replace(kinematics, thermal=thermal)
            coefficient = phasewise_coefficient(domain, kinematics, ranges, laws, shape, degree)

            def rebuild(finer: Domain, moved: Any) -> Coefficient:
                own: Any = shape
                if moved is not None:  # in place of the first map; a stretch stays as it is
                    own = [moved, *own[1:]] if isinstance(own, list | tuple) else moved
                return phasewise_coefficient(finer, kinematics, ranges, laws, own, degree)

        super().__init__(cell, coefficient, petsc_options, rebuild)
        notice_unused(coefficient)

    @classmethod
    def from_terms(
        cls,
        cell: Cell,
        terms: Sequence[tuple[str | float, Any]],
        *,
        parameters: Parameters | None = None,
        degree: int = 1,
        petsc_options: Options | None = None,
    ) -> Self:
        """The problem whose coefficient is Σ formula × expression. Collective.

        Args:
            cell: The cell.
            terms: Pairs of a formula in the parameters and a UFL expression on the cell's mesh.
                A conductivity is a scalar or a matrix; a stiffness is a Voigt matrix or a tensor
                of rank 4. Terms may be indefinite and change sign, if their sum is positive.
            parameters: The range ``(low, high)`` of each parameter.
            degree: The degree of the finite elements, 1 or 2.
            petsc_options: PETSc options for the solves, in place of the automatic choice.

        Returns:
            The problem.

        Raises:
            InputError: A term is invalid, or the sum is not positive somewhere in the range.
        """
        # The physics itself makes the problem, since a user's subclass may take other arguments.
        physics: Callable[..., Self] = next(c for c in cls.__mro__ if Physics in c.__bases__)
        problem = physics(cell, _WrittenOut(terms, degree, petsc_options), parameters=parameters)
        problem.__class__ = cls
        return problem

    def _kinematics(self, cell: Cell) -> Kinematics:
        raise NotImplementedError

    def _checked_kinematics(self, cell: Cell, degree: int, options: Options | None) -> Kinematics:
        domain = domain_of(cell)
        if isinstance(degree, bool | float) or degree not in (1, 2):
            raise InputError(f"degree must be 1 or 2, not {degree!r}.")
        if degree < domain.geometry_degree:
            notify(
                domain.comm,
                "Elements of degree 1 on curved cells miss the linear fields, so the tensor is too "
                "high by a discretization error, even for a loose part. Use degree=2.",
            )
        kinematics = self._kinematics(cell)
        if domain.voxels is None or degree > 1:  # an image may need no matrix
            require_room_to_solve(domain, kinematics, degree, options)
        return kinematics


def notice_unused(coefficient: Coefficient) -> None:
    """Tell of parameters that nothing depends on."""
    formulas = [*coefficient.law.weights, *(motion.amplitude for motion in coefficient.motions)]
    formulas += coefficient.stretching.matrix.flat if coefficient.stretching else ()
    if unused := [n for n in coefficient.ranges if not any(n in f.names for f in formulas)]:
        notify(coefficient.domain.comm, f"No material or shape uses the parameters {unused}.")
