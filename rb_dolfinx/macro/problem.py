"""The homogenized boundary-value problem."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import dolfinx
import numpy as np
import ufl

from rb_dolfinx.cell.geometry import Geometry
from rb_dolfinx.cell.shape import evaluate
from rb_dolfinx.macro.conditions import Conditions
from rb_dolfinx.macro.equations import Equations
from rb_dolfinx.macro.field import EffectiveField
from rb_dolfinx.macro.localization import LocalFields, localize
from rb_dolfinx.macro.output import write_functions
from rb_dolfinx.macro.probe import probe
from rb_dolfinx.macro.reconstruction import Reconstruction, reconstruct
from rb_dolfinx.macro.tangent import Tangent, depends_on
from rb_dolfinx.online.archive import PathLike
from rb_dolfinx.online.errors import CertificateError, InputError
from rb_dolfinx.online.model import Model, contents_of
from rb_dolfinx.online.parameters import real_array, require_whole
from rb_dolfinx.online.program import Array
from rb_dolfinx.runtime.parallel import total
from rb_dolfinx.runtime.solver import Options


class MacroProblem:
    """-div(stress) = source, with stress = tensor(μ(x)) strain(u) - β(μ(x)) temperature.

    For conduction the strain is the gradient of u. A *value* below is a number or a list of them,
    a UFL expression, a DOLFINx function, or a callable of ``x``. A *where* is a callable that
    marks points of the boundary, or an array of facets.

    Args:
        model: The cell model.
        mesh: The macro mesh.
        mu: The field of each parameter, as for `EffectiveField`. An expression in ``u`` makes
            the problem nonlinear; it is then solved by Newton's method.
        dirichlet: Pairs ``(where, value)``, or `DirichletBC` objects. In a list of numbers, None
            leaves that component free.
        neumann: Pairs ``(where, value)`` for stress · normal: the inflow, or the traction.
        source: The heat source or the body force.
        temperature: The temperature change, for a model with thermal expansion.
        degree: The degree of the Lagrange elements, unless ``u`` is given.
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
        source: Any = None,
        temperature: Any = None,
        degree: int = 1,
        u: dolfinx.fem.Function | None = None,
        petsc_options: Options | None = None,
    ) -> None:
        contents = contents_of(model)
        kinematics = contents.kinematics
        self._model, self._mu, self._mesh = model, contents.ranges.check_names(mu), mesh
        self._temperature, self._solved = temperature, False
        self.u = _unknown(model, mesh, degree, u)
        self.residuals: list[float] = []
        space = self.u.function_space
        degree = space.ufl_element().degree
        self._rule = _rule(mesh, degree)
        self.field = field = EffectiveField.__new__(EffectiveField)
        field._set_up(model, mesh, self._mu, self._rule, bounds=True)
        self._conditions = conditions = Conditions(space, dirichlet)

        self._load = field.strain(self.u)
        stress = field.tensor * self._load
        if field.thermal_stress is not None:
            scalars = dolfinx.fem.functionspace(mesh, ("Lagrange", degree))
            heat = conditions.coefficient(
                0.0 if temperature is None else temperature, "temperature", scalars
            )
            stress -= field.thermal_stress * heat
            self._load = ufl.as_vector([*self._load, heat])
        elif temperature is not None:
            raise InputError("A temperature needs a model whose materials have an `alpha`.")
        test = ufl.TestFunction(space)
        residual = ufl.inner(stress, field.strain(test)) * field.dx
        work = conditions.work(source, neumann, test, 2 * degree + 2)
        if self.u in work.coefficients() or depends_on(temperature, self.u):
            raise InputError("Only the parameters may depend on u, and not the loads.")
        modes, symmetric = conditions.require_support(kinematics), contents.reduced.primal.symmetric
        self._equations = Equations(
            self.u, residual - work, conditions, modes, symmetric, petsc_options
        )
        coupled = {name: value for name, value in self._mu.items() if depends_on(value, self.u)}
        self._tangent = Tangent(model, field, coupled, self.u, self._load) if coupled else None

    @staticmethod
    def samples(
        mesh: dolfinx.mesh.Mesh, mu: Mapping[str, Any], *, degree: int = 1
    ) -> dict[str, Array]:
        """The parameter values that such a problem asks for, to pass to ``train(samples=...)``."""
        return EffectiveField.samples(mesh, mu, degree=_rule(mesh, degree))

    def solve(self) -> dolfinx.fem.Function:
        """Solve with the current parameters and data, and return ``u``.

        Raises:
            InputError: A parameter is NaN or out of range, at the solution if it depends on it.
            SolverError: A solver did not converge.
        """
        self._solved = False
        self._conditions.refresh()
        if (tangent := self._tangent) is None:
            self.field.update()
            self._equations.solve_linear()
        else:
            self.residuals = self._equations.solve_nonlinear(
                tangent.form, tangent.follow, tangent.linearize
            )
            try:
                self.field.update()
            except InputError as error:
                raise InputError(f"The solution leaves the trained range. {error}") from None
        self._solved = True
        return self.u

    @property
    def max_relative_bound(self) -> float:
        """The worst relative bound of the tensor over the quadrature points."""
        self._require_solution()
        return self.field.max_relative_bound

    @property
    def error_bound(self) -> float:
        """A bound on the energy norm of the error that the reduction causes in ``u``.

        It compares with the same macro problem, with a full cell solve at each quadrature point.
        It is proven if ``model.certified``, and infinite if a bracket reaches down to zero.
        """
        self._require_solution()
        if self._tangent is not None:
            raise CertificateError(
                "The error bound is proven for linear problems only. See max_relative_bound."
            )
        return self._root_integral(self.field.result._energy_error(self._loads()))

    @property
    def energy_norm(self) -> float:
        """√∫ strain · tensor strain, the scale of `error_bound`."""
        self._require_solution()
        tensor = self.field.result.tensor
        strain = self._loads()[..., : tensor.shape[-1]]
        return self._root_integral(np.einsum("...i,...ij,...j->...", strain, tensor, strain))

    def reconstruct(self, where: Any, *, epsilon: float) -> Reconstruction:
        """The fine-scale solution at points or on a fine mesh; see `reconstruct`."""
        self._require_solution()
        return reconstruct(
            self._model, self.u, self._mu, where, epsilon=epsilon, temperature=self._temperature
        )

    def localize(self, x: Any) -> LocalFields:
        """The strain and the stress inside the cell at one macro point; see `localize`."""
        self._require_solution()
        point = real_array(x, "x").reshape(1, -1)
        state = probe(self._model, self.u, self._mu, self._temperature, point)
        strains = contents_of(self._model).kinematics.strains
        strain, heat = np.split(state.loads[0], [strains])
        return localize(self._model, state.mu.point(0), strain, temperature=heat.sum())

    def write(self, path: PathLike) -> None:
        """Write u and each cell's strain, stress, tensor and bound to a .vtu or .xdmf file."""
        self._require_solution()
        result, loads = self.field.result, self._loads()
        shape, strains = loads.shape[:2], result.tensor.shape[-1]
        fields = {
            "strain": loads[..., :strains],
            "stress": np.einsum("...ij,...j->...i", result._energy[..., :strains, :], loads),
            "tensor": np.broadcast_to(result.tensor, (*shape, strains, strains)),
            "relative_bound": np.broadcast_to(result.relative_bound, shape),
            **self.field._sources(),
        }
        weights = self._weights()
        shares = weights / weights.sum(axis=1, keepdims=True)
        means = {name: np.einsum("cp,cp...->c...", shares, v) for name, v in fields.items()}
        write_functions(path, self.u, means)

    def _loads(self) -> Array:
        return evaluate(self._mesh, self._load, Geometry.of(self._mesh).rule(self._rule)[0])

    def _weights(self) -> Array:
        geometry = Geometry.of(self._mesh)
        return geometry.weights(*geometry.rule(self._rule))

    def _root_integral(self, values: Array) -> float:
        return float(np.sqrt(abs(total(self._mesh.comm, (self._weights() * values).sum()))))

    def _require_solution(self) -> None:
        if not self._solved:
            raise InputError("The macro problem has no solution yet: call solve() first.")


def _rule(mesh: dolfinx.mesh.Mesh, degree: int) -> int:
    geometry = Geometry.of(mesh)
    return geometry.positive_degree(geometry.quadrature_degree(degree))


def _unknown(
    model: Model, mesh: dolfinx.mesh.Mesh, degree: int, u: dolfinx.fem.Function | None
) -> dolfinx.fem.Function:
    kinematics = contents_of(model).kinematics
    if not isinstance(mesh, dolfinx.mesh.Mesh) or Geometry.of(mesh).dim != kinematics.dim:
        raise InputError(f"The model needs a {kinematics.dim}D DOLFINx mesh.")
    shape = (kinematics.components,) if kinematics.components > 1 else ()
    if u is None:
        require_whole("degree", degree, 1)
        return dolfinx.fem.Function(
            dolfinx.fem.functionspace(mesh, ("Lagrange", degree, shape)), name="u"
        )
    suitable = isinstance(u, dolfinx.fem.Function) and u.function_space.mesh is mesh
    if not suitable or u.ufl_shape != shape or u.ufl_element().sobolev_space != ufl.H1:
        raise InputError(f"u must be a Lagrange function of shape {shape} on the macro mesh.")
    return u
