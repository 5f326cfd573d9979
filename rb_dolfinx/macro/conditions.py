"""Sources and boundary conditions, from the forms in which users give them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import dolfinx
import numpy as np
import ufl

from rb_dolfinx.cell.shape import lives_on
from rb_dolfinx.macro.sources import is_ufl
from rb_dolfinx.online.errors import InputError
from rb_dolfinx.online.kinematics import Kinematics
from rb_dolfinx.online.parameters import real_array
from rb_dolfinx.runtime.parallel import anywhere, largest, smallest, together, total


class Conditions:
    """The data of a boundary-value problem.

    Attributes:
        bcs: The Dirichlet conditions.
        fixed: The owned unknowns that they fix.
    """

    def __init__(self, space: dolfinx.fem.FunctionSpace, dirichlet: Sequence[Any]) -> None:
        self._space, self._mesh, self._comm = space, space.mesh, space.mesh.comm
        self._refreshers: list[Callable[[], None]] = []
        self.bcs = [bc for condition in dirichlet for bc in self._dirichlet(condition)]
        owned = [dofs[:count] for dofs, count in (bc.dof_indices() for bc in self.bcs)]
        self.fixed = np.unique(np.concatenate([np.empty(0, int), *owned]))

    def refresh(self) -> None:
        """Interpolate the callables and expressions again, in case they have changed."""
        for refresher in self._refreshers:
            refresher()

    def coefficient(
        self, value: Any, what: str, space: dolfinx.fem.FunctionSpace | None = None
    ) -> Any:
        """A UFL expression with the shape of a space, which is by default the solution's."""
        space = self._space if space is None else space
        shape = tuple(space.value_shape)
        if not is_ufl(value) and callable(value):
            function = dolfinx.fem.Function(space)
            self._refreshers.append(lambda: self._interpolate(function, value, what))
            return function
        if not is_ufl(value):
            constant = real_array(value, what)
            constant = constant if constant.any() else np.zeros(shape)
            if not np.isfinite(constant).all():
                raise InputError(f"{what} is not finite.")
            value = dolfinx.fem.Constant(self._mesh, constant)
        if value.ufl_shape != shape or not lives_on(value, self._mesh):
            raise InputError(f"{what} must have the shape {shape}, and be on the macro mesh.")
        return value

    def work(self, source: Any, neumann: Sequence[Any], test: Any, degree: int) -> ufl.Form:
        """The work of the source and the Neumann data on a test function."""
        mesh, metadata = self._mesh, {"quadrature_degree": degree}
        body = self.coefficient(0.0 if source is None else source, "source")
        form = ufl.inner(body, test) * ufl.dx(mesh, metadata=metadata)
        pairs = [self._pair(condition, "neumann") for condition in neumann]
        # A facet may take several conditions, which mesh tags could not express.
        kind = dolfinx.fem.IntegralType.exterior_facet
        parts = [
            (index, dolfinx.fem.compute_integration_domains(kind, mesh.topology, facets))
            for index, (facets, _) in enumerate(pairs)
        ]
        ds = ufl.Measure("ds", domain=mesh, subdomain_data=parts, metadata=metadata)
        for index, (_, value) in enumerate(pairs):
            form += ufl.inner(self.coefficient(value, "A Neumann value"), test) * ds(index)
        return form

    def require_support(self, kinematics: Kinematics) -> np.ndarray:
        """Refuse conditions that leave a rigid mode free, and return those modes."""
        space, comm = self._space, self._comm
        points = space.tabulate_dof_coordinates()[
            : space.dofmap.index_map.size_local, : kinematics.dim
        ]
        low, high = smallest(comm, points, axis=0), largest(comm, points, axis=0)
        modes = kinematics.rigid_modes((points - (low + high) / 2) / (high - low).max())
        held = modes[:, self.fixed]
        if np.linalg.matrix_rank(total(comm, held @ held.T), rtol=1e-13, hermitian=True) < len(
            modes
        ):
            free = "a rigid motion" if kinematics.has_rotations else "a constant"
            raise InputError(f"The solution is fixed only up to {free}: add Dirichlet conditions.")
        return modes

    def _dirichlet(self, condition: Any) -> list[dolfinx.fem.DirichletBC]:
        space, fem = self._space, dolfinx.fem
        if isinstance(condition, fem.DirichletBC):
            if not space._cpp_object.contains(condition.function_space):
                raise InputError("A DirichletBC must be on the space of the function passed as u.")
            return [condition]
        facets, value = self._pair(condition, "dirichlet")
        components = list(range(space.dofmap.bs))
        if isinstance(value, list | tuple) and any(entry is None for entry in value):
            components = [i for i, entry in enumerate(value) if entry is not None]
            value = [0.0 if entry is None else entry for entry in value]
            if len(value) != space.dofmap.bs:
                raise InputError(f"A Dirichlet value must have {space.dofmap.bs} components.")
        source = self.coefficient(value, "A Dirichlet value")
        function = fem.Function(space)
        if isinstance(source, fem.Constant):
            nodal = function.x.array.reshape(-1, space.dofmap.bs)
            self._refreshers.append(lambda: np.copyto(nodal, source.value))
        else:
            expression = fem.Expression(source, space.element.interpolation_points, comm=self._comm)
            self._refreshers.append(
                lambda: self._interpolate(function, expression, "A Dirichlet value")
            )
        dim = self._mesh.topology.dim - 1
        if len(components) == space.dofmap.bs:
            return [fem.dirichletbc(function, fem.locate_dofs_topological(space, dim, facets))]
        subspaces = [(space.sub(i), float(value[i])) for i in components]
        return [
            fem.dirichletbc(v, fem.locate_dofs_topological(s, dim, facets), s) for s, v in subspaces
        ]

    def _pair(self, condition: Any, kind: str) -> tuple[np.ndarray, Any]:
        """A condition's facets and value."""
        if not isinstance(condition, list | tuple) or len(condition) != 2:
            raise InputError(f"{kind} must be a list of (where, value) pairs.")
        (where, value), topology = condition, self._mesh.topology
        topology.create_connectivity(topology.dim - 1, topology.dim)
        with together(self._comm):
            if callable(where):
                facets = dolfinx.mesh.locate_entities_boundary(self._mesh, topology.dim - 1, where)
            else:
                facets, known = np.asarray(where), topology.index_map(topology.dim - 1)
                listed = facets.ndim == 1 and (facets.dtype.kind in "iu" or not len(facets))
                if (
                    not listed
                    or ((facets < 0) | (facets >= known.size_local + known.num_ghosts)).any()
                ):
                    raise InputError(
                        f"In {kind}, `where` must be a callable of x or facet indices."
                    )
        if not anywhere(self._comm, len(facets)):
            raise InputError(f"A {kind} condition marks no facet of the boundary.")
        return np.unique(facets).astype(np.int32), value

    def _interpolate(self, function: dolfinx.fem.Function, source: Any, what: str) -> None:
        with together(self._comm):
            try:
                function.interpolate(source)
            except (RuntimeError, TypeError) as error:
                raise InputError(
                    f"{what} must give one value for each component and point: {error}"
                ) from error
        function.x.scatter_forward()
