"""One reduced problem from those of classes of loads whose fields are orthogonal to each other."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rb_dolfinx.kernel.bordered import BorderedSum
from rb_dolfinx.kernel.reduced import ReducedProblem


def direct_sum(
    parts: Sequence[ReducedProblem], loads: Sequence[Sequence[int]], owners: Sequence[int]
) -> ReducedProblem:
    """The block-diagonal problem, whose bases are nested in the order in which they grew.

    Args:
        parts: Problems with the same formulas.
        loads: The loads of each. One that several share acts on all their fields.
        owners: The part that each basis function belongs to.
    """
    first, indices = parts[0], np.arange(len(parts))
    if len(parts) == 1:
        return first
    grown = np.cumsum(np.equal.outer([-1, *owners], indices), axis=0)
    counts = np.transpose([part.bound.counts[grown[:, k]] for k, part in enumerate(parts)])
    steps = np.diff(counts, axis=0, prepend=0)
    own_owners = np.repeat(np.tile(indices, len(steps)), steps.ravel())

    def places(sequence: Any) -> list[np.ndarray]:
        """Where the rows of each part go, those of its loads last."""
        rows = (np.flatnonzero(np.equal(sequence, k)) for k in indices)
        return [
            np.r_[own, np.add(len(sequence), its)] for own, its in zip(rows, loads, strict=True)
        ]

    primal = BorderedSum.joined([part.primal for part in parts], places(owners))
    bounds = [part.bound for part in parts]
    bound = first.bound.joined(bounds, places(own_owners), places(owners), counts.sum(axis=1))
    error = max(part.interpolation_error for part in parts)
    return replace(first, primal=primal, bound=bound, interpolation_error=error)
