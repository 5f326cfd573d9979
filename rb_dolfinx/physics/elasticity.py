"""Linear elasticity with thermal expansion: -div(C (ε(u) - α ΔT)) = 0.

Strains are in Voigt order xx, yy, zz, yz, xz, xy (2D: xx, yy, xy), with engineering shear.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from rb_dolfinx.cell.cell import Cell, domain_of
from rb_dolfinx.cell.shape import Shape
from rb_dolfinx.core.errors import InputError
from rb_dolfinx.formulas.formula import ZERO, Formula
from rb_dolfinx.formulas.parser import parse
from rb_dolfinx.fullorder.coefficient import VOID_ADVICE
from rb_dolfinx.online.kinematics import Kinematics
from rb_dolfinx.physics import algebra
from rb_dolfinx.physics.base import Parameters, Physics
from rb_dolfinx.physics.inverse import condense
from rb_dolfinx.physics.material import Material, Scope, parse_array
from rb_dolfinx.runtime.parallel import notify
from rb_dolfinx.runtime.solver import Options

Constant = float | str | None

_VOIGT = {2: [(0, 0), (1, 1), (0, 1)], 3: [(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)]}
_IN_PLANE = [0, 1, 5]


@dataclass(frozen=True, kw_only=True)
class Isotropic:
    """An isotropic solid, by one pair of its 3D constants. Each may be a number or a formula.

    Not collective.

    Attributes:
        E: Young's modulus, with ``nu``.
        nu: Poisson's ratio.
        lam: Lamé's first constant, with ``mu``.
        mu: Lamé's second constant.
        K: The bulk modulus, with ``G``.
        G: The shear modulus.
        alpha: The linear coefficient of thermal expansion.

    Raises:
        InputError: The constants are not exactly one of the three pairs.
    """

    E: Constant = None
    nu: Constant = None
    lam: Constant = None
    mu: Constant = None
    K: Constant = None
    G: Constant = None
    alpha: Constant = None

    def __post_init__(self) -> None:
        given = [n for n in ("E", "nu", "lam", "mu", "K", "G") if getattr(self, n) is not None]
        if given not in (["E", "nu"], ["lam", "mu"], ["K", "G"]):
            raise InputError(f"Isotropic takes E and nu, lam and mu, or K and G, not {given}.")

    def _material(self, scope: Scope, dim: int, plane: str) -> Material:
        if self.E is not None:
            young, nu = parse(self.E, scope), parse(self.nu, scope)
            if nu.op == "number" and not -1 < nu.value <= 0.5:
                raise InputError(f"nu must lie between -1 and 0.5, not at {nu.value:g}.")
            shear = young / (2 * (1 + nu))
        else:
            shear = parse(self.G if self.mu is None else self.mu, scope)
            bulk = (
                parse(self.K, scope) if self.lam is None else parse(self.lam, scope) + 2 * shear / 3
            )
            if any(modulus.op == "number" and modulus.value <= 0 for modulus in (bulk, shear)):
                advice = f" {VOID_ADVICE}" * (ZERO in (bulk, shear))
                raise InputError(f"Its bulk or shear modulus is not positive.{advice}")
            young = 9 * bulk * shear / (3 * bulk + shear)
            nu = (3 * bulk - 2 * shear) / (2 * (3 * bulk + shear))
        thin = dim == 2 and plane == "stress"
        # Only a thin sheet can be incompressible and keep a finite stiffness.
        conditions = [0.5 + 1e-15 * thin - nu, 1 + nu]
        if thin:
            modulus = young / (2 * (1 - nu))
        elif self.E is None:
            modulus, conditions = bulk if dim == 3 else bulk + shear / 3, [bulk]
        elif nu.op == "number" and nu.value == 0.5:
            raise InputError("nu = 0.5 is incompressible, which displacements cannot describe.")
        else:
            modulus = young / ((3 if dim == 3 else 2 * (1 + nu)) * (1 - 2 * nu))

        trace = np.array([float(i == j) for i, j in _VOIGT[dim]])
        volumetric = np.outer(trace, trace)
        # Dividing last keeps its rows' sums exactly zero, so that its rank shows.
        deviatoric = (dim * np.diag(1 + trace) - 2 * volumetric) / dim
        material = Material(
            algebra.merge([(modulus, volumetric), (shear, deviatoric)]),
            len(trace),
            None,
            conditions,
        )
        if self.alpha is None:
            return material
        # Held out of plane, a solid expands more within it.
        alpha = parse(self.alpha, scope) * (1 + nu if dim == 2 and not thin else 1)
        return replace(material, expansion=[alpha * float(entry) for entry in trace])


@dataclass(frozen=True)
class Anisotropic:
    """A solid by its Voigt matrix. Without ``alpha``, the matrix alone serves as well.

    Not collective.

    Attributes:
        stiffness: A symmetric 6 × 6 nested list of numbers or formulas. In 2D it is reduced to
            plane strain or stress; a 3 × 3 one is taken as it is.
        alpha: The thermal expansion: one value, or a Voigt vector with engineering shear.
    """

    stiffness: Any
    _: KW_ONLY
    alpha: Any = None

    def _material(self, scope: Scope, dim: int, plane: str) -> Material:
        matrix = parse_array(self.stiffness, scope, [(6, 6), (3, 3)][: 4 - dim])
        material = Material.of(matrix, meant_symmetric=True)
        if not material.symmetric:
            raise InputError("A Voigt matrix must be symmetric, with mirrored formulas alike.")
        expansion = None
        if self.alpha is not None:
            expansion = parse_array(self.alpha, scope, [(), (len(matrix),)])
            if not expansion.ndim:
                normal = [i == j for i, j in _VOIGT[2 + (len(matrix) == 6)]]
                expansion = np.where(normal, expansion, np.array(ZERO))
        if dim == 2 and len(matrix) == 6:
            return _in_plane(material, expansion, plane)
        return replace(material, expansion=None if expansion is None else list(expansion))


class Elasticity(Physics):
    """The cell problem of a stiffness. Collective.

    Args:
        cell: The cell.
        materials: For each phase, by number or name: `Isotropic`, `Anisotropic` or a Voigt
            matrix. If any has an ``alpha``, results hold the thermal stress and expansion, and
            the phases without one do not expand.
        parameters: The range ``(low, high)`` of each parameter.
        shape: How the cell's shape depends on the parameters.
        degree: The degree of the finite elements, 1 or 2.
        plane: "strain" or "stress", for a 2D cell.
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
        shape: Shape | None = None,
        degree: int = 1,
        plane: str = "strain",
        petsc_options: Options | None = None,
    ) -> None:
        if plane not in ("strain", "stress") or (plane == "stress" and domain_of(cell).dim == 3):
            raise InputError(f"plane must be 'strain', or 'stress' for a 2D cell, not {plane!r}.")

        def read(source: Any, scope: Scope) -> Material:
            if isinstance(source, str | float | int):
                raise InputError(f"Expected Isotropic(...) or a Voigt matrix, not {source!r}.")
            solid = source if isinstance(source, Isotropic | Anisotropic) else Anisotropic(source)
            return solid._material(scope, cell.dim, plane)

        super().__init__(cell, materials, read, parameters, shape, degree, petsc_options)

    @staticmethod
    def _kinematics(cell: Cell) -> Kinematics:
        domain = domain_of(cell)
        if hinges := domain.hinges:
            notify(
                domain.comm,
                f"The cell has {hinges} part(s) hinged to the rest at edges or corners only. "
                "Such a contact acts as a pin joint, and the tensor accounts for it.",
            )
        strain = np.zeros((len(_VOIGT[cell.dim]), cell.dim, cell.dim))
        for row, (i, j) in zip(strain, _VOIGT[cell.dim], strict=True):
            row[i, j] = row[j, i] = 1
        return Kinematics("elasticity", cell.dim, strain.reshape(len(strain), -1))


def _in_plane(solid: Material, expansion: np.ndarray | None, plane: str) -> Material:
    """The plane form of a 3D solid."""
    if plane == "stress":
        terms = condense(solid.terms, 6, _IN_PLANE)
    else:
        block = np.ix_(_IN_PLANE, _IN_PLANE)
        terms = {formula: a[block] for formula, a in solid.terms.items() if a[block].any()}
    sheet = Material(terms, 3, None, solid.positive)
    if expansion is None:
        return sheet
    if plane == "stress":
        return replace(sheet, expansion=list(expansion[_IN_PLANE]))
    stress = algebra.times(algebra.join(solid.terms, (6, 6))[_IN_PLANE], expansion[:, None])
    strain: list[Formula] = list(algebra.times(algebra.join(sheet.compliance, (3, 3)), stress).flat)
    return replace(sheet, expansion=strain)
