"""Solids in Voigt form: their rotation, and their reduction to a plane."""

from __future__ import annotations

from dataclasses import replace
from functools import cache

import numpy as np

from rb_dolfinx.core.arrays import Array
from rb_dolfinx.formulas.formula import ONE, Formula, apply
from rb_dolfinx.online.kinematics import Kinematics
from rb_dolfinx.online.rotation import strain_rotation
from rb_dolfinx.physics import algebra
from rb_dolfinx.physics.algebra import Terms
from rb_dolfinx.physics.inverse import condense, invert
from rb_dolfinx.physics.material import Material

VOIGT = {2: [(0, 0), (1, 1), (0, 1)], 3: [(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)]}
IN_PLANE, OUT_OF_PLANE = [0, 1, 5], [2, 3, 4]
# A turned stiffness is a trigonometric polynomial of this degree in the angle.
_HARMONICS = 4
# A turned entry below this share of the products that it sums is round-off.
_NOISE = 4e-15


@cache
def voigt_kinematics(dim: int) -> Kinematics:
    """The strain in Voigt order, with engineering shear."""
    strain = np.zeros((len(VOIGT[dim]), dim, dim))
    for row, (i, j) in zip(strain, VOIGT[dim], strict=True):
        row[i, j] = row[j, i] = 1
    return Kinematics("elasticity", dim, strain.reshape(len(strain), -1))


def turned(solid: Material, turn: Array | Formula) -> Material:
    """The solid turned by a matrix, or about y2 by an angle that is a formula.

    The inverse is turned too, and so stays as short and as accurate as it was.
    """
    if isinstance(turn, Formula):  # a discrete Fourier series, which is exact at this degree
        angles = np.linspace(0, 2 * np.pi, 2 * _HARMONICS + 1, endpoint=False)
        waves = [(name, n) for n in range(1, _HARMONICS + 1) for name in ("cos", "sin")]
        weights = [ONE, *(apply(name, n * turn) for name, n in waves)]
        samples = [np.ones_like(angles), *(2 * getattr(np, name)(n * angles) for name, n in waves)]
        mixing, forth, back = np.array(samples) / len(angles), angles, -angles
    else:
        weights, mixing, forth, back = [ONE], np.ones((1, 1)), turn[None], turn.T[None]
    kinematics = voigt_kinematics(2 if solid.size == 3 else 3)
    to_old, to_new = strain_rotation(kinematics, forth), strain_rotation(kinematics, back)

    def products(left: Array, matrix: Array, right: Array) -> Array:
        parts = np.tensordot(mixing, left @ matrix @ right, 1)
        sizes = (np.abs(left) @ np.abs(matrix) @ np.abs(right)).max(axis=0)
        return np.where(np.abs(parts) > _NOISE * sizes, parts, 0.0)

    def congruent(terms: Terms, transform: Array) -> Terms:
        pairs = (
            (formula * weight, (part + part.T) / 2)
            for formula, matrix in terms.items()
            for weight, part in zip(
                weights, products(transform.swapaxes(1, 2), matrix, transform), strict=True
            )
            if part.any()
        )
        return algebra.shortest(algebra.merge(pairs))

    expansion = None
    if solid.expansion is not None:
        column = algebra.split(np.array(solid.expansion, object)[:, None])
        strains = algebra.merge(
            (formula * weight, part[:, 0])
            for formula, vector in column.items()
            for weight, part in zip(weights, products(to_new, vector, np.eye(1)), strict=True)
        )
        expansion = list(algebra.join(strains, (solid.size,)))
    across = solid.across
    if across:
        stresses = strain_rotation(voigt_kinematics(3), forth).swapaxes(1, 2)
        left = stresses[:, OUT_OF_PLANE][..., OUT_OF_PLANE]
        right = strain_rotation(replace(kinematics, thermal=True), forth)
        across = algebra.merge(
            (formula * weight, part)
            for formula, matrix in across.items()
            for weight, part in zip(weights, products(left, matrix, right), strict=True)
            if part.any()
        )
    return replace(
        solid,
        across=across,
        terms=congruent(solid.terms, to_old),
        inverse=congruent(solid.compliance, to_new.swapaxes(1, 2)),
        expansion=expansion,
        conditions=solid.positive,
    )


def in_plane(solid: Material, plane: str) -> Material:
    """The plane form of a 3D solid.

    Plane strain takes a block of the stiffness, and plane stress a block of the compliance.
    """
    inverse = None
    if solid.inverse is None:
        thin = plane == "stress"
        terms = condense(solid.terms, 6, IN_PLANE) if thin else _block(solid.terms, IN_PLANE)
    elif plane == "stress":
        inverse = algebra.shortest(_block(solid.inverse, IN_PLANE))
        terms = invert(inverse, 3)[0]
    else:
        terms = algebra.shortest(_block(solid.terms, IN_PLANE))
        inverse = invert(terms, 3)[0]
    sheet = replace(
        solid,
        terms=terms,
        size=3,
        inverse=inverse,
        expansion=None,
        conditions=solid.positive,
        across={} if plane == "stress" else _holding_stress(solid),
    )
    if solid.expansion is None:
        return sheet
    free = np.array(solid.expansion, object)[:, None]
    if plane == "stress":
        strain = free[IN_PLANE]
    elif solid.inverse is None:
        stress = algebra.times(algebra.join(solid.terms, (6, 6))[IN_PLANE], free)
        strain = algebra.times(algebra.join(sheet.compliance, (3, 3)), stress)
    else:  # by the stress that holds it out of plane, where the moduli mostly cancel
        stiffness = algebra.join(invert(_block(solid.inverse, OUT_OF_PLANE), 3)[0], (3, 3))
        coupling = algebra.join(solid.inverse, (6, 6))[np.ix_(IN_PLANE, OUT_OF_PLANE)]
        held = algebra.times(coupling, algebra.times(stiffness, free[OUT_OF_PLANE]))
        strain = free[IN_PLANE] - held
    return replace(sheet, expansion=list(strain.flat))


def _holding_stress(solid: Material) -> Terms:
    """The stresses that hold a 3D solid in plane strain, from the strain and the temperature."""
    identity, heat = np.eye(6), np.eye(4)[3]
    elastic = [(ONE, np.c_[identity[:, IN_PLANE], np.zeros(6)])]
    elastic += [(a, -np.outer(identity[i], heat)) for i, a in enumerate(solid.expansion or ())]
    return algebra.merge(
        (formula * weight, part)
        for formula, matrix in solid.terms.items()
        for weight, strain in elastic
        if (part := matrix[OUT_OF_PLANE] @ strain).any()
    )


def _block(terms: Terms, rows: list[int]) -> Terms:
    block = np.ix_(rows, rows)
    return {formula: a[block] for formula, a in terms.items() if a[block].any()}
