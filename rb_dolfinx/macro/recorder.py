"""Taking down what a macro solve used and found, and noticing when that has changed."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import dolfinx
import numpy as np
import ufl

from rb_dolfinx.cell.geometry import Geometry
from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.errors import InputError
from rb_dolfinx.macro.conditions import Conditions
from rb_dolfinx.macro.equations import Equations
from rb_dolfinx.macro.field import DrivenField
from rb_dolfinx.macro.solution import MacroSolution
from rb_dolfinx.macro.sources import Sources, is_ufl, owned_cells
from rb_dolfinx.online.parts import ModelParts
from rb_dolfinx.runtime import jit
from rb_dolfinx.runtime.parallel import anywhere, comm_of


class Figures(NamedTuple):
    """The figures of a solve, reduced over the ranks so that one alone may read them."""

    energy_norm: float
    error_bound: float
    max_relative_bound: float


class Recorder:
    """Reads a problem's data at its quadrature points. Collective.

    Args:
        load: The load of the cell: the strain of ``u``, and the temperature if there is one.
        temperature: The temperature as the user gave it.
        rule: The degree of the quadrature rule.
    """

    def __init__(
        self,
        parts: ModelParts,
        u: dolfinx.fem.Function,
        field: DrivenField,
        conditions: Conditions,
        load: Any,
        temperature: Any,
        rule: int,
    ) -> None:
        self._parts, self._u, self._field, self._conditions = parts, u, field, conditions
        self._mesh = mesh = u.function_space.mesh
        self._comm, (points, self._weights) = comm_of(mesh), Geometry.of(mesh).rule(rule)
        volume = abs(ufl.JacobianDeterminant(mesh))
        self._load = jit.expression(self._comm, ufl.as_vector([*load, volume]), points)
        # The load holds only the interpolant of a callable, so a change would not show there.
        is_callable = callable(temperature) and not is_ufl(temperature)
        self._heat = Sources(mesh, {"temperature": temperature} if is_callable else {}, points)

    def record(
        self, parameters: dict[str, Array], equations: Equations, correction: Array | None
    ) -> tuple[MacroSolution, Figures]:
        """The solution as it stands, which ``correction``, if known, would make exact."""
        geometry, (loads, volumes) = Geometry.of(self._mesh), self._at_points()
        solution = MacroSolution(
            parts=self._parts,
            u=self._u.copy(),
            geometry=replace(geometry, points=geometry.points.copy()),
            parameters=parameters,
            heat=copies(self._heat()),
            turns=self._field.turns,
            data=self._conditions.data(),
            result=self._field.result,
            loads=loads,
            weights=volumes * self._weights,
        )
        bound, fault = np.inf, self._parts.bracket_fault
        if correction is not None and not fault:
            exact = solution.loads
            if anywhere(self._comm, correction):
                with equations.shifted(correction):
                    exact = self._at_points()[0]
            bound = solution.error_bound(exact)
        worst = np.inf if fault else self._field.max_relative_bound
        return solution, Figures(solution.energy_norm(), bound, worst)

    def require_unchanged(self, solution: MacroSolution) -> None:
        """Values between the quadrature points come from the user's objects, as they are now."""
        parameters = self._field.current_parameters()
        pairs = [
            ("u", self._u.x.array, solution.u.x.array),
            ("The mesh", Geometry.of(self._mesh).points, solution.geometry.points),
            *((f"The parameter {n!r}", parameters[n], v) for n, v in solution.parameters.items()),
            *(("The temperature", values, solution.heat[n]) for n, values in self._heat().items()),
            ("The temperature", self._at_points()[0], solution.loads),
            ("The orientation", self._field.current_turns(), solution.turns),
        ]
        for what, current, solved in pairs:
            self._require_same(what, current, solved)

    def require_same_loads(self, solution: MacroSolution) -> None:
        """Refuse if the source or a load on the boundary has changed."""
        self._require_same("A load", self._conditions.data(), solution.data)

    def _at_points(self) -> tuple[Array, Array]:
        """The loads of the cell, and the Jacobian's determinant, at this rank's points."""
        values = self._load.eval(self._mesh, owned_cells(self._mesh))
        return values[..., :-1], values[..., -1]

    def _require_same(self, what: str, current: Any, solved: Any) -> None:
        equal = current is solved or np.array_equal(current, solved, equal_nan=True)
        if anywhere(self._comm, not equal):
            raise InputError(f"{what} has changed since the last solve: call solve() again.")


def copies(arrays: Mapping[str, Array]) -> dict[str, Array]:
    """Copies, since a callable may return an array that its owner changes later."""
    return {name: values.copy() for name, values in arrays.items()}
