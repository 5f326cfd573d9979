"""The homogenized boundary-value problem."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import dolfinx
import numpy as np
import ufl

from rb_dolfinx.core.archive import PathLike
from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.errors import CertificateError, InputError
from rb_dolfinx.core.parameters import real_array
from rb_dolfinx.macro.conditions import Conditions
from rb_dolfinx.macro.deck import export_field
from rb_dolfinx.macro.equations import Equations
from rb_dolfinx.macro.field import DrivenField, EffectiveField
from rb_dolfinx.macro.localization import LocalFields, loaded_cells, require_thermal
from rb_dolfinx.macro.orientation import loads_in_cell
from rb_dolfinx.macro.probe import probe
from rb_dolfinx.macro.reactions import reaction
from rb_dolfinx.macro.reconstruction import Reconstruction, reconstruct
from rb_dolfinx.macro.recorder import Figures, Recorder, copies
from rb_dolfinx.macro.solution import MacroSolution
from rb_dolfinx.macro.sources import depends_on
from rb_dolfinx.macro.space import element_degree, rule_degree, unknown
from rb_dolfinx.macro.supports import Supports
from rb_dolfinx.macro.tangent import Tangent
from rb_dolfinx.online.model import Model, parts_of
from rb_dolfinx.runtime.parallel import comm_of, together
from rb_dolfinx.runtime.solver import Options


class MacroProblem:
    """-div(stress) = source, with stress = tensor(μ(x)) strain(u) - β(μ(x)) temperature.

    For conduction the strain is the gradient of u. A *value* below is a number, a UFL expression,
    a DOLFINx function or constant, a callable of ``x``, or a list of those with one for each
    component. A *where* is a callable that marks points of the boundary, or an array of facets.

    The bounds, `peak_stress` and `write` describe the last solve, whatever has changed since.
    `reconstruct`, `localize` and `reaction` refuse once their data have changed. The constructor
    and the methods are collective, while any one rank may read the properties.

    Args:
        model: The cell model.
        mesh: The macro mesh.
        mu: The field of each parameter, as for `EffectiveField`. An expression in ``u`` makes
            the problem nonlinear; it is then solved by Newton's method.
        orientation: The rotation of the cell, as for `EffectiveField`.
        dirichlet: Pairs ``(where, value)``, or `DirichletBC` objects. In a list, None
            leaves that component free.
        neumann: Pairs ``(where, value)`` for stress · normal: the inflow, or the traction.
        robin: Triples ``(where, h, value)`` for stress · normal = h (value - u): convection, or an
            elastic support. h is a scalar value, or one for each component, and never negative.
        floating: Whether constants or rigid motions may be left free. The loads must then be in
            balance, and u has no mean along them.
        source: The heat source or the body force.
        temperature: The temperature change, for a model with thermal expansion.
        degree: The degree of the Lagrange elements, unless ``u`` is given. By default that of
            the mesh's geometry, since lower ones miss linear fields on curved cells.
        u: The function to solve for. A nonlinear solve starts from its values.
        petsc_options: Options of PETSc's KSP and SNES, in place of the automatic choice.

    Attributes:
        u: The solution.
        field: The `EffectiveField`, which `solve` updates.
        residuals: The relative residuals of the last Newton iteration; empty if linear.

    Raises:
        InputError: A field or a condition is invalid, or the conditions leave a constant or a
            rigid motion free without ``floating``.

    Example:
        >>> model = rb.train(rb.library.laminate())
        >>> mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
        >>> mu = {"fraction": 0.5, "sigma": 3.0}
        >>> ends = [(lambda x: x[1] < 1e-9, 0.0), (lambda x: x[1] > 1 - 1e-9, 1.0)]
        >>> problem = rb.MacroProblem(model, mesh, mu, dirichlet=ends)
        >>> u = problem.solve()
        >>> print(round(problem.energy_norm**2, 6))  # the conductivity across the layers
        1.5
    """

    def __init__(
        self,
        model: Model,
        mesh: dolfinx.mesh.Mesh,
        mu: Mapping[str, Any] | None = None,
        *,
        orientation: Any = None,
        dirichlet: Sequence[Any] = (),
        neumann: Sequence[Any] = (),
        robin: Sequence[Any] = (),
        floating: bool = False,
        source: Any = 0.0,
        temperature: Any = None,
        degree: int | None = None,
        u: dolfinx.fem.Function | None = None,
        petsc_options: Options | None = None,
    ) -> None:
        parts = parts_of(model)
        kinematics = parts.kinematics
        self._model, self._kinematics = model, kinematics
        self._mu, self._temperature = dict(parts.ranges.check_names(mu)), temperature
        self._orientation = orientation
        self._last: tuple[MacroSolution, Figures] | None = None
        self._fault = parts.bracket_fault
        self.u = unknown(model, mesh, element_degree(mesh, degree), u)
        self._comm = comm_of(mesh)
        if depends_on(orientation, self.u):
            raise InputError("The orientation depends on u. Only the parameters may.")
        if not isinstance(floating, bool | np.bool_):
            raise InputError(f"floating must be True or False, not {floating!r}.")
        self.residuals: list[float] = []
        space = self.u.function_space
        degree = space.ufl_element().degree
        rule = rule_degree(mesh, degree)
        self._field = field = DrivenField(model, mesh, self._mu, orientation, rule)
        self.field: EffectiveField = field
        self._conditions = conditions = Conditions(self.u, dirichlet, neumann, robin, source)

        load = field.strain(self.u)
        stress = field.tensor * load
        if kinematics.thermal or temperature is not None:
            require_thermal(kinematics)
            heat = conditions.scalar(0.0 if temperature is None else temperature, "temperature")
            stress -= field.thermal_stress * heat
            load = ufl.as_vector([*load, heat])
        test = ufl.TestFunction(space)
        residual = ufl.inner(stress, field.strain(test)) * field.dx - conditions.work(test)
        self._supports = Supports(self.u, conditions, kinematics, floating)
        symmetric = parts.reduced.symmetric
        coupled = {name: value for name, value in self._mu.items() if depends_on(value, self.u)}
        self._tangent = Tangent(model, field, coupled, self.u, load) if coupled else None
        self._equations = Equations(
            self.u, residual, conditions, self._supports, symmetric, self._tangent, petsc_options
        )
        self._recorder = Recorder(parts, self.u, field, conditions, load, temperature, rule)

    @staticmethod
    def samples(
        mesh: dolfinx.mesh.Mesh, mu: Mapping[str, Any], *, degree: int | None = None
    ) -> dict[str, Array]:
        """The parameter values that such a problem asks for, to pass to ``train(samples=...)``.

        They are the same for any orientation. Collective.

        Args:
            mesh: The macro mesh.
            mu: The field of each parameter, as for `EffectiveField`.
            degree: The degree of the Lagrange elements; by default that of the mesh's geometry.

        Returns:
            For each name, its values at the quadrature points of all ranks.

        Raises:
            InputError: The mesh, a field or the degree is invalid.
        """
        return EffectiveField.samples(
            mesh, mu, degree=rule_degree(mesh, element_degree(mesh, degree))
        )

    def solve(self) -> dolfinx.fem.Function:
        """Solve with the current parameters and data.

        After any error, Ctrl-C included, ``u`` is as it was. Collective.

        Returns:
            The solution ``u``.

        Raises:
            InputError: A parameter is NaN or out of range, at the solution if it depends on it;
                the orientation is no rotation; a Robin h is negative, rigid or holds too little;
                or the loads of a floating part are out of balance.
            SolverError: A solver did not converge.
        """
        self._last, self.residuals = None, []
        with self._equations.attempt() as stop_if_interrupted:
            last = self._solve(stop_if_interrupted)
        self._last = last
        return self.u

    @property
    def max_relative_bound(self) -> float:
        """The worst relative bound of the tensor over the quadrature points."""
        return self._bounded().max_relative_bound

    @property
    def error_bound(self) -> float:
        """A bound on the energy norm of the error that the reduction and the solver cause in ``u``.

        It compares with the same macro problem, with a full cell solve at each quadrature point.
        It is proven if ``model.certified``, and infinite if a bracket reaches down to zero.
        """
        if self._tangent is not None:
            raise CertificateError(
                "The error bound is proven for linear problems only. See max_relative_bound."
            )
        return self._bounded().error_bound

    @property
    def energy_norm(self) -> float:
        """√∫ strain · tensor strain, the scale of `error_bound`."""
        return self._solved()[1].energy_norm

    def reconstruct(self, where: Any, *, epsilon: float) -> Reconstruction:
        """The fine-scale solution at points or on a fine mesh; see `reconstruct`. Collective.

        Args:
            where: Points of shape ``(points, dim)``, or a fine DOLFINx mesh.
            epsilon: The period in the part over that of the cell.

        Returns:
            The fine-scale value and gradient.

        Raises:
            InputError: There is no solve yet, its data have changed since, or a point lies outside
                the mesh.
        """
        self._require_unchanged()
        return reconstruct(
            self._model,
            self.u,
            self._mu,
            where,
            epsilon=epsilon,
            temperature=self._temperature,
            orientation=self._orientation,
        )

    def localize(self, x: Any) -> LocalFields:
        """The strain and the stress inside the cell at macro points; see `localize`.

        Collective; each rank may ask for other points, or for none.

        Args:
            x: The coordinates, of shape ``(..., dim)``. A single point gives no leading axes.

        Returns:
            The fields in the cells there, turned into the frame of the part.

        Raises:
            InputError: There is no solve yet, its data have changed since, or a point lies
                outside the mesh.
        """
        self._require_unchanged()
        with together(self._comm):
            points = real_array(x, "x")
        shape = () if 0 < points.size <= 3 else points.shape[:-1]
        points = points.reshape(math.prod(shape), points.shape[-1] if shape else points.size)
        state = probe(self._model, self.u, self._mu, self._temperature, self._orientation, points)
        with together(self._comm):
            loads = loads_in_cell(self._kinematics, state.turns, state.loads)
            cells = loaded_cells(parts_of(self._model), state.mu, loads)
        return LocalFields(cells, shape, state.turns)

    def peak_stress(self) -> dict[int, Array]:
        """The largest von Mises stress, or flux, inside the cell, by phase and macro element.

        It localizes at every quadrature point, a block at a time, and `write` then includes it.
        In plane strain it includes σzz; a model that lacks that gives a `Notice`. Collective.

        Returns:
            For each phase's label, an array over the cells of the mesh that this rank owns.

        Raises:
            InputError: There is no solve yet.
        """
        return self._solved()[0].peak_stress()

    def reaction(self, where: Any) -> Any:
        """∫ stress · normal over a part of the boundary: the inflow, or the force on the part.

        It comes from the residual, so the reactions balance the loads to the solver's tolerance.
        Collective.

        Args:
            where: The facets. A callable also takes in the single fixed points that it marks.

        Returns:
            A number in conduction, and a vector in elasticity.

        Raises:
            InputError: There is no solve yet, its data have changed since, or ``where`` marks
                nothing.
        """
        solution, kinematics = self._require_unchanged(), self._kinematics
        self._recorder.require_same_loads(solution)
        stress = solution.mean(solution.stress) @ kinematics.strain
        stress = stress.reshape(-1, kinematics.components, kinematics.dim)
        force = reaction(self.u, self._conditions, self._equations.full_residual(), stress, where)
        return force if self.u.ufl_shape else float(force[0])

    def write(self, path: PathLike) -> None:
        """Write u and each cell's strain, stress, tensor, bound and parameters to a .vtu file.

        It holds the cell's axes if there is an orientation, and the peak stresses if `peak_stress`
        has been called since the solve. Collective.

        Args:
            path: The file, whose name ends in .vtu.

        Raises:
            InputError: There is no solve yet, or the name has another ending.
            FileError: The file cannot be written.
        """
        self._solved()[0].write(path)

    def export(self, path: PathLike) -> None:
        """Write the mesh for Abaqus or CalculiX, with each element's mean tensor as its material.

        The elements have the degree of ``u``, up to 2. Loads and supports are left out. Collective.

        Args:
            path: The file, whose name ends in .inp.

        Raises:
            InputError: There is no solve yet, the name has another ending, or a tensor is not
                symmetric and positive definite.
            FileError: The file cannot be written.
        """
        self._solved()
        export_field(path, self.field, degree=self.u.ufl_element().degree)

    def __repr__(self) -> str:
        space = self.u.function_space
        unknowns = space.dofmap.index_map.size_global * space.dofmap.bs
        kind = "Linear" if self._tangent is None else "Nonlinear"
        state = "not solved yet"
        if self._last is not None:
            state = f"worst relative bound of the tensor {self._last[1].max_relative_bound:.2e}"
        return f"{kind} {self._kinematics.name} macro problem with {unknowns:,} unknowns, {state}"

    def _solve(self, stop_if_interrupted: Callable[[], None]) -> tuple[MacroSolution, Figures]:
        self._conditions.refresh()
        self._supports.update()
        self._field.turns = self._field.current_turns()
        if self._tangent is None:
            parameters = self._update()
            self._supports.require_yielding(self.field.tensor.x.array)
            return self._recorder.record(
                parameters, self._equations, self._equations.solve_linear()
            )
        self.residuals = self._equations.solve_nonlinear(self._tangent, stop_if_interrupted)
        try:
            parameters = self._update()
        except InputError as error:
            raise InputError(f"The solution leaves the trained range. {error}") from None
        self._supports.require_yielding(self.field.tensor.x.array)
        return self._recorder.record(parameters, self._equations, None)

    def _update(self) -> dict[str, Array]:
        parameters = copies(self._field.current_parameters())
        self._field.assign(parameters, bounds=True)
        return parameters

    def _require_unchanged(self) -> MacroSolution:
        solution = self._solved()[0]
        self._recorder.require_unchanged(solution)
        return solution

    def _bounded(self) -> Figures:
        if self._fault:
            raise CertificateError(self._fault)
        return self._solved()[1]

    def _solved(self) -> tuple[MacroSolution, Figures]:
        if self._last is None:
            raise InputError("The macro problem has no solution yet: call solve() first.")
        return self._last
