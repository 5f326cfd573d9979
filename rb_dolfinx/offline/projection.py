"""Reduced matrices that grow by one row and column at a time."""

from __future__ import annotations

import numpy as np

from rb_dolfinx.online.kernel import BorderedSum
from rb_dolfinx.online.program import Array

EPSILON = np.finfo(float).eps


def round_off(count: int) -> float:
    """The relative allowance for a sum over ``count`` points, and for the elimination after it."""
    return float(EPSILON * (64 + np.sqrt(count)))


def grown(matrices: BorderedSum, column: Array, row: Array, slack: Array) -> BorderedSum:
    """The sum with one more basis function.

    ``column`` and ``row`` hold each term's new entries, border included; ``slack`` is its slack.
    """
    at = matrices.size
    terms = np.insert(np.insert(matrices.terms, at, 0.0, axis=1), at, 0.0, axis=2)
    terms[:, :, at], terms[:, at] = column, row
    slacks = np.insert(matrices.slack, at, slack, axis=1)
    return BorderedSum(terms, slacks, matrices.border, matrices.symmetric)
