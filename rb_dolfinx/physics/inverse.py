"""The inverse of a symmetric sum of terms.

No step compares one term with another, or one row with another, so none depends on the units.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from fractions import Fraction

import numpy as np

from rb_dolfinx.core.arrays import Array, Values
from rb_dolfinx.formulas.formula import ZERO, Formula
from rb_dolfinx.formulas.program import Program
from rb_dolfinx.physics.algebra import (
    CANCELLED,
    Matrix,
    Terms,
    add,
    join,
    lift,
    merge,
    split,
    transformed,
)

_exact = np.vectorize(Fraction, otypes=[object])


def invert(terms: Terms, size: int) -> tuple[Terms, list[Formula]]:
    """The inverse of a symmetric sum, and formulas that are all positive just if it is definite."""
    if (inverse := _termwise_inverse(terms, size)) is not None:
        return inverse, list(terms)
    matrix, pivots = _swept(join(terms, (size, size)), range(size))
    if pivots[-1] is ZERO:
        return {}, pivots
    return {formula: -part for formula, part in split(matrix).items()}, pivots


def condense(terms: Terms, size: int, kept: list[int]) -> Terms:
    """The Schur complement on some rows: the stiffness when the other stresses vanish.

    That of a stiff material cancels. So a row that one term holds is eliminated exactly. With
    the others, the complement is each term's energy at the strains that relieve them: errors in
    those hardly count, and the allowance for round-off sees how large the cancelling terms are.
    """
    exact, shared = {formula: _exact(matrix) for formula, matrix in terms.items()}, []
    for row in (k for k in range(size) if k not in kept):
        holders = [formula for formula, matrix in exact.items() if matrix[row].any()]
        if len(holders) == 1 and (sweep := _exact_sweep(exact[holders[0]], [row])) is not None:
            exact[holders[0]] = sweep[0]
        else:
            shared.append(row)
    terms = {formula: matrix.astype(float) for formula, matrix in exact.items()}
    swept, pivots = _swept(join(terms, (size, size)), shared)
    if ZERO in pivots:
        return {}
    strains = lift(np.eye(size)[:, kept])
    strains[shared] = -swept[np.ix_(shared, kept)]
    return {formula: a for formula, a in transformed(terms, strains).items() if a.any()}


def inverse_error(terms: Terms, inverse: Terms, values: Values, count: int) -> Array:
    """The largest entry of |A A⁻¹ - I| at each of some points, in units of its own round-off.

    A is scaled to a unit diagonal, and the residual is divided by the size of the scaled inverse.
    So a stable inversion gives a few times the machine precision, whatever the condition of A.
    """
    with np.errstate(all="ignore"):
        matrix, diagonal = _evaluated(terms, values, count)
        computed, sizes = _evaluated(inverse, values, count)
        roots = np.sqrt(diagonal)
        residual = matrix @ computed - np.eye(matrix.shape[1])
        scaled = np.abs(residual) * roots[:, None, :] / roots[:, :, None]
        return scaled.max(axis=(1, 2)) / (diagonal * sizes).max(axis=1)


def _evaluated(terms: Terms, values: Values, count: int) -> tuple[Array, Array]:
    """The sum at each point, and the diagonal that it would have if no terms cancelled."""
    weights, matrices = Program(terms)(values, (count,)).T, np.array([*terms.values()])
    diagonals = np.abs(weights) @ np.abs(matrices.diagonal(axis1=1, axis2=2))
    return np.tensordot(weights, matrices, 1), diagonals


def _termwise_inverse(terms: Terms, size: int) -> Terms | None:
    """Σ matrix / formula, if each term acts on a subspace of its own, as bulk and shear do.

    Rational arithmetic gives true ranks, and rounds each entry of the result just once.
    """
    if len(terms) == 1 and (quick := _well_conditioned_inverse(*terms.values())) is not None:
        return merge([(1 / next(iter(terms)), quick)])
    parts = [_exact(matrix) for matrix in terms.values()]
    sweeps = [_exact_sweep(part, range(size)) for part in parts]
    if sum(size + 1 if sweep is None else sweep[1] for sweep in sweeps) != size:
        return None
    whole = sweeps[0] if len(parts) == 1 else _exact_sweep(np.sum(parts, axis=0), range(size), 0)
    if whole is None or whole[1] < size:
        return None
    inverse = -whole[0]
    shares = [inverse] if len(parts) == 1 else [inverse @ part @ inverse for part in parts]
    return merge((1 / f, share.astype(float)) for f, share in zip(terms, shares, strict=True))


def _well_conditioned_inverse(matrix: Array) -> Array | None:
    """The inverse in floating point where that loses no digits, which thousands of grains need."""
    if not (matrix.diagonal() > 0).all():
        return None
    roots = np.sqrt(matrix.diagonal())
    units = np.outer(roots, roots)
    if np.linalg.eigvalsh(matrix / units)[0] < 1e-2:
        return None
    inverse = np.linalg.inv(matrix / units) / units
    return (inverse + inverse.T) / 2


def _exact_sweep(
    matrix: np.ndarray, rows: Iterable[int], least: float = CANCELLED
) -> tuple[np.ndarray, int] | None:
    """`_swept` on fractions, and the number of pivots that are not zero.

    Returns:
        None if the matrix is indefinite, or a pivot is below ``least`` times its diagonal entry
        without being zero, since round-off in the entries then decides its sign.
    """
    swept, left = matrix.copy(), np.ones(len(matrix), bool)
    for k in rows:
        pivot, row = swept[k, k], swept[k].copy()
        if not row[left].any():
            continue
        if pivot <= least * abs(matrix[k, k]):
            return None
        ratios, used = row / pivot, np.flatnonzero(row)
        swept[np.ix_(used, used)] -= np.outer(row[used], ratios[used])
        swept[k] = swept[:, k] = ratios
        swept[k, k], left[k] = -1 / pivot, False
    return swept, int((~left).sum())


def _swept(matrix: Matrix, rows: Iterable[int]) -> tuple[Matrix, list[Formula]]:
    """Gauss–Jordan elimination that keeps the symmetry, and its pivots up to the first zero.

    On all rows it ends at -A⁻¹. On some, it leaves the Schur complement in the others.
    """
    pivots = []
    for k in rows:
        pivot, row = matrix[k, k], matrix[k].copy()
        pivots.append(pivot)
        if pivot is ZERO:
            break
        for i, j in itertools.combinations_with_replacement(range(len(matrix)), 2):
            matrix[i, j] = matrix[j, i] = add([matrix[i, j], -row[i] * row[j] / pivot])
        matrix[k] = matrix[:, k] = [entry / pivot for entry in row]
        matrix[k, k] = -1 / pivot
    return matrix, pivots
