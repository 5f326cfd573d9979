"""Heat or electric conduction: -div(A ∇u) = 0."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from rb_dolfinx.cell.cell import Cell
from rb_dolfinx.online.kinematics import Kinematics
from rb_dolfinx.physics import algebra
from rb_dolfinx.physics.base import Parameters, Physics
from rb_dolfinx.physics.material import Material, Scope, parse_array
from rb_dolfinx.physics.stretch import ShapeMap
from rb_dolfinx.runtime.solver import Options


class Conduction(Physics):
    """The cell problem of a conductivity. Collective.

    Args:
        cell: The cell.
        materials: For each phase, by number or name: a number, a formula, or a d × d nested
            list of those, which need not be symmetric. Formulas may use the parameters and the
            cell coordinates y0, y1, y2.
        parameters: The range ``(low, high)`` of each parameter.
        shape: How the cell's shape depends on the parameters: `Breakpoints`, `Displacements`, a
            `Stretch`, or a list of one of the first two and a `Stretch`.
        degree: The degree of the finite elements, 1 or 2.
        petsc_options: PETSc options for the solves, in place of the automatic choice.

    Raises:
        InputError: A phase has no material, a material is not positive somewhere in the range,
            or the shape folds over.

    Example:
        >>> cell = rb.Cell.from_voxels([[0, 1], [0, 1]])  # two layers, normal to y1
        >>> problem = rb.Conduction(cell, {0: 1.0, 1: "k"}, parameters={"k": (1, 10)})
        >>> problem.solve({"k": 3}).tensor.diagonal().round(6)  # the arithmetic and harmonic means
        array([2. , 1.5])
    """

    def __init__(
        self,
        cell: Cell,
        materials: Mapping[Any, Any],
        *,
        parameters: Parameters | None = None,
        shape: ShapeMap | None = None,
        degree: int = 1,
        petsc_options: Options | None = None,
    ) -> None:
        def read(source: Any, scope: Scope) -> Material:
            matrix = parse_array(source, scope, [(), (cell.dim, cell.dim)])
            return Material.of(matrix if matrix.ndim else matrix * algebra.lift(np.eye(cell.dim)))

        super().__init__(cell, materials, read, parameters, shape, degree, petsc_options)

    @staticmethod
    def _kinematics(cell: Cell) -> Kinematics:
        return Kinematics("conduction", cell.dim, np.eye(cell.dim))
