"""Cells cut out of a medium that is not periodic."""

from __future__ import annotations

import math
from typing import Any

from mpi4py import MPI

import numpy as np

from rb_dolfinx.cell.boundary import require_boundary
from rb_dolfinx.cell.builder import require_mesh_fits
from rb_dolfinx.cell.cell import cell_from_arrays
from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.errors import InputError
from rb_dolfinx.core.names import COORDINATES
from rb_dolfinx.core.parameters import real_array
from rb_dolfinx.formulas.formula import variable
from rb_dolfinx.fullorder.oversampling import averaged_over
from rb_dolfinx.library.grids import graded_axis, grid
from rb_dolfinx.physics.algebra import separate
from rb_dolfinx.physics.conduction import Conduction
from rb_dolfinx.physics.material import parse_array

# In elements: a thinner margin is none, and a thinner last layer joins the one before it.
_NO_MARGIN, _THINNEST_LAYER = 1e-6, 0.1


def window(
    conductivity: Any,
    *,
    h: float,
    box: Any = ((0.0, 1.0), (0.0, 1.0)),
    n: int = 32,
    degree: int = 1,
    boundary: str = "periodic",
    oversampling: float = 1,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Conduction:
    """The window A(x + h y) of a medium, for y in the unit square or cube (Boyaval's Theorem 1).

    The parameters are the position x0, x1 (and x2) of the window's low corner.

    For the conductivity 1 / (2 + 1.8 cos), the default mesh is 0.2%, 0.7% and 2.9% too high with
    one, two and four periods in the window. An ``n`` of 14 for each period gives 1%. Collective.

    Args:
        conductivity: A formula in x0, x1 (and x2), or a d × d nested list of them.
        h: The side of the window: large beside the oscillations, small beside their envelope.
        box: The range ``(low, high)`` of each coordinate.
        n: The number of elements along a side.
        degree: The degree of the finite elements, 1 or 2.
        boundary: The conditions on the faces: "periodic", "mirror", "dirichlet" or "neumann".
        oversampling: Solve on a window that many times as wide, with the same centre and element
            size, to keep the faces' error out. The tensor is then the mean flux over the mean
            gradient in the window itself. It is not symmetric: it has a ``bound`` but no ``lower``.
        comm: The ranks that share the cell.

    Returns:
        The problem, to solve or to train.

    Raises:
        InputError: An argument is invalid, or the conductivity is not positive somewhere.
    """
    ends, side = real_array(box, "box"), real_array(h, "h")
    if ends.shape not in ((2, 2), (3, 2)) or side.ndim or not 0 < side < np.inf:
        raise InputError("A window needs a positive h, and a box of 2 or 3 (low, high) pairs.")
    factor = real_array(oversampling, "oversampling")
    if factor.ndim or not 1 <= factor < np.inf:
        raise InputError(f"oversampling must be a finite number, 1 or more, not {oversampling!r}.")
    require_boundary(boundary)
    dim = len(ends)
    material = _medium(conductivity, float(side), np.zeros(dim))
    if all(separate(entry, set(COORDINATES)) is not None for entry in material.flat):
        # Expanded about a far origin, a polynomial's terms would nearly cancel.
        material = _medium(conductivity, float(side), np.nan_to_num(np.clip(0.0, *ends.T)))
    inner = graded_axis(n, [])
    elements = math.ceil(min(n * float(factor), 1e30)) ** dim
    require_mesh_fits(comm, dim, elements, f"A window of {elements:.3g} elements")
    margin = _margin(n, float(factor - 1) / 2)
    axis = np.r_[-margin[::-1], inner, 1 + margin]
    names = {"window": 0, "oversampling margin": 1} if len(margin) else {}
    data = grid([axis] * dim, lambda y: (np.abs(y - 0.5) > 0.5).any(axis=1), names)
    problem = Conduction(
        cell_from_arrays(comm, data, boundary=boundary),
        dict.fromkeys((0, 1) if len(margin) else (0,), material.tolist()),
        parameters={f"x{k}": pair for k, pair in enumerate(ends)},
        degree=degree,
    )
    return averaged_over(problem, [0]) if len(margin) else problem


def _medium(conductivity: Any, side: float, anchor: Array) -> np.ndarray:
    """A(x + h y), as formulas in x - anchor and anchor + h y."""
    scope = {
        f"x{k}": (variable(f"x{k}") - point) + (point + side * variable(f"y{k}"))
        for k, point in enumerate(anchor.tolist())
    }
    return parse_array(conductivity, scope, [(), (len(anchor),) * 2])


def _margin(n: int, width: float) -> Array:
    """The ends of layers of thickness 1 / n, the last of which takes what is left of a width."""
    if n * width < _NO_MARGIN:
        return np.empty(0)
    return np.r_[np.arange(1, math.ceil(n * width - _THINNEST_LAYER)) / n, width]
