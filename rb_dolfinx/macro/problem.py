"""The homogenized boundary-value problem."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import dolfinx
import numpy as np
import ufl

from rb_dolfinx.cell.geometry import Geometry
from rb_dolfinx.core.archive import PathLike
from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.errors import CertificateError, InputError
from rb_dolfinx.core.parameters import real_array, require_whole
from rb_dolfinx.macro.conditions import Conditions
from rb_dolfinx.macro.equations import Equations
from rb_dolfinx.macro.field import DrivenField, EffectiveField, require_mesh, unknown_shape
from rb_dolfinx.macro.localization import LocalFields, localize, require_thermal
from rb_dolfinx.macro.output import cell_means, write_functions
from rb_dolfinx.macro.probe import probe
from rb_dolfinx.macro.reconstruction import Reconstruction, reconstruct
from rb_dolfinx.macro.sources import Sources, depends_on, is_ufl
from rb_dolfinx.macro.tangent import Tangent
from rb_dolfinx.online.model import Model, parts_of
from rb_dolfinx.online.result import Result, energies_of
from rb_dolfinx.runtime import jit
from rb_dolfinx.runtime.interrupts import deferred_interrupts
from rb_dolfinx.runtime.parallel import anywhere, comm_of, total
from rb_dolfinx.runtime.solver import Options


class _Solution(NamedTuple):
    """A copy of what a solve used and found at this rank's points, and figures over all ranks."""

    u: dolfinx.fem.Function
    geometry: Geometry
    parameters: dict[str, Array]
    heat: dict[str, Array]
    result: Result
    loads: Array
    weights: Array
    energy_norm: float
    error_bound: float
    max_relative_bound: float


