"""Linear elasticity with thermal expansion: -div(C (ε(u) - α ΔT)) = 0.

Strains are in Voigt order xx, yy, zz, yz, xz, xy (2D: xx, yy, xy), with engineering shear.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from rb_dolfinx.cell.cell import Cell, domain_of
from rb_dolfinx.core.errors import InputError
from rb_dolfinx.online.kinematics import Kinematics
from rb_dolfinx.physics.base import Parameters, Physics
from rb_dolfinx.physics.solids import read_solid
from rb_dolfinx.physics.stretch import ShapeMap
from rb_dolfinx.physics.voigt import voigt_kinematics
from rb_dolfinx.runtime.parallel import notify
from rb_dolfinx.runtime.solver import Options


class Elasticity(Physics):
    """The cell problem of a stiffness. Collective.

    Args:
        cell: The cell.
        materials: For each phase, by number or name: `Isotropic`, `TransverselyIsotropic`,
            `Orthotropic`, `Anisotropic` or a Voigt matrix. If any has an ``alpha``, results hold
            the thermal stress and expansion, and the phases without one do not expand.
        parameters: The range ``(low, high)`` of each parameter.
        shape: How the cell's shape depends on the parameters: `Breakpoints`, `Displacements`, a
            `Stretch`, or a list of one of the first two and a `Stretch`.
        degree: The degree of the finite elements, 1 or 2.
        plane: For a 2D cell: "strain", "stress", or "generalized", which takes it as the section
            of a 3D cell that is uniform along y2. The tensor is then 6 × 6.
        petsc_options: PETSc options for the solves, in place of the automatic choice.

    Raises:
        InputError: A phase has no material, a material is not positive somewhere in the range,
            or the shape folds over.

    Example:
        >>> cell = rb.Cell.from_voxels([[0, 1], [0, 1]])  # two layers, normal to y1
        >>> materials = {0: rb.Isotropic(E=1, nu=0), 1: rb.Isotropic(E=3, nu=0)}
        >>> rb.Elasticity(cell, materials).solve().tensor.diagonal().round(6)
        array([2.  , 1.5 , 0.75])
    """

    def __init__(
        self,
        cell: Cell,
        materials: Mapping[Any, Any],
        *,
        parameters: Parameters | None = None,
        shape: ShapeMap | None = None,
        degree: int = 1,
        plane: str = "strain",
        petsc_options: Options | None = None,
    ) -> None:
        dim = domain_of(cell).dim
        if plane not in (("strain", "stress", "generalized") if dim == 2 else ("strain",)):
            raise InputError(
                "plane must be 'strain', or 'generalized' or 'stress' for a 2D cell, "
                f"not {plane!r}."
            )
        self._section = plane == "generalized"
        read = partial(read_solid, dim=dim + self._section, plane=plane)
        super().__init__(cell, materials, read, parameters, shape, degree, petsc_options)

    def _kinematics(self, cell: Cell) -> Kinematics:
        domain = domain_of(cell)
        if hinges := domain.hinges:
            notify(
                domain.comm,
                f"The cell has {hinges} part(s) hinged to the rest at edges or corners only. "
                "Such a contact acts as a pin joint, and the tensor accounts for it.",
            )
        return replace(voigt_kinematics(cell.dim + self._section), section=self._section)
