"""The short way through a compiled model, for one point given as plain numbers.

The kernel takes a few microseconds there, so each call into NumPy would show.
"""

from __future__ import annotations

import struct
from functools import partial
from typing import Any

import numpy as np

from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.parameters import Batch
from rb_dolfinx.kernel.compiled.problem import CompiledProblem
from rb_dolfinx.online.energies import Energies
from rb_dolfinx.online.parts import ModelParts
from rb_dolfinx.online.result import Result

_PLAIN = frozenset({float, int, np.float64})


class OnePoint:
    """Evaluates a model at one point, with or without its bracket."""

    def __init__(self, parts: ModelParts, reduced: CompiledProblem, bounds: bool) -> None:
        self._parts, self._names = parts, tuple(parts.ranges)
        self._bounds = bounds and not parts.bracket_fault
        self._task = reduced.checking(parts.ranges, bounds=self._bounds)
        self._traits = reduced.symmetric, parts.training.certified, parts.bracket_fault
        self._exact = parts.training.certificate == "exact"
        self._knows_mean = parts.mean_at(Batch({}, (0,))) is not None
        strains = slice(parts.kinematics.strains)
        self._bound_index = (2, strains, strains) if parts.kinematics.thermal else 2

    def result(self, mu: dict[str, Any]) -> Result | None:
        """The result, or None where the general way must convert the values or refuse them."""
        values: tuple[Any, ...] = tuple(map(mu.get, self._names))
        if len(mu) != len(values) or not _PLAIN.issuperset(map(type, values)):
            return None
        try:
            found = self._task.at_point(values)
        except struct.error:  # an integer beyond the floats
            return None
        if found is None:
            return None
        gap = found[1] if self._bounds else None
        mean = partial(_mean, self._parts, values) if self._knows_mean else None
        kinematics = self._parts.kinematics
        result = Result(Energies(kinematics, found[0], gap, *self._traits, mean, self._exact))
        if self._bounds:
            result.bound = found[self._bound_index]
        return result


def _mean(parts: ModelParts, values: tuple[Any, ...]) -> Array:
    mean = parts.mean_at(parts.ranges.check(dict(zip(parts.ranges, values, strict=True))))
    assert mean is not None
    return mean()
