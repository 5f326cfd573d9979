"""Every difference between DOLFINx 0.9, 0.10 and 0.11 that the package and its demos meet.

Where all three take one spelling, the package uses that one, and it is not here: `create_mesh`
takes ``x`` and ``e`` by keyword, `assemble_matrix` takes its diagonal by position, and `form`
takes no communicator.
"""

from __future__ import annotations

import logging
from typing import Any

import basix
import dolfinx
import dolfinx.fem.petsc
import numpy as np

from rb_dolfinx.core.arrays import Array

_VERSION = tuple(map(int, dolfinx.__version__.split(".")[:2]))


def show_warnings() -> None:
    """Importing FFCx 0.9 sends all warnings to the log, where they are lost unless it is set up."""
    if _VERSION < (0, 10) and not logging.root.handlers:
        logging.captureWarnings(False)


def cell_nodes(mesh: dolfinx.mesh.Mesh) -> np.ndarray:
    """The rows of ``mesh.geometry.x`` that make each of this rank's cells, ghosts included."""
    return mesh.geometry.dofmaps[0] if _VERSION >= (0, 11) else mesh.geometry.dofmap


def geometry_degree(mesh: dolfinx.mesh.Mesh) -> int:
    """The degree of the map from the reference cell."""
    return (mesh.geometry.cmaps[0] if _VERSION >= (0, 11) else mesh.geometry.cmap).degree


def interpolation_points(space: dolfinx.fem.FunctionSpace) -> Array:
    """The reference points at which an expression is evaluated to interpolate it."""
    points = space.element.interpolation_points
    return points if _VERSION >= (0, 10) else points()


def tabulate(element: basix.finite_element.FiniteElement, order: int, reference: Array) -> Array:
    """A scalar basis and its derivatives. Debian's Basix aborts when it is given no point."""
    points = np.ascontiguousarray(reference) if len(reference) else element.points
    return element.tabulate(order, points)[:, : len(reference), :, 0]


def boundary_entities(mesh: dolfinx.mesh.Mesh, facets: np.ndarray) -> np.ndarray:
    """The cell of each owned facet of the boundary, then its side in that cell, in a flat array."""
    kind, topology = dolfinx.fem.IntegralType.exterior_facet, mesh.topology
    dim = () if _VERSION >= (0, 10) else (topology.dim - 1,)
    return np.asarray(dolfinx.fem.compute_integration_domains(kind, topology, facets, *dim))


def owned_dofs(bc: dolfinx.fem.DirichletBC, space: dolfinx.fem.FunctionSpace) -> np.ndarray:
    """This rank's unknowns that a condition fixes. 0.9 miscounts them on a component's space."""
    dofs = bc.dof_indices()[0]
    return dofs[dofs < space.dofmap.index_map.size_local * space.dofmap.index_map_bs]


def linear_problem(
    a: Any, L: Any, bcs: list[dolfinx.fem.DirichletBC], options: dict[str, Any]
) -> dolfinx.fem.petsc.LinearProblem:
    """DOLFINx's own solver, for comparisons. 0.9 takes no prefix, and the others need one."""
    prefix = {"petsc_options_prefix": "compared_"} if _VERSION >= (0, 10) else {}
    return dolfinx.fem.petsc.LinearProblem(a, L, bcs=bcs, petsc_options=options, **prefix)


class Expression(dolfinx.fem.Expression):
    """An expression whose values have the shape (cells, points, ...). 0.9 flattens each cell's."""

    def eval(self, mesh: dolfinx.mesh.Mesh, cells: np.ndarray) -> Array:
        shape = (len(cells), len(self.X()), *self.ufl_expression.ufl_shape)
        return super().eval(mesh, cells).reshape(shape)
