"""Stokes flow through an image, which the voxel solver does with no mesh."""

from __future__ import annotations

from dataclasses import replace
from typing import ClassVar

import dolfinx
import numpy as np

from rb_dolfinx.cell.boundary import LoadClass
from rb_dolfinx.cell.builder import original_cells
from rb_dolfinx.core.arrays import Array, Values
from rb_dolfinx.core.errors import InputError
from rb_dolfinx.fullorder.stokes.coefficient import FlowCoefficient
from rb_dolfinx.fullorder.stokes.discretization import NO_EXACT_BRACKET
from rb_dolfinx.fullorder.voxel_stokes import VoxelFlow, solve_permeability
from rb_dolfinx.online.fields import CellFields, LazyFields, VoxelFields
from rb_dolfinx.runtime.parallel import notify
from rb_dolfinx.runtime.solver import Options


class ImageFlow:
    """The full solves of a `Discretization`. A vector holds the share of each unit force's flow.

    Only the viscosity can change, so one solve serves every point.
    """

    name: ClassVar[str] = "voxel flow"

    def __init__(self, coefficient: FlowCoefficient, options: Options | None) -> None:
        if options:
            raise InputError("Stokes flow through an image takes no petsc_options.")
        self.coefficient, self.comm = coefficient, coefficient.domain.comm
        self.load_class = LoadClass(tuple(range(coefficient.domain.dim)))
        self._flow: VoxelFlow | None = None
        self._tol = np.inf

    def solve(self, mu: Values, tol: float | None = None) -> tuple[Array, Array]:
        """The flow under each unit force, and the permeability over the viscosity."""
        coefficient = self.coefficient
        if self._flow is None or (tol or 0.0) < self._tol:
            first = self._flow is None
            self._flow = solve_permeability(coefficient.domain, coefficient.fluid, tol)
            self._tol = tol or 0.0
            for notice in self._flow.notices if first else ():
                notify(self.comm, notice)
        return np.eye(coefficient.domain.dim), coefficient.fluidity_at(mu) * self._flow.tensor

    def exact_obstacle(self) -> str:
        """Why there is no bracket of the continuous problem."""
        return NO_EXACT_BRACKET

    def require_room_to_train(self) -> None:
        """Refuse to train."""
        raise InputError(
            "Stokes flow through an image with no shape map has no reduced model: one solve gives "
            "its permeability, and the tensor is that over the viscosity. Use problem.solve."
        )

    def fields(self, basis: Array) -> LazyFields:
        """The mean velocity in each voxel, for a viscosity of 1, as a field of degree 0."""
        domain, law, velocities = (
            self.coefficient.domain,
            self.coefficient.law,
            self._on_cells(basis),
        )
        assert domain.voxels is not None
        regions, phases = domain.voxels.regions, np.array([*domain.fractions])
        nothing = np.empty((0, *regions.shape, domain.dim))
        grid = VoxelFields(
            regions,
            phases,
            domain.voxels.sides,
            nothing,
            law.weights,
            law.matrices,
            domain.boundary,
        )

        def meshed() -> CellFields:
            dofs = np.arange(domain.size)[:, None]
            return replace(grid.meshed(), degree=0, dofs=dofs, basis=velocities)

        return LazyFields(meshed)

    def functions(self, mu: Values, correctors: Array) -> list[dolfinx.fem.Function]:
        """The mean velocity in each voxel under each unit force, on the cell's mesh."""
        domain, functions = self.coefficient.domain.meshed, []
        space = dolfinx.fem.functionspace(domain.mesh, ("DG", 0, (domain.dim,)))
        cells = original_cells(domain.mesh)
        for velocity in self._on_cells(self.coefficient.fluidity_at(mu) * correctors):
            functions.append(dolfinx.fem.Function(space))
            nodal = functions[-1].x.array.reshape(-1, domain.dim)
            nodal[space.dofmap.list[: len(cells), 0]] = velocity[cells]
            functions[-1].x.scatter_forward()
        return functions

    def _on_cells(self, shares: Array) -> Array:
        """Flows in the voxels that are not void."""
        domain = self.coefficient.domain
        assert self._flow is not None and domain.voxels is not None
        meshed = domain.voxels.regions < len(domain.fractions)
        return np.tensordot(shares, self._flow.velocity()[:, meshed], 1)
