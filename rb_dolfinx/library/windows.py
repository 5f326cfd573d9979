"""Cells cut out of a medium that is not periodic."""

from __future__ import annotations

from typing import Any

from mpi4py import MPI

import numpy as np

from rb_dolfinx.cell.cell import cell_from_arrays
from rb_dolfinx.core.errors import InputError
from rb_dolfinx.core.parameters import real_array
from rb_dolfinx.formulas.formula import variable
from rb_dolfinx.library.grids import graded_axis, grid
from rb_dolfinx.physics.conduction import Conduction
from rb_dolfinx.physics.material import parse_array


def window(
    conductivity: Any,
    *,
    h: float,
    box: Any = ((0.0, 1.0), (0.0, 1.0)),
    n: int = 32,
    degree: int = 1,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Conduction:
    """The window A(x + h y) of a medium, repeated periodically (Boyaval's Theorem 1).

    The parameters are the position x0, x1 (and x2) of the window's low corner.

    For the conductivity 1 / (2 + 1.8 cos), the default mesh is 0.2%, 0.7% and 2.9% too high with
    one, two and four periods in the window. An ``n`` of 14 for each period gives 1%. Collective.

    Args:
        conductivity: A formula in x0, x1 (and x2), or a d × d nested list of them.
        h: The side of the window: large beside the oscillations, small beside their envelope.
        box: The range ``(low, high)`` of each coordinate.
        n: The number of elements along a side.
        degree: The degree of the finite elements, 1 or 2.
        comm: The ranks that share the cell.

    Returns:
        The problem, to solve or to train.

    Raises:
        InputError: An argument is invalid, or the conductivity is not positive somewhere.
    """
    ends, side = real_array(box, "box"), real_array(h, "h")
    if ends.shape not in ((2, 2), (3, 2)) or side.ndim or not 0 < side < np.inf:
        raise InputError("A window needs a positive h, and a box of 2 or 3 (low, high) pairs.")
    dim = len(ends)
    scope = {f"x{k}": variable(f"x{k}") + float(side) * variable(f"y{k}") for k in range(dim)}
    material = parse_array(conductivity, scope, [(), (dim, dim)]).tolist()
    cell = cell_from_arrays(comm, grid([graded_axis(n, [])] * dim, lambda y: 0 * y[:, 0], {}))
    return Conduction(
        cell, {0: material}, parameters=dict(zip(scope, ends, strict=True)), degree=degree
    )
