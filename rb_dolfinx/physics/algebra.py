"""Just enough algebra on formulas to find the affine terms of a coefficient."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Set

import numpy as np

from rb_dolfinx.formulas.formula import ONE, ZERO, Formula, apply, fold, number
from rb_dolfinx.formulas.products import factor

# An object array of formulas.
Matrix = np.ndarray
# Σ formula × constant matrix.
Terms = dict[Formula, np.ndarray]

# A sum below this share of its largest part is round-off.
CANCELLED = 1e-14
_MAX_PRODUCTS = 64


def add(parts: Iterable[Formula]) -> Formula:
    """A sum with like terms collected, and those that cancel dropped."""
    groups = defaultdict(list)
    for constant, product in map(factor, parts):
        groups[product].append(constant)
    sums = {p: sum(c) for p, c in groups.items() if abs(sum(c)) > CANCELLED * max(map(abs, c))}
    return fold("+", [ZERO, *(sums[p] * p for p in sorted(sums, key=lambda p: p.key))])


def lift(constants: np.ndarray) -> Matrix:
    """A numerical array as formulas."""
    return np.vectorize(number, otypes=[object])(constants)


def embedded(matrix: Matrix, size: int) -> Matrix:
    """A square matrix as the first block of an identity."""
    result = lift(np.eye(size))
    result[: len(matrix), : len(matrix)] = matrix
    return result


def times(left: Matrix, right: Matrix) -> Matrix:
    """The matrix product."""

    def dot(row: Matrix, column: Matrix) -> Formula:
        return add(a * b for a, b in zip(row, column, strict=True) if ZERO not in (a, b))

    return np.array([[dot(row, column) for column in right.T] for row in left], dtype=object)


def congruence(matrix: np.ndarray, transform: Matrix) -> Matrix:
    """Tᵀ A T for a constant A. If A is symmetric, mirrored entries are the very same formula."""
    result = times(transform.T, times(lift(matrix), transform))
    if np.array_equal(matrix, matrix.T):
        below = np.tril_indices(len(result), -1)
        result[below] = result.T[below]
    return result


def split(matrix: Matrix) -> Terms:
    """A matrix of formulas as a sum of distinct formulas times constant matrices."""
    terms: Terms = {}
    for index, entry in np.ndenumerate(matrix):
        if entry is not ZERO:
            constant, product = factor(entry)
            terms.setdefault(product, np.zeros(matrix.shape))[index] = constant
    return terms


def merge(pairs: Iterable[tuple[Formula, np.ndarray]]) -> Terms:
    """Terms in which multiples of one formula share a matrix."""
    terms: Terms = {}
    for formula, matrix in pairs:
        constant, product = factor(formula)
        if constant:
            terms[product] = constant * matrix + terms.get(product, 0.0)
    return terms


def transformed(terms: Terms, transform: Matrix, scale: Formula = ONE) -> Terms:
    """The terms of scale × Tᵀ A T."""
    return merge(
        (scale * formula * weight, part)
        for formula, matrix in terms.items()
        for weight, part in split(congruence(matrix, transform)).items()
    )


def join(terms: Terms, shape: tuple[int, ...]) -> Matrix:
    """The matrix of formulas that some terms add up to."""
    result = np.empty(shape, object)
    for index in np.ndindex(shape):
        result[index] = add(float(matrix[index]) * formula for formula, matrix in terms.items())
    return result


def shortest(terms: Terms) -> Terms:
    """The terms, or one for each distinct entry of their sum if those are fewer."""
    if len(terms) < 2:
        return terms
    return min(terms, split(join(terms, next(iter(terms.values())).shape)), key=len)


def adjugate(matrix: Matrix) -> tuple[Matrix, Formula]:
    """The adjugate and the determinant of a small matrix."""
    size = len(matrix)
    if size == 1:
        return lift(np.ones((1, 1))), matrix[0, 0]
    result = np.empty_like(matrix)
    for i, j in np.ndindex(size, size):
        result[j, i] = (-1) ** (i + j) * adjugate(np.delete(np.delete(matrix, i, 0), j, 1))[1]
    return result, add(matrix[0] * result[:, 0])


def largest_eigenvalue(matrix: Matrix) -> Formula:
    """Gershgorin's upper bound."""
    return fold("max", [fold("+", [apply("abs", entry) for entry in row]) for row in matrix])


def separate(formula: Formula, local: Set[str]) -> dict[Formula, Formula] | None:
    """A formula as Σ key × value, with the ``local`` variables in the values alone.

    Returns:
        None if no short sum of that kind shows in the formula's structure.
    """
    if formula.names.isdisjoint(local) or formula.names <= local:
        constant, product = factor(formula)
        return {ONE: formula} if formula.names <= local else {product: number(constant)}
    op, args = formula.op, formula.args
    if op == "**" and args[1].op == "number" and args[1].value in (2, 3, -1, -2, -3):
        op, power = "*" if args[1].value > 0 else "/", abs(args[1].value)
        args = (args[0], args[0] ** (power - 1)) if op == "*" else (ONE, args[0] ** power)
    if op not in ("+", "-", "*", "/"):
        return None
    left = separate(args[0], local)
    right = separate(args[1], local) if left is not None else None
    if left is None or right is None or (op == "/" and len(right) > 1):
        return None
    if op in ("+", "-"):
        pairs = [*left.items(), *((key, apply(op, 0, value)) for key, value in right.items())]
    else:
        pairs = [(apply(op, a, b), apply(op, left[a], right[b])) for a in left for b in right]
    result: dict[Formula, Formula] = {}
    for key, value in pairs:
        constant, product = factor(key)
        result[product] = constant * value + result.get(product, ZERO)
    return result if len(result) <= _MAX_PRODUCTS else None
