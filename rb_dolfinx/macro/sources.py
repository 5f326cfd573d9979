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
from rb_dolfinx.runtime import jit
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
    shapes = element.tabulate(0, reference)[0, :, :, 0]
    return (shapes @ mesh.geometry.x[mesh.geometry.dofmaps[0][cells]]).reshape(-1, 3)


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
        self._compiled = {n: self._compile(n, s) for n, s in sources.items() if is_ufl(s)}
        self._plain = {n: s for n, s in sources.items() if not is_ufl(s)}
        owned = mesh.topology.index_map(mesh.topology.dim).size_local
        self.shape = (owned, len(reference))

    def __call__(self, cells: np.ndarray | None = None) -> dict[str, Array]:
        """The current values, of shape (cells, points). By default on all owned cells."""
        mesh = self._mesh
        cells = owned_cells(mesh) if cells is None else cells
        values = {name: expression.eval(mesh, cells) for name, expression in self._compiled.items()}
        if self._plain:
            points = points_in(mesh, cells, self._reference)
            with user_code(comm_of(mesh)):
                values |= {name: call(name, source, points) for name, source in self._plain.items()}
        return {name: array.reshape(len(cells), self.shape[1]) for name, array in values.items()}

    def _compile(self, name: str, source: Any) -> dolfinx.fem.Expression:
        if source.ufl_shape:
            raise InputError(f"The field {name!r} must be a scalar on the macro mesh.")
        return compiled_field(self._mesh, name, source, self._reference)


def compiled_field(
    mesh: dolfinx.mesh.Mesh, name: str, source: Any, reference: Array
) -> dolfinx.fem.Expression:
    """A user's UFL expression, ready for the reference points. Collective."""
    if ufl.algorithms.extract_arguments(source) or not lives_on(source, mesh):
        kind = "matrix" if source.ufl_shape else "scalar"
        raise InputError(f"The field {name!r} must be a {kind} on the macro mesh.")
    for function in ufl.algorithms.extract_coefficients(source):
        if function.ufl_element().is_quadrature:
            own = function.ufl_element().custom_quadrature()[0]
            if own.shape != reference.shape or not np.allclose(own, reference):
                raise InputError(
                    f"The field {name!r} holds a quadrature function, which has no values at "
                    "the points needed here. Interpolate it into a Lagrange or DG space."
                )
    return jit.expression(comm_of(mesh), source, reference)
