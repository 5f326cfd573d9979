"""The elastic materials that users write, and their rotation."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.errors import InputError
from rb_dolfinx.formulas.formula import ZERO
from rb_dolfinx.formulas.parser import parse
from rb_dolfinx.fullorder.coefficient import VOID_ADVICE
from rb_dolfinx.online.rotation import rotation_matrices
from rb_dolfinx.physics import algebra
from rb_dolfinx.physics.material import Material, Scope, parse_array
from rb_dolfinx.physics.voigt import VOIGT, in_plane, turned

Constant = float | str | None

# The entries of a rotation below this are the round-off of a right angle.
_RIGHT_ANGLE = 1e-15


class Solid(ABC):
    """An elastic material, before it knows its cell and the parameters."""

    def rotated(self, R: Any) -> Solid:
        """This material turned by ``R``, with its expansion. Not collective.

        Args:
            R: An angle in radians about y2, which may be a formula, or a matrix whose columns are
                the material's axes in the cell's frame.

        Returns:
            A material for `Elasticity`, which may be turned again.

        Raises:
            InputError: ``R`` is not one proper rotation.
        """
        if isinstance(R, str):
            return _Rotated(self, R)
        matrix = rotation_matrices(R, 3)
        if matrix.ndim > 2:
            raise InputError(f"A material takes one rotation, not an array of {matrix.shape[:-2]}.")
        return _Rotated(self, np.where(np.abs(matrix) > _RIGHT_ANGLE, matrix, 0.0))

    @abstractmethod
    def _material(self, scope: Scope, dim: int, plane: str) -> Material:
        """The law in a cell of this dimension."""


@dataclass(frozen=True, kw_only=True)
class Isotropic(Solid):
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

        trace = np.array([float(i == j) for i, j in VOIGT[dim]])
        volumetric = np.outer(trace, trace)
        # Dividing last keeps its rows' sums exactly zero, so that its rank shows.
        deviatoric = (dim * np.diag(1 + trace) - 2 * volumetric) / dim
        material = Material(
            algebra.merge([(modulus, volumetric), (shear, deviatoric)]),
            len(trace),
            None,
            conditions,
        )
        alpha = ZERO if self.alpha is None else parse(self.alpha, scope)
        if thin:
            material = replace(material, across={})
        elif dim == 2:  # σzz = λ (εxx + εyy) - 3 K α ΔT
            area, heat = np.zeros((2, 3, 4))
            area[0, :2] = heat[0, 3] = 1
            across = [(modulus, area), (shear, -area)]
            across += [(modulus * alpha, -3 * heat), (shear * alpha, heat)]
            material = replace(material, across=algebra.merge(across))
            alpha *= 1 + nu  # held out of plane, a solid expands more within it
        if self.alpha is None:
            return material
        return replace(material, expansion=[alpha * float(entry) for entry in trace])


@dataclass(frozen=True)
class Anisotropic(Solid):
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
        if self.alpha is not None:
            expansion = parse_array(self.alpha, scope, [(), (len(matrix),)])
            if not expansion.ndim:
                normal = [i == j for i, j in VOIGT[2 + (len(matrix) == 6)]]
                expansion = np.where(normal, expansion, np.array(ZERO))
            material = replace(material, expansion=list(expansion))
        if len(matrix) == 3:
            return replace(material, across={} if plane == "stress" else None)
        return in_plane(material, plane) if dim == 2 else material


@dataclass(frozen=True, eq=False)
class _Rotated(Solid):
    """A solid turned by a 3 × 3 matrix, or about y2 by a formula."""

    solid: Solid
    turn: Array | str

    def _material(self, scope: Scope, dim: int, plane: str) -> Material:
        turn = parse(self.turn, scope) if isinstance(self.turn, str) else self.turn
        if isinstance(self.solid, Isotropic):
            return self.solid._material(scope, dim, plane)
        if dim == 2 and isinstance(turn, np.ndarray) and (turn[2, :2].any() or turn[2, 2] < 0):
            return in_plane(turned(self.solid._material(scope, 3, plane), turn), plane)
        # A turn about y2 commutes with the reduction to the plane, which leaves less to turn.
        return turned(self.solid._material(scope, dim, plane), turn)


def read_solid(source: Any, scope: Scope, *, dim: int, plane: str) -> Material:
    """The law of a solid or of a bare Voigt matrix."""
    if isinstance(source, str | float | int):
        raise InputError(f"Expected Isotropic(...) or a Voigt matrix, not {source!r}.")
    solid = source if isinstance(source, Solid) else Anisotropic(source)
    return solid._material(scope, dim, plane)
