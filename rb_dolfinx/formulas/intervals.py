"""Proving that a formula is positive on the parameter box, by interval branch and bound."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np

from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.parameters import Batch, Ranges
from rb_dolfinx.core.sampling import Sampler
from rb_dolfinx.formulas.formula import OPERATIONS, Formula, walk
from rb_dolfinx.formulas.weights import Guard, Weights

Interval = tuple[Array, Array]

_MAX_BOXES = 4096
_MAX_SPLITS = 40
_INCREASING = ("sqrt", "exp", "log", "atan", "tanh", "sign", "step", "min", "max", "+")


def unproven(guards: Iterable[Guard], ranges: Ranges) -> list[Guard]:
    """The guards that seem to hold but could not be proven, and so must be checked at each point.

    Raises:
        InputError: A guard fails somewhere in the range.
    """
    distinct = list({guard.formula: guard for guard in guards}.values())
    sampler, doubtful = Sampler(ranges), []
    _check(distinct, sampler.batch(sampler.survey(1000)))
    for guard in distinct:
        low, high = _doubtful_boxes(guard.formula, ranges)
        if len(low):
            _check([guard], sampler.batch(np.concatenate([low, (low + high) / 2, high])))
            doubtful.append(guard)
    return doubtful


def is_positive(formula: Formula, ranges: Ranges) -> bool:
    """Whether the formula is proven to be positive on the whole range."""
    return not len(_doubtful_boxes(formula, ranges)[0])


def _check(guards: list[Guard], batch: Batch) -> None:
    for _ in Weights([], guards).chunks(batch):
        pass


def _doubtful_boxes(formula: Formula, ranges: Ranges) -> Interval:
    """The corners of the boxes on which the proof fails, after splitting as far as we may."""
    low, high = np.reshape(list(ranges.values()), (1, -1, 2)).transpose(2, 0, 1)
    axes = [axis for axis, name in enumerate(ranges) if name in formula.names]
    for split in range(_MAX_SPLITS):
        box = {name: (low[:, axis], high[:, axis]) for axis, name in enumerate(ranges)}
        least, most = _enclose(formula, box)
        doubtful = np.broadcast_to(~((least > 0) & (most < np.inf)), len(low))
        low, high = low[doubtful], high[doubtful]
        if not axes or not 0 < len(low) <= _MAX_BOXES:
            break
        axis, count = axes[split % len(axes)], len(low)
        low, high = np.tile(low, (2, 1)), np.tile(high, (2, 1))
        low[count:, axis] = high[:count, axis] = (low[:count, axis] + high[:count, axis]) / 2
    return low, high


def _enclose(formula: Formula, box: Mapping[str, Interval]) -> Interval:
    """Bounds of a formula on boxes. NaN stands for no knowledge."""
    known: dict[Formula, Interval] = {}
    with np.errstate(all="ignore"):
        for node in walk([formula]):
            if node.args:
                low, high = _image(node, *(known[arg] for arg in node.args))
                # Rounding outwards by a few ulps covers the error of each operation.
                known[node] = low - 1e-15 * np.abs(low), high + 1e-15 * np.abs(high)
            else:
                constant = np.array([node.value]) if node.op == "number" else None
                known[node] = box[node.value] if constant is None else (constant, constant)
    return known[formula]


def _image(node: Formula, *args: Interval) -> Interval:
    function, (low, high) = OPERATIONS[node.op], args[0]
    if node.op in _INCREASING:
        return function(*(arg[0] for arg in args)), function(*(arg[1] for arg in args))
    if node.op == "-":
        return low - args[1][1], high - args[1][0]

    # The rest take their extremes at the corners, or at a few special points within.
    if len(args) == 1:
        values = [function(low), function(high)]
    else:
        values = [function(a, b) for a in args[0] for b in args[1]]
    through_zero = (low <= 0) & (0 <= high)
    if node.op == "abs":
        values.append(np.where(through_zero, 0.0, values[0]))
    elif node.op == "/":
        values.append(np.where((args[1][0] <= 0) & (0 <= args[1][1]), np.nan, values[0]))
    elif node.op == "**" and node.args[1].op == "number":
        at_zero = 0.0 if node.args[1].value > 0 else np.nan
        values.append(np.where(through_zero, at_zero, values[0]))
    elif node.op == "**":
        values.append(np.where(low <= 0, np.nan, values[0]))
    elif node.op in ("sin", "cos", "tan"):
        peak = 0.0 if node.op == "cos" else np.pi / 2
        for phase, extreme in ((peak, 1.0), (peak + np.pi, -1.0)):
            reached = np.floor((high - phase) / (2 * np.pi)) >= np.ceil((low - phase) / (2 * np.pi))
            values.append(np.where(reached, np.nan if node.op == "tan" else extreme, values[0]))
    stacked = np.array(np.broadcast_arrays(*values))
    return stacked.min(axis=0), stacked.max(axis=0)
