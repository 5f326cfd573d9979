"""Extending the motion of a boundary into the mesh."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import dolfinx
import dolfinx.fem.petsc
import numpy as np
import ufl

from rb_dolfinx.cell.cell import Cell, domain_of
from rb_dolfinx.cell.constraint import ConstrainedSpace
from rb_dolfinx.cell.geometry import lagrange
from rb_dolfinx.cell.mesh_domain import MeshDomain
from rb_dolfinx.cell.shape import allowed_jump, on_nodes
from rb_dolfinx.core.errors import InputError
from rb_dolfinx.runtime import jit
from rb_dolfinx.runtime.parallel import anywhere, largest, together
from rb_dolfinx.runtime.solver import LinearSolver, default_options, multiply, prefers_direct


def extend_motion(cell: Cell, motion: Any, *, phase: Any = None) -> dolfinx.fem.Function:
    """A smooth periodic field that moves one boundary and leaves the others in place.

    In a mirrored cell it keeps each face in its plane instead, and under "dirichlet" and "neumann"
    it vanishes on the cell's boundary. Collective.

    Args:
        cell: The cell.
        motion: The displacement of the boundary per unit amplitude: a callable of the
            coordinates ``y``, of shape ``(3, points)``, or a UFL expression.
        phase: The phase whose boundary moves, by number or name. By default the boundary of
            the holes moves.

    Returns:
        The harmonic extension, for `Displacements`.

    Raises:
        InputError: There is no such boundary, or the motion is no vector field that the cell's
            faces allow.
    """
    domain = domain_of(cell).meshed
    domain.require_unmoved()
    comm, geometry = domain.comm, domain.geometry
    space = domain.space(geometry.degree, 1)
    moving, boundaries = _boundary_nodes(domain, phase)
    if not anywhere(comm, moving):
        raise InputError("There is no boundary to move. Name a phase, or use a cell with holes.")

    def on_unknowns(by_node: np.ndarray) -> np.ndarray:
        return space.on_nodes(by_node)[space.free]

    fixed = np.flatnonzero(on_unknowns(boundaries) > 0)
    wanted = on_nodes(domain, motion)[geometry.cells] * moving[..., None]

    u, v = ufl.TrialFunction(space.functions), ufl.TestFunction(space.functions)
    dx = ufl.dx(degree=geometry.quadrature_degree(geometry.degree))
    assembled = dolfinx.fem.petsc.assemble_matrix(
        jit.form(comm, ufl.inner(ufl.grad(u), ufl.grad(v)) * dx)
    )
    assembled.assemble()
    laplacian = space.restrict_matrix(assembled)
    laplacian.scale(1 / laplacian.getDiagonal().max()[1])
    direct = prefers_direct(domain.dim, space.size, None)
    options = default_options(comm, domain.dim, space.size, direct=direct, symmetric=True)

    @lru_cache(maxsize=1)  # on a periodic cell, all components share one space
    def solver_for(own: ConstrainedSpace) -> tuple[LinearSolver, np.ndarray]:
        held, constrained = np.union1d(fixed, own.held), laplacian.copy()
        constrained.zeroRowsColumns((held + laplacian.getOwnershipRange()[0]).astype(np.int32), 1.0)
        solver = LinearSolver(comm, options)
        solver.set_matrix(constrained)
        return solver, held

    vectors = domain.space(geometry.degree, domain.dim).functions
    result = dolfinx.fem.Function(vectors, name="displacement")
    nodal, dofs = result.x.array.reshape(-1, domain.dim), vectors.dofmap.list[: len(moving)]
    for axis in range(domain.dim):
        own = domain.motion_space(axis)
        solver, held = solver_for(own)
        values = on_unknowns(wanted[..., axis])
        values[own.held] = 0
        load = -multiply(laplacian, values)
        load[held] = 0
        nodal[dofs, axis] = own.expand(values + solver.solve(load, 1e-12)).x.array[own.dofs]
    result.x.scatter_forward()
    miss, scale = np.abs(nodal[dofs] - wanted)[moving], largest(comm, np.abs(wanted))
    with together(comm):
        if (miss > allowed_jump(domain) * scale).any():
            faults = {"periodic": "is not periodic", "mirror": "leaves a mirror plane"}
            fault = faults.get(domain.boundary, f'must vanish, under boundary="{domain.boundary}",')
            raise InputError(f"The motion {fault} where the boundary meets the cell's faces.")
    return result


def _boundary_nodes(domain: MeshDomain, phase: Any) -> tuple[np.ndarray, np.ndarray]:
    """Masks over each cell's nodes: on the boundary that moves, and on any boundary."""
    geometry, surface = domain.geometry, domain.surface
    space = domain.space(geometry.degree, 1)

    def touches(marks: np.ndarray) -> np.ndarray:
        """Where a node, or one of its periodic images, is marked in some cell."""
        owned = (space.on_nodes(marks) > 0)[: space.prolongation.getLocalSize()[0]]
        images = space.expand(multiply(space.prolongation, owned, transpose=True))
        return images.x.array[space.dofs] > 0.5

    closure = lagrange(geometry.cell_type, geometry.degree).entity_closure_dofs[domain.dim - 1]
    marks = np.zeros(geometry.cells.shape, bool)
    marks[surface.free_cells[:, None], np.array(closure)[surface.free_facets]] = True
    hole = touches(marks)
    # Two phases differ in some bit of their positions, so thousands take few passes.
    position = np.searchsorted(list(domain.fractions), domain.phases)[:, None]
    boundaries = hole.copy()
    for bit in range((len(domain.fractions) - 1).bit_length()):
        is_set = (position >> bit) % 2 == 1
        boundaries |= touches(is_set) & touches(~is_set)
    if phase is None:
        return hole, boundaries
    return boundaries & touches(domain.phases[:, None] == domain.phase_number(phase)), boundaries
