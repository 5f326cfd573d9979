"""The records that the C kernel reads. tables.c declares the same fields in the same order.

A model is data to the kernel, never code. So one library serves every model and every size.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rb_dolfinx.core.arrays import Array
from rb_dolfinx.formulas.formula import FUNCTIONS

Indices = NDArray[np.integer]

# Rows that are eliminated together, and entries that are summed together. Both fill the registers.
TILE = 4
GROUP = 16
# The name in C of each kind of node. Its position is its code.
OPCODES = {"+": "add", "-": "subtract", "*": "multiply", "/": "divide", "**": "power"} | {
    name: name for name in ("number", "variable", *FUNCTIONS)
}


@dataclass(frozen=True, eq=False)
class Record:
    """A C struct. Its fields are numbers, or pointers to arrays and records; None is null."""


@dataclass(frozen=True, eq=False)
class Code(Record):
    """Formulas as a straight-line program on numbered slots.

    Attributes:
        code: For each step its operation, and the slots of its result and its two operands.
        output: The slot of each formula.
        numbers: For each step, the number or the index of the parameter that it loads.
    """

    steps: int
    outputs: int
    code: Indices
    output: Indices
    numbers: Array


@dataclass(frozen=True, eq=False)
class Sum(Record):
    """An affine sum of matrices, by groups of entries. A group lists the terms that it needs.

    Attributes:
        start: Where each group's part of ``term`` begins.
        row, column: Those of each entry.
        place: Where each entry is stored in the assembled matrix.
        coefficient: For each item of ``term``, that term's entries in the group.
    """

    groups: int
    start: Indices
    term: Indices
    row: Indices
    column: Indices
    place: Indices
    coefficient: Array


@dataclass(frozen=True, eq=False)
class Bordered(Record):
    """A `BorderedSum`. Its rows are zero padding, the basis from ``begin``, the loads from ``end``.

    A symmetric one is stored as its lower triangle, in panels of `TILE` rows, each panel by columns
    from its first tile that is not zero. Any other is stored whole, by rows.

    Attributes:
        first: Each panel's first column that is not zero.
        panel: Where each panel's column 0 would be stored.
    """

    terms: int
    symmetric: int
    begin: int
    end: int
    rows: int
    first: Indices | None
    panel: Indices | None
    matrix: Sum
    slack: Sum


@dataclass(frozen=True, eq=False)
class Residual(Record):
    """One side of a `ResidualBound`."""

    rank: int
    matrix: Sum
    errors: Sum


@dataclass(frozen=True, eq=False)
class Derivatives(Record):
    """The slopes of the terms' weights, by the two rules of `Slopes`.

    Attributes:
        output: For each parameter and term, which output is its slope, or -1 if it has none.
    """

    output: Indices
    chain_rule: Code
    by_orders: Code | None


@dataclass(frozen=True, eq=False)
class Layout(Record):
    """Where each array starts in the work space, and the length of the whole."""

    point: int
    slots: int
    weights: int
    magnitudes: int
    allowance: int
    matrix: int
    scaled: int
    inverse: int
    x: int
    z: int
    image: int
    missed: int
    slopes: int
    spare: int
    result: int
    length: int


@dataclass(frozen=True, eq=False)
class Task(Record):
    """What to compute at each point: a gradient or a bracket if it has their tables, or a tensor.

    Attributes:
        loads: The order of its results. If the primal sum has more loads, they are a `Quotient`.
        oversampled: The dimension of a cell that is oversampled, or 0.
        guards: How many of the last outputs of ``weights`` are guards.
        results: How many matrices of ``loads`` rows it gives.
        limits: For each parameter, the least value accepted, its range, and the greatest one.
    """

    parameters: int
    loads: int
    oversampled: int
    guards: int
    results: int
    scale: float
    interpolation_error: float
    limits: Array | None
    weights: Code
    primal: Bordered
    dual: Bordered | None
    residual: Residual | None
    adjoint: Residual | None
    derivatives: Derivatives | None
    at: Layout