class MacroProblem:
    """-div(stress) = source, with stress = tensor(μ(x)) strain(u) - β(μ(x)) temperature.

    For conduction the strain is the gradient of u. A *value* below is a number, a UFL expression,
    a DOLFINx function or constant, a callable of ``x``, or a list of those with one for each
    component. A *where* is a callable that marks points of the boundary, or an array of facets.

    The bounds and `write` describe the last solve, whatever has changed since. `reconstruct` and
    `localize` refuse once ``u``, the mesh, a parameter or the temperature has changed. The
    constructor and the methods are collective, while any one rank may read the properties.

    Args:
        model: The cell model.
        mesh: The macro mesh.
        mu: The field of each parameter, as for `EffectiveField`. An expression in ``u`` makes
            the problem nonlinear; it is then solved by Newton's method.
        dirichlet: Pairs ``(where, value)``, or `DirichletBC` objects. In a list, None
            leaves that component free.
        neumann: Pairs ``(where, value)`` for stress · normal: the inflow, or the traction.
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
        InputError: A field or a condition is invalid, or the Dirichlet conditions leave a constant
            or a rigid motion free.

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
        dirichlet: Sequence[Any] = (),
        neumann: Sequence[Any] = (),
        source: Any = 0.0,
        temperature: Any = None,
        degree: int | None = None,
        u: dolfinx.fem.Function | None = None,
        petsc_options: Options | None = None,
    ) -> None:
        parts = parts_of(model)
        kinematics = parts.kinematics
        self._model, self._mesh, self._kinematics = model, mesh, kinematics
        self._mu, self._temperature = dict(parts.ranges.check_names(mu)), temperature
        self._solution: _Solution | None = None
        self._fault = parts.bracket_fault
        self.u = _unknown(model, mesh, _degree(mesh, degree), u)
        self.residuals: list[float] = []
        space = self.u.function_space
        degree = space.ufl_element().degree
        self._rule = _rule(mesh, degree)
        self._field = field = DrivenField(model, mesh, self._mu, self._rule)
        self.field: EffectiveField = field
        self._conditions = conditions = Conditions(self.u, dirichlet)

        load = field.strain(self.u)
        stress = field.tensor * load
        if kinematics.thermal or temperature is not None:
            require_thermal(kinematics)
            heat = conditions.scalar(0.0 if temperature is None else temperature, "temperature")
            stress -= field.thermal_stress * heat
            load = ufl.as_vector([*load, heat])
        test = ufl.TestFunction(space)
        residual = ufl.inner(stress, field.strain(test)) * field.dx
        work = conditions.work(source, neumann, test, 2 * degree + 2)
        modes, symmetric = conditions.require_support(kinematics), parts.reduced.primal.symmetric
        coupled = {name: value for name, value in self._mu.items() if depends_on(value, self.u)}
        self._tangent = Tangent(model, field, coupled, self.u, load) if coupled else None
        self._equations = Equations(
            self.u, residual - work, conditions, modes, symmetric, self._tangent, petsc_options
        )
        self._comm, points = comm_of(mesh), Geometry.of(mesh).rule(self._rule)[0]
        self._load = jit.expression(self._comm, load, points)
        # The load holds only the interpolant of a callable, so a change would not show there.
        is_callable = callable(temperature) and not is_ufl(temperature)
        self._heat = Sources(mesh, {"temperature": temperature} if is_callable else {}, points)

    @staticmethod
    def samples(
        mesh: dolfinx.mesh.Mesh, mu: Mapping[str, Any], *, degree: int | None = None
    ) -> dict[str, Array]:
        """The parameter values that such a problem asks for, to pass to ``train(samples=...)``.

        Collective.

        Args:
            mesh: The macro mesh.
            mu: The field of each parameter, as for `EffectiveField`.
            degree: The degree of the Lagrange elements; by default that of the mesh's geometry.

        Returns:
            For each name, its values at the quadrature points of all ranks.

        Raises:
            InputError: The mesh, a field or the degree is invalid.
        """
        return EffectiveField.samples(mesh, mu, degree=_rule(mesh, _degree(mesh, degree)))

    def solve(self) -> dolfinx.fem.Function:
        """Solve with the current parameters and data.

        After any error, Ctrl-C included, ``u`` is as it was. Collective.

        Returns:
            The solution ``u``.

        Raises:
            InputError: A parameter is NaN or out of range, at the solution if it depends on it.
            SolverError: A solver did not converge.
        """
        self._solution, self.residuals, start = None, [], self.u.x.array.copy()
        try:
            with deferred_interrupts(self._comm) as stop_if_interrupted:
                solution = self._solve(stop_if_interrupted)
        except BaseException:
            self.u.x.array[:] = start  # so that a smaller load step can follow
            raise
        self._solution = solution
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
        return self._solved().energy_norm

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
            self._model, self.u, self._mu, where, epsilon=epsilon, temperature=self._temperature
        )

    def localize(self, x: Any) -> LocalFields:
        """The strain and the stress inside the cell at one macro point; see `localize`.

        Collective.

        Args:
            x: The coordinates of the point.

        Returns:
            The fields in the cell there.

        Raises:
            InputError: There is no solve yet, its data have changed since, or the point lies
                outside the mesh.
        """
        self._require_unchanged()
        point = real_array(x, "x").reshape(1, -1)
        if point.size > 3:
            raise InputError("localize takes one point at a time.")
        state = probe(self._model, self.u, self._mu, self._temperature, point)
        strain, heat = np.split(state.loads[0], [self._kinematics.strains])
        return localize(self._model, state.mu.point(0), strain, temperature=heat.sum())

    def write(self, path: PathLike) -> None:
        """Write u and each cell's strain, stress, tensor, bound and parameters to a .vtu file.

        Collective.

        Args:
            path: The file, whose name ends in .vtu.

        Raises:
            InputError: There is no solve yet, or the name has another ending.
            FileError: The file cannot be written.
        """
        solution, strains = self._solved(), self._kinematics.strains
        result, loads = solution.result, solution.loads
        stress = np.einsum("...ij,...j->...i", result.tensor, loads[..., :strains])
        if self._kinematics.thermal:
            stress -= result.thermal_stress * loads[..., strains:]
        fields = {
            "strain": loads[..., :strains],
            "stress": stress,
            "tensor": result.tensor,
            **({} if self._fault else {"relative_bound": result.relative_bound}),
            **{f"mu_{name}": values for name, values in solution.parameters.items()},
        }
        means = cell_means(self._kinematics, solution.weights, fields)
        write_functions(path, solution.geometry, solution.u, means)

    def __repr__(self) -> str:
        space = self.u.function_space
        unknowns = space.dofmap.index_map.size_global * space.dofmap.bs
        kind = "Linear" if self._tangent is None else "Nonlinear"
        state = "not solved yet"
        if self._solution is not None:
            state = f"worst relative bound of the tensor {self._solution.max_relative_bound:.2e}"
        return f"{kind} {self._kinematics.name} macro problem with {unknowns:,} unknowns, {state}"

    def _solve(self, stop_if_interrupted: Callable[[], None]) -> _Solution:
        self._conditions.refresh()
        if self._tangent is None:
            parameters = self._update()
            return self._record(parameters, self._equations.solve_linear())
        self.residuals = self._equations.solve_nonlinear(self._tangent, stop_if_interrupted)
        try:
            return self._record(self._update(), None)
        except InputError as error:
            raise InputError(f"The solution leaves the trained range. {error}") from None

    def _update(self) -> dict[str, Array]:
        parameters = _copies(self._field.current_parameters())
        self._field.assign(parameters, bounds=True)
        return parameters

    def _record(self, parameters: dict[str, Array], correction: Array | None) -> _Solution:
        """The solution as it stands, which ``correction``, if known, would make exact."""
        geometry, result, loads = Geometry.of(self._mesh), self.field.result, self._loads()
        weights, strains = geometry.weights(*geometry.rule(self._rule)), self._kinematics.strains

        def root_integral(density: Array) -> float:
            return float(np.sqrt(np.abs(total(self._comm, (weights * density).sum()))))

        bound = np.inf
        if correction is not None and not self._fault:
            exact = loads
            if anywhere(self._comm, correction):
                with self._equations.shifted(correction):
                    exact = self._loads()
            miss = (exact - loads)[..., :strains]
            # The full tensor's energy is at most the reduced one's plus the entrywise bound's.
            solver_error = _energy(result.tensor, miss) + _energy(result.bound, np.abs(miss))
            bound = root_integral(energies_of(result).stress_error(exact)) + root_integral(
                solver_error
            )
        return _Solution(
            u=self.u.copy(),
            geometry=replace(geometry, points=geometry.points.copy()),
            parameters=parameters,
            heat=_copies(self._heat()),
            result=result,
            loads=loads,
            weights=weights,
            energy_norm=root_integral(_energy(result.tensor, loads[..., :strains])),
            error_bound=bound,
            max_relative_bound=np.inf if self._fault else self.field.max_relative_bound,
        )

    def _loads(self) -> Array:
        """The strain, and the temperature if there is one, at this rank's quadrature points."""
        cells = np.arange(len(Geometry.of(self._mesh).cells), dtype=np.int32)
        return self._load.eval(self._mesh, cells)

    def _require_unchanged(self) -> None:
        """Values between the quadrature points come from the user's objects, as they are now."""
        solution, parameters = self._solved(), self._field.current_parameters()
        pairs = [
            ("u", self.u.x.array, solution.u.x.array),
            ("The mesh", Geometry.of(self._mesh).points, solution.geometry.points),
            *((f"The parameter {n!r}", parameters[n], v) for n, v in solution.parameters.items()),
            *(("The temperature", values, solution.heat[n]) for n, values in self._heat().items()),
            ("The temperature", self._loads(), solution.loads),
        ]
        for what, current, solved in pairs:
            if anywhere(self._comm, current != solved):
                raise InputError(f"{what} has changed since the last solve: call solve() again.")

    def _bounded(self) -> _Solution:
        if self._fault:
            raise CertificateError(self._fault)
        return self._solved()

    def _solved(self) -> _Solution:
        if self._solution is None:
            raise InputError("The macro problem has no solution yet: call solve() first.")
        return self._solution


