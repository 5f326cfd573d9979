"""Rough times, which decide where reduction pays.

They are counted and not timed, so that no result depends on the machine's load. The unit is about
a nanosecond, and only the ratios matter.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from rb_dolfinx.multiscale.patch import Patch

# A multiplication and an addition in a large matrix product.
_PRODUCT = 0.07
# The share of the full solves' time that the search for an affine sum, and its check, may take.
RISK = 0.25
# The share that the greedy may take before its progress is judged.
_PROBATION = 0.1


def full_solve(patch: Patch) -> float:
    """Assembling and solving one local problem."""
    return 28 * patch.cells**1.28 if patch.dim == 2 else 40 * patch.cells**1.2


def affordable_terms(patch: Patch, weights: int) -> int:
    """How many affine terms may be checked in each element, for a medium with so many weights."""
    return int((RISK * full_solve(patch) / patch.cells - 6 * weights) / _PRODUCT)


def projection(patch: Patch, terms: int, size: int) -> float:
    """Adding a vector to a basis of this size."""
    return 3e5 + patch.cells * size * (3 * patch.dim + terms * _PRODUCT)


def evaluation(terms: int, size: int, elements: int) -> float:
    """Solving a reduced problem in some elements."""
    return 1e5 + elements * (1e3 + size**2 * (4 + terms * _PRODUCT + size / 20))


def worth_going_on(excesses: Sequence[float], spent: float, left: int, members: int) -> bool:
    """Whether the greedy promises to settle the elements that are left for less than full solves.

    Args:
        excesses: After each step, the typical bound of those elements over the tolerance. It is
            taken to fall as a power of the number of steps, while the cost grows as their square.
        spent: The cost so far, in full solves.
        left: How many elements are not settled.
        members: How many there were.
    """
    if spent <= _PROBATION * members or not (half := len(excesses) // 2):
        return True
    rate = math.log(excesses[half - 1] / excesses[-1], len(excesses) / half)
    # Once most are settled, the rest lie just above the tolerance, and show no rate.
    growth = excesses[-1] ** (1 / max(rate, 1.0))
    return spent < members and spent * (growth**2 - 1) < left
