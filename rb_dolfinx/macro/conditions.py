"""Sources and boundary conditions, from the forms in which users give them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import dolfinx
import numpy as np
import ufl
from dolfinx.fem import FunctionSpace

from rb_dolfinx.cell.shape import lives_on
from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.errors import InputError
from rb_dolfinx.core.parameters import real_array
from rb_dolfinx.macro.sources import depends_on, is_ufl
from rb_dolfinx.runtime import compat, jit
from rb_dolfinx.runtime.interrupts import user_code
from rb_dolfinx.runtime.parallel import anywhere, comm_of, together


class Spring(NamedTuple):
    """A Robin condition, with an h for each component."""

    facets: np.ndarray
    stiffnesses: list[Any]
    value: Any


class Conditions:
    """The data of a boundary-value problem for ``u``.

    Attributes:
        bcs: The Dirichlet conditions.
        given_bcs: Those of them that the user gave as objects.
        dirichlet_facets: For each component, the facets of the other ones.
        fixed: The owned unknowns that they all fix.
        robin: The Robin conditions.
        degree: The degree of the quadrature rule of the loads.
    """

    def __init__(
        self,
        u: dolfinx.fem.Function,
        dirichlet: Sequence[Any],
        neumann: Sequence[Any],
        robin: Sequence[Any],
        source: Any,
    ) -> None:
        self._u, self._space = u, u.function_space
        self._mesh, self._comm = self._space.mesh, comm_of(self._space.mesh)
        self._refreshers: list[Callable[[], None]] = []
        self.degree = 2 * self._space.ufl_element().degree + 2
        self.given_bcs: list[dolfinx.fem.DirichletBC] = []
        self.dirichlet_facets = [np.empty(0, np.int32)] * self._space.dofmap.bs
        self.bcs = [bc for item in _listed(dirichlet, "dirichlet") for bc in self._dirichlet(item)]
        owned = [compat.owned_dofs(bc, self._space) for bc in self.bcs]
        self.fixed = np.unique(np.concatenate([np.empty(0, int), *owned]))
        self._source = self._coefficient(source, "source", self._space)
        self._neumann = [self._traction(item) for item in _listed(neumann, "neumann")]
        self.robin = [self._spring(item) for item in _listed(robin, "robin")]

    def refresh(self) -> None:
        """Interpolate the callables and expressions again, in case they have changed."""
        for refresher in self._refreshers:
            refresher()

    def scalar(self, value: Any, what: str) -> Any:
        """A scalar value as a UFL expression."""
        return self._coefficient(value, what, self._scalars)

    def work(self, test: Any, *, robin: bool = True) -> ufl.Form:
        """The work of the source and of the loads on the boundary, on a test function."""
        dx = ufl.dx(self._mesh, metadata={"quadrature_degree": self.degree})
        return ufl.inner(self._source, test) * dx + self.boundary_work(test, robin=robin)

    def boundary_work(
        self, test: Any, *, robin: bool = True, within: np.ndarray | None = None
    ) -> Any:
        """The work of the Neumann and Robin loads, perhaps on some facets only; 0 if none."""
        loads = list(self._neumann)
        for facets, stiffnesses, value in self.robin if robin else ():
            stretch = value - self._u
            if stretch.ufl_shape:
                loads.append((facets, ufl.elem_mult(ufl.as_vector(stiffnesses), stretch)))
            else:
                loads.append((facets, stiffnesses[0] * stretch))
        parts = [f if within is None else np.intersect1d(f, within) for f, _ in loads]
        ds = boundary_measure(self._mesh, parts, self.degree)
        return sum(ufl.inner(load, test) * ds(index) for index, (_, load) in enumerate(loads))

    def on_springs(self, integrand: Callable[[list[Any]], Any]) -> ufl.Form:
        """The integral of a function of the stiffnesses, summed over the Robin conditions."""
        ds = boundary_measure(self._mesh, [spring.facets for spring in self.robin], self.degree)
        return sum(integrand(spring.stiffnesses) * ds(i) for i, spring in enumerate(self.robin))

    def data(self) -> Array:
        """The current values of the constants and functions in the loads."""
        arrays = [np.ravel(constant.value) for constant in self._work.constants()]
        arrays += [f.x.array for f in self._work.coefficients() if f is not self._u]
        return np.concatenate([np.empty(0), *arrays])

    @cached_property
    def _work(self) -> ufl.Form:
        return self.work(ufl.TestFunction(self._space))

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
            self.given_bcs.append(condition)
            return [condition]
        (facets, value), dim = self._pair(condition, "dirichlet"), self._mesh.topology.dim - 1
        if not isinstance(value, list | tuple):
            self.dirichlet_facets = [np.union1d(held, facets) for held in self.dirichlet_facets]
            dofs = fem.locate_dofs_topological(space, dim, facets)
            return [fem.dirichletbc(self._nodal(value, space), dofs)]
        if (len(value),) != self._u.ufl_shape:
            raise InputError(f"A Dirichlet value must have the shape {self._u.ufl_shape}.")
        bcs = []
        for index, entry in enumerate(value):
            if entry is not None:
                self.dirichlet_facets[index] = np.union1d(self.dirichlet_facets[index], facets)
                component = space.sub(index)
                dofs = fem.locate_dofs_topological((component, self._scalars), dim, facets)
                bcs.append(fem.dirichletbc(self._nodal(entry, self._scalars), dofs, component))
        return bcs

    def _nodal(self, value: Any, space: FunctionSpace) -> dolfinx.fem.Function:
        """A Dirichlet value as a function, which `refresh` keeps up to date."""
        what = "A Dirichlet value"
        source = self._coefficient(value, what, space)
        if isinstance(source, dolfinx.fem.Constant) and space.element.interpolation_ident:
            function = dolfinx.fem.Function(space)
            shape = (-1, space.dofmap.bs)  # a copy spares the compiler, and a pass over the cells
            self._refreshers.append(
                lambda: np.copyto(function.x.array.reshape(shape), source.value)
            )
            return function
        if isinstance(source, dolfinx.fem.Function) and source.function_space is space:
            return source
        points = compat.interpolation_points(space)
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

    def _traction(self, condition: Any) -> tuple[np.ndarray, Any]:
        facets, value = self._pair(condition, "neumann")
        load = self._coefficient(value, "A Neumann value", self._space)
        return self._exterior(facets, "neumann"), load

    def _spring(self, condition: Any) -> Spring:
        if not isinstance(condition, list | tuple) or len(condition) != 3:
            raise InputError("robin must be a list of (where, h, value) triples.")
        (where, h, value), what, count = condition, "A Robin h", self._space.dofmap.bs
        facets = self._exterior(self._pair((where, value), "robin")[0], "robin")
        if is_ufl(h):
            is_vector = bool(h.ufl_shape)
        else:
            is_vector = isinstance(h, list | tuple) or bool(np.ndim(h))
        if is_vector:
            stiffnesses = list(self._coefficient(h, what, self._space))
        else:
            stiffnesses = [self.scalar(h, what)] * count
        return Spring(facets, stiffnesses, self._coefficient(value, "A Robin value", self._space))

    def _pair(self, condition: Any, kind: str) -> tuple[np.ndarray, Any]:
        """A condition's facets and value."""
        if not isinstance(condition, list | tuple) or len(condition) != 2:
            raise InputError(f"{kind} must be a list of (where, value) pairs.")
        facets, value = facets_of(self._mesh, condition[0], kind), condition[1]
        if not anywhere(self._comm, len(facets)):
            raise InputError(
                f"The {kind} condition with the value {value!r} marks no facet of the boundary. "
                "To hold a single point, give MacroProblem a DirichletBC."
            )
        return facets, value

    def _exterior(self, facets: np.ndarray, kind: str) -> np.ndarray:
        """The owned ones among facets that must be on the boundary."""
        topology = self._mesh.topology
        facets = facets[facets < topology.index_map(topology.dim - 1).size_local]
        if anywhere(
            self._comm, ~np.isin(facets, dolfinx.mesh.exterior_facet_indices(topology), kind="sort")
        ):
            raise InputError(f"A {kind} condition lists a facet that is not on the boundary.")
        return facets


