"""Sources and boundary conditions, from the forms in which users give them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import dolfinx
import numpy as np
import ufl
from dolfinx.fem import FunctionSpace

from rb_dolfinx.cell.shape import lives_on
from rb_dolfinx.core.errors import InputError
from rb_dolfinx.core.parameters import real_array
from rb_dolfinx.macro.sources import depends_on, is_ufl
from rb_dolfinx.online.kinematics import Kinematics
from rb_dolfinx.runtime import jit
from rb_dolfinx.runtime.interrupts import user_code
from rb_dolfinx.runtime.parallel import anywhere, comm_of, largest, smallest, together, total


class Conditions:
    """The data of a boundary-value problem for ``u``.

    Attributes:
        bcs: The Dirichlet conditions.
        fixed: The owned unknowns that they fix.
    """

    def __init__(self, u: dolfinx.fem.Function, dirichlet: Sequence[Any]) -> None:
        self._u, self._space = u, u.function_space
        self._mesh, self._comm = self._space.mesh, comm_of(self._space.mesh)
        self._refreshers: list[Callable[[], None]] = []
        self.bcs = [bc for item in _listed(dirichlet, "dirichlet") for bc in self._dirichlet(item)]
        owned = [dofs[:count] for dofs, count in (bc.dof_indices() for bc in self.bcs)]
        self.fixed = np.unique(np.concatenate([np.empty(0, int), *owned]))

    def refresh(self) -> None:
        """Interpolate the callables and expressions again, in case they have changed."""
        for refresher in self._refreshers:
            refresher()

    def scalar(self, value: Any, what: str) -> Any:
        """A scalar value as a UFL expression."""
        return self._coefficient(value, what, self._scalars)

    def work(self, source: Any, neumann: Sequence[Any], test: Any, degree: int) -> ufl.Form:
        """The work of the source and the Neumann data on a test function."""
        mesh, metadata = self._mesh, {"quadrature_degree": degree}
        body = self._coefficient(source, "source", self._space)
        form = ufl.inner(body, test) * ufl.dx(mesh, metadata=metadata)
        pairs = [self._pair(item, "neumann") for item in _listed(neumann, "neumann")]
        # A facet may take several conditions, which mesh tags could not express.
        parts = [(index, self._exterior(facets)) for index, (facets, _) in enumerate(pairs)]
        ds = ufl.Measure("ds", domain=mesh, subdomain_data=parts, metadata=metadata)
        for index, (_, value) in enumerate(pairs):
            load = self._coefficient(value, "A Neumann value", self._space)
            form += ufl.inner(load, test) * ds(index)
        return form

    def require_support(self, kinematics: Kinematics) -> np.ndarray:
        """Refuse conditions that leave a rigid mode free, and return those modes."""
        comm, owned = self._comm, self._space.dofmap.index_map.size_local
        points = self._space.tabulate_dof_coordinates()[:owned, : kinematics.dim]
        low, high = smallest(comm, points, axis=0), largest(comm, points, axis=0)
        modes = kinematics.rigid_modes((points - (low + high) / 2) / (high - low).max())
        held = modes[:, self.fixed]
        rank = np.linalg.matrix_rank(total(comm, held @ held.T), rtol=1e-13, hermitian=True)
        if rank < len(modes):
            free = "a rigid motion" if kinematics.has_rotations else "a constant"
            raise InputError(f"The solution is fixed only up to {free}: add Dirichlet conditions.")
        return modes

    @cached_property
    def _scalars(self) -> FunctionSpace:
        return self._space.sub(0).collapse()[0] if self._u.ufl_shape else self._space

    def _coefficient(self, value: Any, what: str, space: FunctionSpace) -> Any:
        """A UFL expression with the shape of a space. A plain 0 is the zero of any shape."""
        shape = tuple(space.value_shape)
        if isinstance(value, list | tuple) and any(callable(entry) for entry in value):
            value = ufl.as_vector([self.scalar(entry, what) for entry in value])
        elif not callable(value):  # UFL expressions are callable too
            constant = real_array(value, what)
            if not np.isfinite(constant).all():
                raise InputError(f"{what} is not finite.")
            constant = constant if constant.ndim or constant else np.zeros(shape)
            value = dolfinx.fem.Constant(self._mesh, constant)
        elif not is_ufl(value):
            return self._interpolant(value, what, space)
        if value.ufl_shape != shape or not lives_on(value, self._mesh):
            raise InputError(f"{what} must have the shape {shape}, and be on the macro mesh.")
        if depends_on(value, self._u):
            raise InputError(f"{what} depends on u. Only the parameters may.")
        return value

    def _dirichlet(self, condition: Any) -> list[dolfinx.fem.DirichletBC]:
        space, fem = self._space, dolfinx.fem
        if isinstance(condition, fem.DirichletBC):
            if not space._cpp_object.contains(condition._cpp_object.function_space):
                raise InputError("A DirichletBC must be on the space of the function passed as u.")
            return [condition]
        (facets, value), dim = self._pair(condition, "dirichlet"), self._mesh.topology.dim - 1
        if not isinstance(value, list | tuple):
            dofs = fem.locate_dofs_topological(space, dim, facets)
            return [fem.dirichletbc(self._nodal(value, space), dofs)]
        if (len(value),) != self._u.ufl_shape:
            raise InputError(f"A Dirichlet value must have the shape {self._u.ufl_shape}.")
        bcs = []
        for index, entry in enumerate(value):
            if entry is not None:
                component = space.sub(index)
                dofs = fem.locate_dofs_topological((component, self._scalars), dim, facets)
                bcs.append(fem.dirichletbc(self._nodal(entry, self._scalars), dofs, component))
        return bcs

    def _nodal(self, value: Any, space: FunctionSpace) -> dolfinx.fem.Function:
        """A Dirichlet value as a function, which `refresh` keeps up to date."""
        what = "A Dirichlet value"
        source = self._coefficient(value, what, space)
        if isinstance(source, dolfinx.fem.Constant):  # spares the compiler
            return self._interpolant(
                lambda x: np.multiply.outer(source.value, np.ones(x.shape[1])), what, space
            )
        if isinstance(source, dolfinx.fem.Function) and source.function_space is space:
            return source
        points = space.element.interpolation_points
        expression = jit.expression(self._comm, source, points)
        return self._interpolant(expression, what, space)

    def _interpolant(self, source: Any, what: str, space: FunctionSpace) -> dolfinx.fem.Function:
        # A closure over self would make a cycle, which keeps a dropped problem's memory.
        function, comm = dolfinx.fem.Function(space), self._comm

        def refresh() -> None:
            with user_code(comm):
                try:
                    function.interpolate(source)
                except (RuntimeError, TypeError, IndexError) as error:
                    raise InputError(
                        f"{what} must give one value for each component and point: {error}"
                    ) from error
            function.x.scatter_forward()

        self._refreshers.append(refresh)
        return function

    def _pair(self, condition: Any, kind: str) -> tuple[np.ndarray, Any]:
        """A condition's facets and value."""
        if not isinstance(condition, list | tuple) or len(condition) != 2:
            raise InputError(f"{kind} must be a list of (where, value) pairs.")
        (where, value), topology = condition, self._mesh.topology
        dim = topology.dim - 1
        topology.create_connectivity(dim, topology.dim)
        count = topology.index_map(dim).size_local + topology.index_map(dim).num_ghosts
        with together(self._comm):
            if callable(where):
                where = dolfinx.mesh.locate_entities_boundary(self._mesh, dim, _marker(where, kind))
            facets = np.asarray(where)
            listed = facets.ndim == 1 and (facets.dtype.kind in "iu" or not len(facets))
            if not listed or ((facets < 0) | (facets >= count)).any():
                raise InputError(f"In {kind}, `where` must be a callable of x or facet indices.")
        if not anywhere(self._comm, len(facets)):
            raise InputError(
                f"The {kind} condition with the value {value!r} marks no facet of the boundary. "
                "To hold a single point, pass a DirichletBC."
            )
        return np.unique(facets).astype(np.int32), value

    def _exterior(self, facets: np.ndarray) -> np.ndarray:
        """The integration domain of some facets of the boundary."""
        topology = self._mesh.topology
        facets = facets[facets < topology.index_map(topology.dim - 1).size_local]
        if anywhere(self._comm, ~np.isin(facets, dolfinx.mesh.exterior_facet_indices(topology))):
            raise InputError("A neumann condition lists a facet that is not on the boundary.")
        kind = dolfinx.fem.IntegralType.exterior_facet
        return dolfinx.fem.compute_integration_domains(kind, topology, facets)


def _listed(conditions: Any, kind: str) -> Sequence[Any]:
    if not isinstance(conditions, list | tuple):
        raise InputError(f"{kind} must be a list of conditions, not {conditions!r}.")
    return conditions


def _marker(where: Callable[[np.ndarray], Any], kind: str) -> Callable[[np.ndarray], np.ndarray]:
    """DOLFINx would take any number for true, and so mark the wrong facets."""

    def checked(x: np.ndarray) -> np.ndarray:
        marks = np.asarray(where(x))
        if marks.dtype != bool or marks.shape not in ((), x.shape[1:]):
            raise InputError(f"In {kind}, `where` must return one boolean for each point.")
        return np.full(x.shape[1], marks)

    return checked
