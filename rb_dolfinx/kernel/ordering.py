"""The check that the lower end of a bracket does not lie above its upper end."""

from __future__ import annotations

from typing import Any

import numpy as np

from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.errors import CertificateError

# The certificates allow for their own round-off. This share of a diagonal entry comes on top.
ROUND_OFF = 1e-10
# A load that does no work at all has a row of exact zeros.
TINY = float(np.finfo(float).tiny)


def first_crossing(tensor: Array, gap: Array) -> int | None:
    """The first point where the gap is not positive semidefinite up to round-off, if any.

    Each load is measured against its own energy, so the units of no row matter. A load that meets
    no stiffness needs no other scale: its gap holds the certificate's allowance for round-off.

    Args:
        tensor: The upper end, of shape ``(loads, loads, points)``.
        gap: The upper end minus the lower end, likewise.
    """
    if gap.shape[2] == 1:  # plain floats are many times faster than arrays of one entry
        return None if _ordered(tensor[..., 0].tolist(), gap[..., 0].tolist()) else 0
    with np.errstate(all="ignore"):
        ordered = _ordered(tensor, [list(row) for row in gap])
    return None if ordered.all() else int(ordered.argmin())


def crossing_error(where: str) -> CertificateError:
    """The error for a bracket whose ends have crossed."""
    return CertificateError(
        f"The lower bound lies above the tensor{where}, by more than round-off, so the bracket is "
        "false. Train with certificate='residual', or leave the bounds out."
    )


def _ordered(tensor: Any, rows: list[list[Any]]) -> Any:
    """Whether every pivot of the padded gap is positive. Entries are floats or arrays."""
    ordered: Any = True
    for k, row in enumerate(rows):
        pivot = row[k] + (ROUND_OFF * abs(tensor[k][k]) + TINY)
        ordered = ordered & (pivot > 0)
        if ordered is False:
            break
        for i in range(k + 1, len(rows)):
            factor, below = row[i] / pivot, rows[i]
            for j in range(i, len(rows)):
                below[j] = below[j] - factor * row[j]
    return ordered
