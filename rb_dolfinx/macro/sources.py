"""Scalar fields on a macro mesh, given as numbers, UFL expressions or callables of x."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import dolfinx
import numpy as np
import ufl

from rb_dolfinx.cell.shape import lives_on
from rb_dolfinx.online.errors import InputError
from rb_dolfinx.online.parameters import real_array
from rb_dolfinx.online.program import Array
from rb_dolfinx.runtime.parallel import together


def is_ufl(source: Any) -> bool:
    """Whether something is a UFL expression, as DOLFINx functions and constants are."""
    return isinstance(source, ufl.core.expr.Expr)


def call(name: str, source: Any, points: Array) -> Array:
    """A number, or a callable of coordinates of shape ``(3, points)``, at some points."""
    if callable(source):
        source = source(np.pad(points, ((0, 0), (0, 3 - points.shape[1]))).T.copy())
    elif np.ndim(source):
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
        if not isinstance(mesh, dolfinx.mesh.Mesh) or not isinstance(sources, Mapping):
            raise InputError(
                "Expected a DOLFINx mesh, and a mapping from parameter names to fields."
            )
        self._mesh, self._sources, self._reference = mesh, sources, reference
        self.cells = np.arange(
            mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32
        )
        self._compiled: dict[str, tuple[Any, dolfinx.fem.Expression]] = {}

    def __call__(self, cells: np.ndarray | None = None) -> dict[str, Array]:
        """The current values, of shape (cells, points). By default on all owned cells."""
        cells, values = self.cells if cells is None else cells, {}
        shape = (len(cells), len(self._reference))
        for name, source in self._sources.items():
            if is_ufl(source):
                values[name] = self._expression(name, source).eval(self._mesh, cells).reshape(shape)
                continue
            points = self._points[cells] if callable(source) else np.empty((*shape, 3))
            with together(self._mesh.comm):
                values[name] = call(name, source, points.reshape(-1, points.shape[2])).reshape(
                    shape
                )
        return values

    def _expression(self, name: str, source: Any) -> dolfinx.fem.Expression:
        if name not in self._compiled or self._compiled[name][0] is not source:
            if source.ufl_shape or not lives_on(source, self._mesh):
                raise InputError(f"The field {name!r} must be a scalar on the macro mesh.")
            expression = dolfinx.fem.Expression(source, self._reference, comm=self._mesh.comm)
            self._compiled[name] = source, expression
        return self._compiled[name][1]

    @cached_property
    def _points(self) -> Array:
        coordinates = dolfinx.fem.Expression(ufl.SpatialCoordinate(self._mesh), self._reference)
        return coordinates.eval(self._mesh, self.cells)
