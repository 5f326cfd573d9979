"""The fields of one class of loads on an image, and materials as operators on them."""

from __future__ import annotations

import numpy as np

from rb_dolfinx.cell.boundary import UNIFORM, LoadClass, carried_stresses
from rb_dolfinx.core.arrays import Array
from rb_dolfinx.fullorder.coefficient import Coefficient
from rb_dolfinx.fullorder.terms import AffineSum, Field
from rb_dolfinx.fullorder.voxels.grid import Grid
from rb_dolfinx.fullorder.voxels.homogeneous import Homogeneous, transform_kinds
from rb_dolfinx.fullorder.voxels.neumann import NeumannStencil
from rb_dolfinx.fullorder.voxels.stencil import Stencil
from rb_dolfinx.fullorder.voxels.system import VoxelSystem
from rb_dolfinx.runtime.layout import Layout
from rb_dolfinx.runtime.parallel import total


class VoxelSpace:
    """What the voxel discretization's terms, solves and fluxes share.

    Attributes:
        loads: The state of each load of the class.
        shares: The volume fraction of each phase.
        measure: The state's share of each entry of the gradient.
        carried: For each entry of a state, whether it can have a mean stress.
    """

    def __init__(self, coefficient: Coefficient, grid: Grid, load_class: LoadClass) -> None:
        assert isinstance(coefficient.matrix, AffineSum)
        self.coefficient, self.grid, kinematics = coefficient, grid, coefficient.kinematics
        self.loads = coefficient.loads[[*load_class.loads]]
        self.shares = np.array([*coefficient.domain.fractions.values()])
        self.measure = np.pad(coefficient.measure, ((0, int(kinematics.thermal)), (0, 0)))
        self.load_class, self._kinds = load_class, transform_kinds(kinematics, load_class)
        self._coupled = not (kinematics.has_rotations and coefficient.domain.boundary in UNIFORM)
        self._aligned = (kinematics.load_signs[:, None] == kinematics.load_signs).all(axis=2)
        # Products and inverses of aligned materials are aligned, so one of two kernels serves all.
        turned = any(self.material(f)[:, ~self._aligned].any() for f in coefficient.matrix.fields)
        pattern, self.carried = self._aligned | turned, np.ones(len(self.measure), bool)
        if load_class.uniform_traction:
            # The faces are normal to the axes, so each stress is carried whole or not at all.
            stresses = carried_stresses(coefficient.domain, kinematics)
            self.carried[: kinematics.strains] = (stresses**2).sum(axis=0) > 0.5
            self.stencil: Stencil = NeumannStencil(grid, self.measure, pattern, self.carried)
        else:
            self.stencil = Stencil(grid, self.measure, pattern)

    def material(self, field: Field) -> Array:
        """A field as one matrix for each phase."""
        material = np.zeros((len(self.shares), *self._aligned.shape))
        for region, matrices in field.items():
            material[region] = matrices[0, 0]
        return material

    def means(self, material: Array) -> Array:
        """The energies of the loads without their correctors."""
        return self.loads @ np.tensordot(self.shares, material, (0, -3)) @ self.loads.T

    def system(self, material: Array) -> VoxelSystem:
        """The system of a symmetric, definite material."""
        inverse = Homogeneous(
            self.grid,
            self._kinds,
            self.measure,
            material,
            self.shares,
            self._aligned,
            self._coupled,
        )
        energies = self.means(material).diagonal()
        unit = float(energies[energies > 0].min(initial=energies.max()))
        return VoxelSystem(self.stencil, inverse, material, unit, self._caution(material))

    def _caution(self, material: Array) -> float | None:
        """That of `VoxelSystem`: how much a voxel's, or a free box's, stiffness varies by axis."""
        holes = self.coefficient.domain.has_holes
        bends = self.load_class.uniform_traction and not self._coupled
        if not (holes or bends):
            return None
        by_entry = np.einsum("ig,pij,jg->pg", self.measure, material, self.measure)
        by_axis = by_entry.reshape(len(material), -1, self.grid.dim).sum(axis=1)
        lengths = [self.grid.spacing] * holes + [self.grid.spacing * self.grid.counts] * bends
        stiffnesses = by_axis[:, None] / np.square(lengths)
        return float((stiffnesses.max(axis=2) / stiffnesses.min(axis=2)).max())

    def layout(self) -> Layout:
        """The order of a vector in a checkpoint."""
        grid, held = self.grid, np.zeros(self.grid.shape, bool)
        for component, axis in np.argwhere(self.load_class.odd):
            indices = np.array(grid.planes) if axis == 0 else np.arange(grid.nodes[axis])
            np.moveaxis(held[:, component], axis, 0)[indices % grid.counts[axis] == 0] = True
        return Layout(grid.comm, np.array(grid.planes), held[0].size, np.flatnonzero(held))

    def load(self, table: Array, state: Array) -> Array:
        """The divergence of the stress of a uniform state."""
        return self.stencil.residual(table, np.zeros(self.grid.length), state)[0]

    def mean_stress(self, material: Array, vector: Array, state: Array) -> Array:
        """That of a corrector plus a uniform state."""
        return self.stencil.residual(self.stencil.table(material), vector, state)[1]

    def stress_free(self, state: Array) -> Array | None:
        """The corrector that cancels a state, if the faces carry none of it."""
        if state[self.carried].any():
            return None
        assert isinstance(self.stencil, NeumannStencil)
        return self.stencil.linear_field(-np.linalg.pinv(self.measure) @ state)

    def products(
        self, table: Array, vector: Array, state: Array, others: Array, states: Array
    ) -> Array:
        """⟨(other state) · material (own state)⟩, for rows of correctors and of uniform states."""
        residual, stress = self.stencil.residual(table, vector, state)
        return states @ stress + total(self.grid.comm, others @ residual)
