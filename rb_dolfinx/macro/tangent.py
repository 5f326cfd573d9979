"""Parameters that depend on the macro solution."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import dolfinx
import numpy as np
import ufl

from rb_dolfinx.core.arrays import Array
from rb_dolfinx.fullorder.mesh.forms import quadrature_function
from rb_dolfinx.macro.field import DrivenField, fill
from rb_dolfinx.online.model import Model, parts_of
from rb_dolfinx.online.rotation import strain_rotation
from rb_dolfinx.runtime.parallel import comm_of, together


class Tangent:
    """The coefficient along Newton's iterates, and its share of the consistent tangent.

    An iterate may leave the trained range. The model is continued there as a constant, so the
    iteration can find its way back; the caller checks the answer against the true range.

    Args:
        coupled: The parameters that are expressions in ``u``.
        load: The macroscopic strain, followed by the temperature if the model has one.

    Attributes:
        form: Σ (∂tensor/∂μ load) · strain(v) ∂μ/∂u.
    """

    def __init__(
        self,
        model: Model,
        field: DrivenField,
        coupled: Mapping[str, Any],
        u: dolfinx.fem.Function,
        load: ufl.core.expr.Expr,
    ) -> None:
        self._parts, self._field, space = parts_of(model), field, u.function_space
        self._comm, kinematics = comm_of(space.mesh), self._parts.kinematics
        degree, shape = (
            field.dx.metadata()["quadrature_degree"],
            (kinematics.strains, kinematics.loads),
        )
        self._slopes = {name: quadrature_function(space.mesh, degree, shape) for name in coupled}
        test, trial = field.strain(ufl.TestFunction(space)), ufl.TrialFunction(space)
        terms = []
        for name, source in coupled.items():
            slope = self._slopes[name]
            change = ufl.algorithms.expand_derivatives(ufl.derivative(source, u, trial))
            # Where the slope is zero, the change may be undefined.
            guarded = ufl.conditional(
                ufl.gt(ufl.inner(slope, slope), 0), change, 0 * trial[(0,) * len(u.ufl_shape)]
            )
            terms.append(ufl.inner(slope * load, test) * guarded)
        self.form = sum(terms) * field.dx

    def follow(self) -> None:
        """Update the tensor for the current iterate."""
        self._field.assign(self._clamped()[0], bounds=False)

    def linearize(self) -> None:
        """Update the derivatives of the tensor for the current iterate."""
        values, inside = self._clamped()
        with together(self._comm):
            gradient = parts_of(self._field.model).reduced.gradient(
                self._parts.ranges.check(values)
            )
        turns = self._field.turns
        to_cell = None if turns is None else strain_rotation(self._parts.kinematics, turns)
        for name, slope in self._slopes.items():
            part = gradient[:, :, list(self._parts.ranges).index(name)]
            if to_cell is not None:
                part = to_cell.swapaxes(-1, -2) @ part @ to_cell
            fill(slope, part[:, :, : slope.ufl_shape[0]] * inside[name][..., None, None])

    def _clamped(self) -> tuple[dict[str, Array], dict[str, np.ndarray]]:
        values, inside = self._field.current_parameters(), {}
        for name in self._slopes:
            low, high = self._parts.ranges[name]
            inside[name] = (low <= values[name]) & (values[name] <= high)
            values[name] = np.clip(np.nan_to_num(values[name], nan=(low + high) / 2), low, high)
        return values, inside
