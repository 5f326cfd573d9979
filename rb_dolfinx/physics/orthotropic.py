"""Solids with three planes of symmetry, by the constants of a data sheet.

Each gives its stiffness and its compliance in closed form, as short affine sums.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rb_dolfinx.core.errors import InputError
from rb_dolfinx.formulas.formula import ONE, ZERO, Formula
from rb_dolfinx.formulas.weights import Guard
from rb_dolfinx.physics import algebra
from rb_dolfinx.physics.algebra import Matrix, Terms, add
from rb_dolfinx.physics.material import Material, Scope, parse_array
from rb_dolfinx.physics.solids import Solid
from rb_dolfinx.physics.voigt import in_plane

# A combination of strains or stresses: a factor for each of some Voigt rows.
_Row = Mapping[int, Formula]


@dataclass(frozen=True, kw_only=True)
class Orthotropic(Solid):
    """A solid by the nine constants of `Result.engineering_constants`. Not collective.

    Each may be a number or a formula. They are the 3D constants, also in 2D. `Elasticity` refuses
    those that give no positive stiffness, by name.

    Attributes:
        Ex, Ey, Ez: Young's moduli.
        Gyz, Gxz, Gxy: The shear moduli.
        nuyz, nuxz, nuxy: Poisson's ratios: ``nuxy`` is the contraction along y under a pull
            along x.
        alpha: The thermal expansion: one value, or one for each of x, y and z.
    """

    Ex: float | str
    Ey: float | str
    Ez: float | str
    Gyz: float | str
    Gxz: float | str
    Gxy: float | str
    nuyz: float | str
    nuxz: float | str
    nuxy: float | str
    alpha: Any = None

    def _material(self, scope: Scope, dim: int, plane: str) -> Material:
        limits = _Limits(self, scope)
        ex, ey, ez, *shear = limits.moduli("Ex", "Ey", "Ez", "Gyz", "Gxz", "Gxy")
        yz, xz, xy = map(limits.constant, ("nuyz", "nuxz", "nuxy"))
        squares = {"yz": yz * yz * ez / ey, "xz": xz * xz * ez / ex, "xy": xy * xy * ey / ex}
        minors = {
            ij: limits.positive([ONE, -square], f"nu{ij}**2 must be below E{ij[0]} / E{ij[1]}")
            for ij, square in squares.items()
        }
        determinant = limits.positive(
            [ONE, *(-square for square in squares.values()), -2 * xy * yz * xz * ez / ex],
            "nuyz, nuxz and nuxy are too large together: "
            "1 - nuxy nuyx - nuyz nuzy - nuxz nuzx - 2 nuxy nuyz nuzx must be positive",
        )
        # Across x, only the strain beyond the free contraction costs energy.
        y, z = {0: xy, 1: ONE}, {0: xz, 2: ONE}
        stiffness = [
            (ex, {0: ONE}, {0: ONE}),
            (ey * minors["xz"] / determinant, y, y),
            (ez * minors["xy"] / determinant, z, z),
            (2 * ez * add([yz, xy * xz * ey / ex]) / determinant, y, z),
            *((modulus, {row: ONE}, {row: ONE}) for row, modulus in enumerate(shear, 3)),
        ]
        compliance = _compliance([ex, ey, ez, *shear], {(1, 2): yz, (0, 2): xz, (0, 1): xy})
        alpha = None if self.alpha is None else limits.array("alpha", [(), (3,)])
        return _solid(_quadratic(stiffness), compliance, alpha, limits.guards, dim, plane)


@dataclass(frozen=True, kw_only=True)
class TransverselyIsotropic(Solid):
    """A fibre or a ply: isotropic across one axis. Not collective.

    Each constant may be a number or a formula. They are the 3D constants, also in 2D. `Elasticity`
    refuses those that give no positive stiffness, by name.

    Attributes:
        EL, ET: Young's moduli along the axis and across it.
        GLT: The shear modulus in planes that hold the axis.
        nuLT: The contraction across the axis under a pull along it.
        nuTT: Poisson's ratio across the axis, which is ET / (2 GTT) - 1.
        axis: 0, 1 or 2. In a 2D cell, 2 is normal to the plane.
        alpha: The thermal expansion: one value, ``(along, across)``, or one for each of x, y and z.

    Raises:
        InputError: The axis is not 0, 1 or 2.

    Example:
        >>> fibre = rb.TransverselyIsotropic(EL=230e9, ET=15e9, GLT=15e9, nuLT=0.2, nuTT=0.07)
        >>> result = rb.Elasticity(rb.Cell.from_voxels([[[0]]]), {0: fibre}).solve()
        >>> print(f"{result.young_modulus([0, 0, 1]):.3g}")
        2.3e+11
    """

    EL: float | str
    ET: float | str
    GLT: float | str
    nuLT: float | str
    nuTT: float | str
    axis: int = 2
    alpha: Any = None

    def __post_init__(self) -> None:
        whole = isinstance(self.axis, int | np.integer) and not isinstance(self.axis, bool)
        if not whole or self.axis not in range(3):
            raise InputError(f"axis must be 0, 1 or 2, not {self.axis!r}.")

    def _material(self, scope: Scope, dim: int, plane: str) -> Material:
        limits = _Limits(self, scope)
        el, et, glt = limits.moduli("EL", "ET", "GLT")
        lt, tt = map(limits.constant, ("nuLT", "nuTT"))
        gtt = et / (2 * limits.positive([ONE, tt], "nuTT must be above -1"))
        margin = [ONE, -tt, -2 * lt * lt * et / el]
        bulk = et / (2 * limits.positive(margin, "nuTT must be below 1 - 2 nuLT**2 ET / EL"))

        along, one, other = ((self.axis + step) % 3 for step in range(3))
        # Hill's form: each modulus acts on strains of its own.
        squares: list[tuple[Formula, _Row]] = [
            (el, {along: ONE}),
            (bulk, {along: 2 * lt, one: ONE, other: ONE}),
            (gtt, {one: ONE, other: -ONE}),
            *((gtt if axis == along else glt, {3 + axis: ONE}) for axis in range(3)),
        ]
        stiffness = _quadratic((modulus, row, row) for modulus, row in squares)
        moduli = [a if axis == along else b for a, b in ((el, et), (gtt, glt)) for axis in range(3)]
        compliance = _compliance(moduli, {(along, one): lt, (along, other): lt, (one, other): tt})
        alpha = None if self.alpha is None else limits.array("alpha", [(), (2,), (3,)])
        if alpha is not None and alpha.shape == (2,):
            alpha = alpha[[int(axis != along) for axis in range(3)]]
        return _solid(stiffness, compliance, alpha, limits.guards, dim, plane)


class _Limits:
    """Reads the constants of a solid, and collects what they must satisfy."""

    def __init__(self, solid: Solid, scope: Scope) -> None:
        self._solid, self._scope = solid, scope
        self.guards: list[Guard] = []

    def array(self, name: str, shapes: Sequence[tuple[int, ...]]) -> Matrix:
        """An attribute that has one of these shapes."""
        try:
            return parse_array(getattr(self._solid, name), self._scope, shapes)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None

    def constant(self, name: str) -> Formula:
        """An attribute that is one value."""
        return self.array(name, [()]).item()

    def moduli(self, *names: str) -> list[Formula]:
        """Attributes that must be positive."""
        return [self.positive([self.constant(name)], f"{name} must be positive") for name in names]

    def positive(self, parts: Iterable[Formula], rule: str) -> Formula:
        """A sum that must be positive. A number is checked at once, before it divides anything."""
        formula = add(parts)
        if formula.op != "number":
            self.guards.append(Guard(formula, f"{rule}, which fails"))
        elif formula.value <= 0:
            raise InputError(f"{rule}.")
        return formula


def _quadratic(products: Iterable[tuple[Formula, _Row, _Row]]) -> Terms:
    """The symmetric matrix of the form Σ weight (left · v) (right · v)."""
    unit = np.eye(6)
    pairs = (
        (weight * a * b, (np.outer(unit[i], unit[j]) + np.outer(unit[j], unit[i])) / 2)
        for weight, left, right in products
        for i, a in left.items()
        for j, b in right.items()
    )
    return algebra.shortest(algebra.merge(pairs))


def _compliance(moduli: Sequence[Formula], ratios: Mapping[tuple[int, int], Formula]) -> Terms:
    """From the moduli in Voigt order, and the contraction along j under a pull along i."""
    direct = [(1 / modulus, {i: ONE}, {i: ONE}) for i, modulus in enumerate(moduli)]
    lateral = [(-2 * nu / moduli[i], {i: ONE}, {j: ONE}) for (i, j), nu in ratios.items()]
    return _quadratic([*direct, *lateral])


def _solid(
    stiffness: Terms,
    compliance: Terms,
    alpha: Matrix | None,
    guards: Sequence[Guard],
    dim: int,
    plane: str,
) -> Material:
    expansion = None if alpha is None else [*np.broadcast_to(alpha, 3), ZERO, ZERO, ZERO]
    conditions = [guard.formula for guard in guards]
    solid = Material(stiffness, 6, expansion, conditions, compliance, guards)
    return solid if dim == 3 else in_plane(solid, plane)
