"""Scalar fields on a macro mesh, given as numbers, UFL expressions or callables of x."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import dolfinx
import numpy as np
import ufl

from rb_dolfinx.cell.shape import lives_on
from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.errors import InputError
from rb_dolfinx.core.parameters import real_array
from rb_dolfinx.runtime import compat, jit
from rb_dolfinx.runtime.interrupts import user_code
from rb_dolfinx.runtime.parallel import comm_of


def is_ufl(source: Any) -> bool:
    """Whether something is a UFL expression, as DOLFINx functions and constants are."""
    return isinstance(source, ufl.core.expr.Expr)


def depends_on(source: Any, u: dolfinx.fem.Function) -> bool:
    """Whether a field is an expression in ``u``."""
    return is_ufl(source) and u in ufl.algorithms.extract_coefficients(source)


def padded(points: Array) -> Array:
    """Points as callables take them: a new array of shape ``(3, points)``."""
    x = np.zeros((3, len(points)))
    x[: points.shape[1]] = points.T
    return x


def owned_cells(mesh: dolfinx.mesh.Mesh) -> np.ndarray:
    """The indices of this rank's cells."""
    return np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)


def points_in(mesh: dolfinx.mesh.Mesh, cells: np.ndarray, reference: Array) -> Array:
    """The same reference points in each cell, as rows of three coordinates."""
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    shapes = compat.tabulate(element, 0, reference)[0]
    return (shapes @ mesh.geometry.x[compat.cell_nodes(mesh)[cells]]).reshape(-1, 3)


def call(name: str, source: Any, points: Array) -> Array:
    """A number, or a callable of coordinates of shape ``(3, points)``, at some points."""
    if callable(source):
        source = source(padded(points))
    elif np.ndim(source) or isinstance(source, str):
        raise InputError(f"{name!r} must be a number, a UFL expression or a callable of x.")
    values = real_array(source, f"The field {name!r}")
    if values.shape not in ((), (len(points),)):
        raise InputError(f"The callable for {name!r} must return one value for each point.")
    return np.broadcast_to(values, len(points))


class Sources:
    """Named scalar fields, evaluated at the same reference points of many cells."""

    def __init__(
        self, mesh: dolfinx.mesh.Mesh, sources: Mapping[str, Any], reference: Array
    ) -> None:
        if not isinstance(sources, Mapping):
            raise InputError(f"Expected a mapping from parameter names to fields, not {sources!r}.")
        self._mesh, self._reference = mesh, reference
        expressions = {n: s for n, s in sources.items() if is_ufl(s)}
        for name, source in expressions.items():
            require_field(mesh, name, source, reference, ())
        # One kernel for all compiles, loads and runs several times faster than one for each.
        self._names, self._compiled = list(expressions), None
        if expressions:
            stacked = ufl.as_vector([*expressions.values()])
            self._compiled = jit.expression(comm_of(mesh), stacked, reference)
        self._plain = {n: s for n, s in sources.items() if not is_ufl(s)}
        owned = mesh.topology.index_map(mesh.topology.dim).size_local
        self.shape = (owned, len(reference))

    def __call__(self, cells: np.ndarray | None = None) -> dict[str, Array]:
        """The current values, of shape (cells, points). By default on all owned cells."""
        mesh = self._mesh
        cells = owned_cells(mesh) if cells is None else cells
        values: dict[str, Array] = {}
        if self._compiled:
            columns = self._compiled.eval(mesh, cells).reshape(-1, len(self._names)).T
            values |= zip(self._names, columns, strict=True)
        if self._plain:
            points = points_in(mesh, cells, self._reference)
            with user_code(comm_of(mesh)):
                values |= {name: call(name, source, points) for name, source in self._plain.items()}
        return {name: array.reshape(len(cells), self.shape[1]) for name, array in values.items()}


def require_field(
    mesh: dolfinx.mesh.Mesh, name: str, source: Any, reference: Array, shape: tuple[int, ...]
) -> None:
    """Refuse a UFL expression that has no real values of this shape at the reference points."""
    usable = source.ufl_shape == shape and not ufl.algorithms.extract_arguments(source)
    if not usable or not lives_on(source, mesh):
        kind = "matrix" if shape else "scalar"
        raise InputError(f"The field {name!r} must be a {kind} on the macro mesh.")
    if (dtype := np.dtype(getattr(source, "dtype", np.float64))) != np.float64:
        raise InputError(f"The field {name!r} must hold real numbers of type float64, not {dtype}.")
    for function in ufl.algorithms.extract_coefficients(source):
        if function.ufl_element().is_quadrature:
            own = function.ufl_element().custom_quadrature()[0]
            if own.shape != reference.shape or not np.allclose(own, reference):
                raise InputError(
                    f"The field {name!r} holds a quadrature function, which has no values at "
                    "the points needed here. Interpolate it into a Lagrange or DG space."
                )
