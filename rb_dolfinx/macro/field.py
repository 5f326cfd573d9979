"""The effective tensor at the quadrature points of a macro mesh."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import basix
import dolfinx
import numpy as np
import ufl

from rb_dolfinx.macro.sources import Sources
from rb_dolfinx.offline.forms import quadrature_function, strain_of
from rb_dolfinx.online.errors import InputError
from rb_dolfinx.online.model import Model, contents_of
from rb_dolfinx.online.parameters import require_whole
from rb_dolfinx.online.program import Array
from rb_dolfinx.online.result import Result
from rb_dolfinx.runtime.parallel import joined, largest, together


class EffectiveField:
    """A model's tensor as a coefficient of any DOLFINx form.

    Args:
        model: The cell model.
        mesh: The macro mesh.
        mu: For each parameter: a number, a UFL expression, a DOLFINx function, or a callable of
            the coordinates ``x``, of shape ``(3, points)``.
        degree: The degree of the quadrature rule. Linear simplices need only 1, which takes
            one point for each cell; quadratic quadrilaterals and hexahedra need 4.
        bounds: Whether to compute the brackets too.

    Attributes:
        tensor: The tensor, a function on the quadrature points.
        thermal_stress: β likewise, if the model has thermal expansion; otherwise None.
        dx: The measure with those points. Forms with ``tensor`` must use it.
        result: The `Result` at this rank's points, of shape ``(cells, points)``.

    Raises:
        InputError: A parameter is unknown, missing, NaN or out of range.
    """

    result: Result

    def __init__(
        self,
        model: Model,
        mesh: dolfinx.mesh.Mesh,
        mu: Mapping[str, Any] | None = None,
        *,
        degree: int = 2,
        bounds: bool = True,
    ) -> None:
        self._set_up(model, mesh, mu, degree, bounds)
        self.update()

    @staticmethod
    def samples(
        mesh: dolfinx.mesh.Mesh, mu: Mapping[str, Any], *, degree: int = 2
    ) -> dict[str, Array]:
        """The parameter values that such a field asks for, to pass to ``train(samples=...)``."""
        values = Sources(mesh, mu, _points(mesh, degree))()
        return {name: joined(mesh.comm, array.ravel()) for name, array in values.items()}

    @property
    def max_relative_bound(self) -> float:
        """The worst relative bound over the quadrature points of all ranks."""
        return float(largest(self._comm, self.result.relative_bound))

    def strain(self, u: Any) -> ufl.core.expr.Expr:
        """What the tensor acts on: the gradient of ``u``, or its strain in Voigt order."""
        return strain_of(self._kinematics.strain, u)

    def update(self) -> None:
        """Evaluate the parameters and the model again, in one batch."""
        self._evaluate(self._sources(), self._bounds)

    def _set_up(
        self,
        model: Model,
        mesh: dolfinx.mesh.Mesh,
        mu: Mapping[str, Any] | None,
        degree: int,
        bounds: bool,
    ) -> None:
        contents = contents_of(model)
        self._model, self._kinematics, self._bounds = model, contents.kinematics, bounds
        self._sources = Sources(mesh, contents.ranges.check_names(mu), _points(mesh, degree))
        self._comm, size = mesh.comm, contents.kinematics.strains
        self.dx = ufl.Measure("dx", domain=mesh, metadata={"quadrature_degree": degree})
        self.tensor = quadrature_function(mesh, degree, (size, size))
        thermal = contents.kinematics.thermal
        self.thermal_stress = quadrature_function(mesh, degree, (size,)) if thermal else None

    def _evaluate(self, values: Mapping[str, Array], bounds: bool) -> None:
        with together(self._comm):
            self.result = self._model.evaluate(values, bounds=bounds)
        fill(self.tensor, self.result.tensor)
        if self.thermal_stress is not None:
            fill(self.thermal_stress, self.result.thermal_stress)


def fill(function: dolfinx.fem.Function, values: Array) -> None:
    """Set a quadrature function from its values on the owned cells."""
    space = function.function_space
    owned = space.mesh.topology.index_map(space.mesh.topology.dim).size_local
    function.x.array.reshape(-1, *function.ufl_shape)[space.dofmap.list[:owned]] = values
    function.x.scatter_forward()


def _points(mesh: dolfinx.mesh.Mesh, degree: int) -> Array:
    if not isinstance(mesh, dolfinx.mesh.Mesh):
        raise InputError(f"Expected a DOLFINx mesh, not {mesh!r}.")
    require_whole("degree", degree, 0)
    return np.asarray(basix.make_quadrature(mesh.basix_cell(), degree)[0])
