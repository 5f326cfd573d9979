"""Formulas and reduced arrays, packed into the C kernel's records."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from rb_dolfinx.core.arrays import Array
from rb_dolfinx.formulas.formula import Formula, number, walk
from rb_dolfinx.kernel.bordered import BorderedSum
from rb_dolfinx.kernel.compiled.tables import (
    GROUP,
    OPCODES,
    TILE,
    Bordered,
    Code,
    Indices,
    Residual,
    Sum,
)

_CODES = {op: code for code, op in enumerate(OPCODES)}
_TWO = number(2.0)
_LINE = 64


def pack_formulas(formulas: Sequence[Formula], names: Sequence[str]) -> Code:
    """The program of some formulas. A slot is used again once its last reader has run."""
    nodes, outputs = walk(formulas), set(formulas)
    last_reader = {arg: node for node in nodes for arg in node.args}
    slot: dict[Formula, int] = {}
    free = list(range(len(nodes)))[::-1]
    code, numbers = [], []
    for node in nodes:
        op, args = node.op, node.args
        if op == "**" and args[1] is _TWO:
            op, args = "*", args[:1]
        slot[node] = free.pop()
        operands = (slot[args[0]], slot[args[-1]]) if args else (0, 0)
        code.append((_CODES[op], slot[node], *operands))
        numbers.append(names.index(node.value) if op == "variable" else node.value or 0.0)
        spent = (a for a in dict.fromkeys(node.args) if last_reader[a] is node and a not in outputs)
        free.extend(slot[arg] for arg in spent)
    output = np.array([slot[formula] for formula in formulas], int)
    steps = np.array(code, int).reshape(-1, 4)
    return Code(len(steps), len(output), steps, output, np.array(numbers, float))


def pack_bordered(bordered: BorderedSum) -> tuple[Bordered, Indices]:
    """The record of a bordered sum, and the row there of each of its own rows."""
    terms, order = bordered.terms, bordered.order
    if bordered.symmetric:
        begin = -order % TILE  # padding costs least where the rows are shortest
        coupled = np.tril(terms.any(axis=0))
        coupled |= coupled.T
        source = np.r_[np.zeros(begin, int), _by_blocks(coupled, bordered.size)]
        first, panel, row, column = _panels(coupled[np.ix_(source, source)], begin, bordered.border)
        held = (begin <= column) & (column <= row)
    else:
        begin, source, first, panel = 0, np.arange(order), None, None
        row, column = np.divmod(np.arange(order**2), order)
        held = np.ones(len(row), bool)
    entries = terms.reshape(len(terms), order**2).take(source[row] * order + source[column], axis=1)
    entries[:, ~held] = 0
    rows, position = begin + order, begin + np.argsort(source[begin:])
    matrix, slack = _pack_sum(entries, row, column), _pack_vector(bordered.slack, position)
    end, symmetric = rows - bordered.border, int(bordered.symmetric)
    return Bordered(len(terms), symmetric, begin, end, rows, first, panel, matrix, slack), position


def pack_residual(residuals: Array, errors: Array, position: Indices) -> Residual:
    """One side of a residual bound, whose columns go to the given rows of the primal record."""
    column, row = np.nonzero(residuals.any(axis=0).T)
    matrix = _pack_sum(residuals[:, row, column], row, position[column])
    return Residual(residuals.shape[1], matrix, _pack_vector(errors, position))


def _by_blocks(coupled: np.ndarray, size: int) -> Indices:
    """An order of the rows in which the basis functions that are coupled follow each other."""
    linked, block = coupled[:size, :size] | np.eye(size, dtype=bool), np.arange(size)
    while ((least := np.where(linked, block, size).min(axis=1, initial=size)) < block).any():
        block = least[least]
    return np.r_[np.argsort(block, kind="stable"), size : len(coupled)]


def _panels(coupled: np.ndarray, begin: int, border: int) -> tuple[Indices, ...]:
    """Each panel's first column and offset, and the row and the column of each stored entry."""
    rows = len(coupled)
    coupled = coupled | np.eye(rows, dtype=bool)
    coupled[rows - border :] = True
    first = (begin + coupled[:, begin:].argmax(axis=1)).reshape(-1, TILE).min(axis=1)
    left, columns = first // TILE * TILE, np.arange(rows)
    stored = (left[:, None] <= columns) & (columns // TILE <= np.arange(len(first))[:, None])
    panel, column = np.nonzero(stored)
    offset = TILE * (np.searchsorted(panel, np.arange(len(first))) - left)
    return first, offset, (TILE * panel[:, None] + np.arange(TILE)).ravel(), column.repeat(TILE)


def _pack_vector(terms: Array, position: Indices) -> Sum:
    entries = np.zeros((len(terms), position.max() + 1))
    entries[:, position] = terms
    row = np.arange(entries.shape[1])
    return _pack_sum(entries, row, np.zeros_like(row))


def _pack_sum(entries: Array, row: Indices, column: Indices) -> Sum:
    """The sum whose terms have these entries. Entries that need the same terms share a group."""
    place = np.lexsort([np.zeros(len(row)), *np.packbits(entries != 0, axis=0)])
    # The first group is filled up with zeros, which its first true entry overwrites.
    filling = -len(place) % GROUP
    place = np.r_[place[:1].repeat(filling), place]
    ordered: Array = np.take(entries, np.asarray(place, np.intp), axis=1)
    ordered[:, :filling] = 0
    groups = len(place) // GROUP
    grouped = ordered.reshape(len(entries), groups, GROUP)
    group, term = np.nonzero(grouped.any(axis=2).T)
    start = np.searchsorted(group, np.arange(groups + 1))
    coefficient = _aligned(grouped[term, group])
    return Sum(groups, start, term, row[place], column[place], place, coefficient)


def _aligned(array: Array) -> Array:
    """A flat copy that starts on a cache line, so that no vector of it lies across two."""
    room = np.empty(array.size + _LINE // 8)
    start = int(-room.ctypes.data % _LINE // 8)
    room[start : start + array.size] = array.ravel()
    return room[start : start + array.size]
