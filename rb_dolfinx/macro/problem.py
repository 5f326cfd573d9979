"""The homogenized boundary-value problem."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import dolfinx
import numpy as np
import ufl

from rb_dolfinx.cell.geometry import Geometry
from rb_dolfinx.macro.conditions import Conditions
from rb_dolfinx.macro.equations import Equations
from rb_dolfinx.macro.field import EffectiveField, require_mesh, unknown_shape
from rb_dolfinx.macro.localization import LocalFields, localize, require_thermal
from rb_dolfinx.macro.output import cell_means, write_functions
from rb_dolfinx.macro.probe import probe
from rb_dolfinx.macro.reconstruction import Reconstruction, reconstruct
from rb_dolfinx.macro.sources import depends_on
from rb_dolfinx.macro.tangent import Tangent
from rb_dolfinx.online.archive import PathLike
from rb_dolfinx.online.errors import CertificateError, Error, InputError
from rb_dolfinx.online.model import Model, contents_of
from rb_dolfinx.online.parameters import real_array, require_whole
from rb_dolfinx.online.program import Array
from rb_dolfinx.runtime import jit
from rb_dolfinx.runtime.parallel import comm_of, total
from rb_dolfinx.runtime.solver import Options


class _Solution(NamedTuple):
    """The loads and volumes of this rank's quadrature points, and figures over all ranks."""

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

    Under MPI every rank must call the methods, while any one rank may read the properties.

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
        contents = contents_of(model)
        kinematics = contents.kinematics
        self._model, self._mesh, self._kinematics = model, mesh, kinematics
        self._mu, self._temperature = dict(contents.ranges.check_names(mu)), temperature
        self._solution: _Solution | None = None
        self.u = _unknown(model, mesh, _degree(mesh, degree), u)
        self.residuals: list[float] = []
        space = self.u.function_space
        degree = space.ufl_element().degree
        self._rule = _rule(mesh, degree)
        self.field = field = EffectiveField.__new__(EffectiveField)
        field._set_up(model, mesh, self._mu, self._rule, bounds=True)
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
        modes, symmetric = conditions.require_support(kinematics), contents.reduced.primal.symmetric
        self._equations = Equations(
            self.u, residual - work, conditions, modes, symmetric, petsc_options
        )
        coupled = {name: value for name, value in self._mu.items() if depends_on(value, self.u)}
        self._tangent = Tangent(model, field, coupled, self.u, load) if coupled else None
        self._load = jit.expression(comm_of(mesh), load, Geometry.of(mesh).rule(self._rule)[0])

    @staticmethod
    def samples(
        mesh: dolfinx.mesh.Mesh, mu: Mapping[str, Any], *, degree: int | None = None
    ) -> dict[str, Array]:
        """The parameter values that such a problem asks for, to pass to ``train(samples=...)``."""
        return EffectiveField.samples(mesh, mu, degree=_rule(mesh, _degree(mesh, degree)))

    def solve(self) -> dolfinx.fem.Function:
        """Solve with the current parameters and data, and return ``u``.

        Raises:
            InputError: A parameter is NaN or out of range, at the solution if it depends on it.
            SolverError: A solver did not converge. After either error ``u`` is as it was.
        """
        self._solution, start = None, self.u.x.array.copy()
        self._conditions.refresh()
        try:
            self._solve()
        except Error:
            self.u.x.array[:] = start  # so that a smaller load step can follow
            raise
        self._solution = self._measure()
        return self.u

    @property
    def max_relative_bound(self) -> float:
        """The worst relative bound of the tensor over the quadrature points."""
        return self._solved().max_relative_bound

    @property
    def error_bound(self) -> float:
        """A bound on the energy norm of the error that the reduction causes in ``u``.

        It compares with the same macro problem, with a full cell solve at each quadrature point.
        It is proven if ``model.certified``, and infinite if a bracket reaches down to zero.
        """
        if self._tangent is not None:
            raise CertificateError(
                "The error bound is proven for linear problems only. See max_relative_bound."
            )
        return self._solved().error_bound

    @property
    def energy_norm(self) -> float:
        """√∫ strain · tensor strain, the scale of `error_bound`."""
        return self._solved().energy_norm

    def reconstruct(self, where: Any, *, epsilon: float) -> Reconstruction:
        """The fine-scale solution at points or on a fine mesh; see `reconstruct`."""
        self._solved()
        return reconstruct(
            self._model, self.u, self._mu, where, epsilon=epsilon, temperature=self._temperature
        )

    def localize(self, x: Any) -> LocalFields:
        """The strain and the stress inside the cell at one macro point; see `localize`."""
        self._solved()
        point = real_array(x, "x").reshape(1, -1)
        if point.size > 3:
            raise InputError("localize takes one point at a time.")
        state = probe(self._model, self.u, self._mu, self._temperature, point)
        strain, heat = np.split(state.loads[0], [self._kinematics.strains])
        return localize(self._model, state.mu.point(0), strain, temperature=heat.sum())

    def write(self, path: PathLike) -> None:
        """Write u and each cell's strain, stress, tensor, bound and parameters to a .vtu file."""
        solution, strains = self._solved(), self._kinematics.strains
        result, loads = self.field.result, solution.loads
        fields = {
            "strain": loads[..., :strains],
            "stress": np.einsum("...ij,...j->...i", result._energy[..., :strains, :], loads),
            "tensor": result.tensor,
            "relative_bound": result.relative_bound,
            **{f"mu_{name}": values for name, values in self.field._sources().items()},
        }
        write_functions(path, self.u, cell_means(self._kinematics, solution.weights, fields))

    def __repr__(self) -> str:
        space = self.u.function_space
        unknowns = space.dofmap.index_map.size_global * space.dofmap.bs
        kind = "Linear" if self._tangent is None else "Nonlinear"
        state = "not solved yet"
        if self._solution is not None:
            state = f"worst relative bound of the tensor {self.max_relative_bound:.2e}"
        return f"{kind} {self._kinematics.name} macro problem with {unknowns:,} unknowns, {state}"

    def _solve(self) -> None:
        if (tangent := self._tangent) is None:
            self.field.update()
            self._equations.solve_linear()
            return
        self.residuals = self._equations.solve_nonlinear(
            tangent.form, tangent.follow, tangent.linearize
        )
        try:
            self.field.update()
        except InputError as error:
            raise InputError(f"The solution leaves the trained range. {error}") from None

    def _measure(self) -> _Solution:
        geometry, result = Geometry.of(self._mesh), self.field.result
        weights = geometry.weights(*geometry.rule(self._rule))
        loads = self._load.eval(self._mesh, np.arange(len(weights), dtype=np.int32))
        strain = loads[..., : self._kinematics.strains]
        energy = np.einsum("...i,...ij,...j->...", strain, result.tensor, strain)
        local = [(weights * density).sum() for density in (energy, result._energy_error(loads))]
        norm, bound = np.sqrt(np.abs(total(comm_of(self._mesh), local))).tolist()
        return _Solution(loads, weights, norm, bound, self.field.max_relative_bound)

    def _solved(self) -> _Solution:
        if self._solution is None:
            raise InputError("The macro problem has no solution yet: call solve() first.")
        return self._solution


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
    kinematics = contents_of(model).kinematics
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
