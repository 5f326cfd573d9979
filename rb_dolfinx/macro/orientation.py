"""Fields of rotations, which turn the cell at each point of a part."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import dolfinx
import numpy as np

from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.errors import InputError
from rb_dolfinx.core.parameters import real_array
from rb_dolfinx.macro.sources import is_ufl, owned_cells, padded, points_in, require_field
from rb_dolfinx.online.kinematics import Kinematics
from rb_dolfinx.online.rotation import rotation_matrices, strain_rotation
from rb_dolfinx.runtime import jit
from rb_dolfinx.runtime.interrupts import user_code
from rb_dolfinx.runtime.parallel import comm_of, together

_SHAPES = ((), (2, 2), (3, 3))
_KINDS = "The orientation must be an angle or a 2 × 2 or 3 × 3 matrix"


class Orientation:
    """A field of rotations, evaluated at the same reference points of many cells."""

    def __init__(self, mesh: dolfinx.mesh.Mesh, source: Any, reference: Array) -> None:
        self._mesh, self._source, self._reference = mesh, source, reference
        if is_ufl(source):
            if source.ufl_shape not in _SHAPES:
                raise InputError(f"{_KINDS}, not of shape {source.ufl_shape}.")
            require_field(mesh, "orientation", source, reference, source.ufl_shape)
            self._compiled = jit.expression(comm_of(mesh), source, reference)

    def __call__(self, cells: np.ndarray | None = None) -> Array:
        """The current rotations, of shape (cells, points, dim, dim). Collective."""
        mesh, source, dim = self._mesh, self._source, self._mesh.geometry.dim
        cells = owned_cells(mesh) if cells is None else cells
        if is_ufl(source):
            with together(comm_of(mesh)):
                values = self._compiled.eval(mesh, cells).reshape(-1, *source.ufl_shape)
                turns = rotation_matrices(values, dim)
        else:
            with user_code(comm_of(mesh)):
                turns = rotations_at(source, points_in(mesh, cells, self._reference), dim)
        return turns.reshape(len(cells), len(self._reference), dim, dim)


def rotations_at(source: Any, points: Array, dim: int) -> Array:
    """An angle, a matrix or a callable of x at some points: shape (points, dim, dim)."""
    if callable(source):
        values = _called(source, points)
    elif (values := real_array(source, "The orientation")).shape not in _SHAPES:
        raise InputError(f"{_KINDS}, a UFL expression or a callable of x.")
    return np.broadcast_to(rotation_matrices(values, dim), (len(points), dim, dim))


def nearest_rotations(matrices: Array) -> Array:
    """The rotations closest to interpolated ones."""
    left, _, right = np.linalg.svd(matrices)
    left[..., -1] *= np.sign(np.linalg.det(left @ right))[..., None]
    return left @ right


def loads_in_cell(kinematics: Kinematics, turns: Array | None, loads: Array) -> Array:
    """Loads in the part's frame, of shape (points, loads), as the turned cells see them."""
    if turns is None:
        return loads
    seen = np.empty_like(loads)
    for part in np.array_split(np.arange(len(loads)), 1 + len(loads) // 10_000):
        seen[part] = np.einsum("pij,pj->pi", strain_rotation(kinematics, turns[part]), loads[part])
    return seen


def _called(source: Callable[[Array], Any], points: Array) -> Array:
    """A callable's angles or matrices, with the points first."""
    count = len(points)
    # Two or three points could not be told from the rows of a matrix.
    asked = np.tile(points, (2, 1)) if count in (2, 3) else points
    values, n = real_array(source(padded(asked)), "The orientation"), len(asked)
    if values.shape in _SHAPES:
        return values
    if values.shape in ((2, 2, n), (3, 3, n), (4, n), (9, n)):
        size = len(values) if values.ndim == 3 else round(len(values) ** 0.5)
        return np.moveaxis(values.reshape(size, size, n), -1, 0)[:count]
    if values.shape not in [(n, *shape) for shape in _SHAPES]:
        raise InputError(f"{_KINDS} at each point, but its callable gave the shape {values.shape}.")
    return values[:count]
