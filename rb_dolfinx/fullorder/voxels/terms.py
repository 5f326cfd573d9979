"""The affine terms on an image: one small table for each, in place of a matrix."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from rb_dolfinx.core.arrays import Array, Values
from rb_dolfinx.fullorder.discretization import System
from rb_dolfinx.fullorder.terms import AffineSum
from rb_dolfinx.fullorder.voxels.space import VoxelSpace
from rb_dolfinx.fullorder.voxels.system import VoxelSystem
from rb_dolfinx.runtime.parallel import total


class VoxelTerms:
    """The `Terms` of a symmetric affine sum."""

    sides = range(1)

    def __init__(self, space: VoxelSpace, affine: AffineSum) -> None:
        self.affine, self._space, self._stencil = affine, space, space.stencil
        self.materials = np.array([space.material(field) for field in affine.fields])
        self._tables = np.array([space.stencil.table(material) for material in self.materials])
        self._last: tuple[Values, VoxelSystem] | None = None

    @cached_property
    def means(self) -> Array:
        return self._space.means(self.materials)

    def at(self, mu: Values) -> Array:
        """The material at one point."""
        return np.tensordot(self.affine.weights(mu), self.materials, 1)

    def images(self, vector: Array, side: int = 0) -> Array:
        images = np.empty((len(self._tables), len(vector)))
        for table, image in zip(self._tables, images, strict=True):
            self._stencil.product(table, vector, image)
        return images

    def loads(self, load: int, side: int = 0) -> Array:
        return np.array(
            [self._space.load(table, self._space.loads[load]) for table in self._tables]
        )

    def combined_load(self, theta: Array, load: int, side: int = 0) -> Array:
        return self._space.load(np.tensordot(theta, self._tables, 1), self._space.loads[load])

    def works(self, vector: Array, side: int = 0) -> Array:
        rest = np.zeros(self._space.loads.shape[1])
        stresses = [self._stencil.residual(table, vector, rest)[1] for table in self._tables]
        return stresses @ self._space.loads.T

    def magnitudes(self, vector: Array) -> Array:
        """From above, with the stiffest phase of each term at every node."""
        space, grid = self._space, self._space.grid
        by_node = np.abs(space.measure) / np.tile(grid.spacing, grid.components)
        diagonals = (by_node * (np.abs(self.materials) @ by_node)).sum(axis=2)
        largest = diagonals.reshape(*diagonals.shape[:2], -1, grid.dim).sum(axis=3).max(axis=(1, 2))
        return 2 * largest / math.prod(grid.counts) * total(grid.comm, vector @ vector)

    def system(self, mu: Values, like: System | None = None) -> VoxelSystem:
        if self._last is None or self._last[0] != mu:
            self._last = mu, self._space.system(self.at(mu))
        return self._last[1]
