"""Formulas and their slopes at batches of points, with the hypotheses that they must meet."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.errors import InputError
from rb_dolfinx.core.parameters import Batch, describe_point
from rb_dolfinx.formulas.derivatives import differentiate, differentiate_by_orders
from rb_dolfinx.formulas.formula import ZERO, Formula
from rb_dolfinx.formulas.program import Program


@dataclass(frozen=True)
class Guard:
    """A formula that must be positive, and what it means if it is not.

    A hypothesis that could not be proven over the whole range is checked at every point.
    """

    formula: Formula
    message: str


class Weights:
    """The values of some formulas at a batch of points, checked against guards."""

    def __init__(self, formulas: Sequence[Formula], guards: Sequence[Guard]) -> None:
        self._program = Program([*formulas, *(guard.formula for guard in guards)])
        self._count = len(formulas)
        self._messages = [guard.message for guard in guards]

    def chunks(self, batch: Batch, size: int = 1000) -> Iterator[tuple[slice, Array]]:
        """Spans of the batch, each with its weights of shape ``(formulas, points)``."""
        for span, values in batch.chunks(size):
            rows = self._program(values, (span.stop - span.start,))
            bad = ~np.isfinite(rows)
            if self._messages:
                bad[self._count :] |= rows[self._count :] <= 0
            if bad.any():
                row, column = np.argwhere(bad)[-1]
                guarded = row >= self._count
                fault = self._messages[row - self._count] if guarded else "A formula is not finite"
                index = span.start + int(column)
                raise InputError(f"{fault} at {describe_point(batch.point(index))}.")
            yield span, rows[: self._count]

    def at(self, point: dict[str, np.float64]) -> Array:
        """The weights at one point."""
        return next(self.chunks(Batch(point, ())))[1][:, 0]


class Slopes:
    """The one-sided derivatives of some formulas along each parameter.

    Attributes:
        active: For each name, the formulas that depend on it. Their slopes follow each other.
    """

    def __init__(self, formulas: Sequence[Formula], sides: Mapping[str, Formula]) -> None:
        self._formulas, self._sides = formulas, sides
        rows = [differentiate(formulas, name, side) for name, side in sides.items()]
        self.active = [[q for q, s in enumerate(row) if s is not ZERO] for row in rows]
        self._names = [name for name, used in zip(sides, self.active, strict=True) for _ in used]
        self._chain_rule = Program(s for row in rows for s in row if s is not ZERO)

    def at(self, batch: Batch, span: slice) -> Array:
        """The slopes on a span of the batch, of shape ``(active formulas, points)``."""
        values, shape = batch.take(span), (span.stop - span.start,)
        rows = self._chain_rule(values, shape)
        if np.isfinite(rows).all():
            return rows
        rows = np.where(np.isfinite(rows), rows, self._by_orders(values, shape))
        for row, column in np.argwhere(~np.isfinite(rows))[:1]:
            raise InputError(
                f"The derivative of a formula along {self._names[row]!r} is infinite or cannot be "
                f"determined at {describe_point(batch.point(span.start + int(column)))}."
            )
        return rows

    @cached_property
    def _by_orders(self) -> Program:
        return Program(
            slope
            for (name, side), used in zip(self._sides.items(), self.active, strict=True)
            for slope in differentiate_by_orders([self._formulas[q] for q in used], name, side)
        )