def _energy(matrices: Array, vectors: Array) -> Array:
    return np.einsum("...i,...ij,...j->...", vectors, matrices, vectors)


def _copies(arrays: Mapping[str, Array]) -> dict[str, Array]:
    """A callable may return an array that its owner changes later."""
    return {name: values.copy() for name, values in arrays.items()}


def _degree(mesh: dolfinx.mesh.Mesh, degree: int | None) -> int:
    require_mesh(mesh)
    degree = Geometry.of(mesh).degree if degree is None else degree
    require_whole("degree", degree, 1)
    return degree


def _rule(mesh: dolfinx.mesh.Mesh, degree: int) -> int:
    geometry = Geometry.of(mesh)
    return geometry.positive_degree(geometry.quadrature_degree(degree))


def _unknown(
    model: Model, mesh: dolfinx.mesh.Mesh, degree: int, u: dolfinx.fem.Function | None
) -> dolfinx.fem.Function:
    kinematics = parts_of(model).kinematics
    if Geometry.of(mesh).dim != kinematics.dim:
        raise InputError(f"The model needs a {kinematics.dim}D DOLFINx mesh.")
    shape = unknown_shape(kinematics)
    if u is None:
        return dolfinx.fem.Function(
            dolfinx.fem.functionspace(mesh, ("Lagrange", degree, shape)), name="u"
        )
    suitable = isinstance(u, dolfinx.fem.Function) and u.function_space.mesh is mesh
    if not suitable or u.ufl_shape != shape or u.ufl_element().sobolev_space != ufl.H1:
        raise InputError(f"u must be a Lagrange function of shape {shape} on the macro mesh.")
    return u
