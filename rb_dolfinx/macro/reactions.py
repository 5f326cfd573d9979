"""∫ stress · n over a part of the boundary, from the residual of the solved equations."""

from __future__ import annotations

from typing import Any

import dolfinx
import numpy as np
import ufl

from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.errors import InputError
from rb_dolfinx.macro.conditions import Conditions, boundary_measure, checked_marker, facets_of
from rb_dolfinx.macro.field import fill
from rb_dolfinx.macro.supports import owned_vector
from rb_dolfinx.runtime import compat, jit
from rb_dolfinx.runtime.parallel import anywhere, comm_of, together, total


def reaction(
    u: dolfinx.fem.Function, conditions: Conditions, residual: Array, stress: Array, where: Any
) -> Array:
    """Each component of the Neumann and Robin loads there, plus what the fixed unknowns bear.

    A fixed node may lie on facets inside and outside ``where``. Each of them takes what the stress
    of its element puts on that node, and an equal share of the rest. So the reactions of disjoint
    parts add up, and a uniform stress gives the exact ones.

    Args:
        residual: The residual at the owned unknowns, the fixed ones included.
        stress: The mean in each owned cell, of shape ``(cells, components, dim)``.
    """
    space = u.function_space
    mesh, comm, size = space.mesh, comm_of(space.mesh), space.dofmap.bs
    facets = facets_of(mesh, where, "reaction")
    held = _held_facets(space, conditions)
    chosen = [np.intersect1d(part, facets) for part in held]

    fixed = np.zeros(len(residual), bool)
    fixed[conditions.fixed] = True
    touching, touching_here = _facet_counts(space, held), _facet_counts(space, chosen)
    lone = fixed & (touching == 0)  # such as a single point
    shares = touching_here / np.maximum(touching, 1)
    shares[lone] = _marked(space, where, facets, np.flatnonzero(lone) // size)
    if not anywhere(comm, len(facets) or shares.any()):
        raise InputError("In reaction, `where` marks no facet of the boundary and no fixed point.")

    mean = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0, stress.shape[1:])))
    fill(mean, stress[:, None])
    test = ufl.TestFunction(space)
    traction, tests = mean * ufl.FacetNormal(mesh), list(test) if test.ufl_shape else [test]

    def borne(parts: list[np.ndarray]) -> Array:
        ds = boundary_measure(mesh, parts, conditions.degree)
        form = sum(traction[index] * v * ds(index) for index, v in enumerate(tests))
        return owned_vector(jit.form(comm, form))

    nodal = borne(chosen) + shares * (residual - borne(held))
    if applied := conditions.boundary_work(test, within=facets):
        nodal += owned_vector(jit.form(comm, applied))
    return total(comm, nodal.reshape(-1, size).sum(axis=0))


def _held_facets(space: dolfinx.fem.FunctionSpace, conditions: Conditions) -> list[np.ndarray]:
    """For each component, the owned facets of the boundary on which it is prescribed."""
    exterior = dolfinx.mesh.exterior_facet_indices(space.mesh.topology)
    held = [np.isin(exterior, facets) for facets in conditions.dirichlet_facets]
    for bc in conditions.given_bcs:  # these know only their unknowns
        marks = dolfinx.la.vector(space.dofmap.index_map, space.dofmap.bs)
        marks.array[bc.dof_indices()[0]] = 1
        marks.scatter_reverse(dolfinx.la.InsertMode.add)
        marks.scatter_forward()
        whole = marks.array.reshape(-1, len(held))[_facet_nodes(space, exterior)].all(axis=1)
        held = [old | new for old, new in zip(held, whole.T, strict=True)]
    return [exterior[part] for part in held]


def _facet_nodes(space: dolfinx.fem.FunctionSpace, facets: np.ndarray) -> np.ndarray:
    """The nodes of each of some owned facets of the boundary."""
    topology = space.mesh.topology
    cells, sides = compat.boundary_entities(space.mesh, facets).reshape(-1, 2).T
    closures = np.array(space.element.basix_element.entity_closure_dofs[topology.dim - 1])
    return space.dofmap.list[cells[:, None], closures[sides]]


def _facet_counts(space: dolfinx.fem.FunctionSpace, parts: list[np.ndarray]) -> Array:
    """For each owned unknown, how many of its component's facets it lies on."""
    counts = dolfinx.la.vector(space.dofmap.index_map, space.dofmap.bs)
    for column, facets in zip(counts.array.reshape(-1, len(parts)).T, parts, strict=True):
        np.add.at(column, _facet_nodes(space, facets).ravel(), 1)
    counts.scatter_reverse(dolfinx.la.InsertMode.add)
    return counts.array[: space.dofmap.index_map.size_local * len(parts)]


def _marked(
    space: dolfinx.fem.FunctionSpace, where: Any, facets: np.ndarray, nodes: np.ndarray
) -> np.ndarray:
    """Whether each node lies in ``where``. Collective."""
    if not callable(where):
        dim = space.mesh.topology.dim - 1
        return np.isin(nodes, dolfinx.fem.locate_dofs_topological(space, dim, facets))
    with together(comm_of(space.mesh)):
        return checked_marker(where, "reaction")(space.tabulate_dof_coordinates()[nodes].T.copy())