def facets_of(mesh: dolfinx.mesh.Mesh, where: Any, kind: str) -> np.ndarray:
    """The facets that a callable marks or an array lists, in order. Collective."""
    topology, dim = mesh.topology, mesh.topology.dim - 1
    topology.create_connectivity(dim, topology.dim)
    count = topology.index_map(dim).size_local + topology.index_map(dim).num_ghosts
    with together(comm_of(mesh)):
        if callable(where):
            where = dolfinx.mesh.locate_entities_boundary(mesh, dim, checked_marker(where, kind))
        facets = np.asarray(where)
        listed = facets.ndim == 1 and (facets.dtype.kind in "iu" or not len(facets))
        if not listed or ((facets < 0) | (facets >= count)).any():
            raise InputError(f"In {kind}, `where` must be a callable of x or facet indices.")
    return np.unique(facets).astype(np.int32)


def boundary_measure(mesh: dolfinx.mesh.Mesh, parts: list[np.ndarray], degree: int) -> ufl.Measure:
    """A measure on sets of owned facets of the boundary. Unlike mesh tags, they may overlap."""
    domains = [
        (index, compat.boundary_entities(mesh, facets)) for index, facets in enumerate(parts)
    ]
    metadata = {"quadrature_degree": degree}
    return ufl.Measure("ds", domain=mesh, subdomain_data=domains, metadata=metadata)


def _listed(conditions: Any, kind: str) -> Sequence[Any]:
    if not isinstance(conditions, list | tuple):
        raise InputError(f"{kind} must be a list of conditions, not {conditions!r}.")
    return conditions


def checked_marker(
    where: Callable[[np.ndarray], Any], kind: str
) -> Callable[[np.ndarray], np.ndarray]:
    """A marker that gives booleans. DOLFINx would take any number for true."""

    def checked(x: np.ndarray) -> np.ndarray:
        marks = np.asarray(where(x))
        if marks.dtype != bool or marks.shape not in ((), x.shape[1:]):
            raise InputError(f"In {kind}, `where` must return one boolean for each point.")
        return np.full(x.shape[1], marks)

    return checked
