"""What a physics looks like from outside: its unknown and its strain."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rb_dolfinx.core.arrays import Array


@dataclass(frozen=True, eq=False)
class Kinematics:
    """The linear map from the gradient of the unknown to the strain that the material sees.

    Attributes:
        name: The physics, for summaries and files.
        dim: The dimension of space.
        strain: Shape ``(strains, components * dim)``; acts on the flattened gradient.
        thermal: Whether a temperature change acts as one more load, after the strains.
        section: Whether the cell is a section, with no last axis: nothing in it varies along that
            one. Seen from outside, this makes no difference.
    """

    name: str
    dim: int
    strain: Array
    thermal: bool = False
    section: bool = False

    @property
    def cell_dim(self) -> int:
        """The dimension of the cell."""
        return self.dim - self.section

    @property
    def components(self) -> int:
        """The number of components of the unknown."""
        return self.strain.shape[1] // self.dim

    @property
    def strains(self) -> int:
        """The order of the effective tensor."""
        return len(self.strain)

    @property
    def loads(self) -> int:
        """The number of cell problems."""
        return self.strains + self.thermal

    @cached_property
    def gradients(self) -> Array:
        """For each load, the smallest flattened gradient that gives its unit strain."""
        rows = np.zeros((self.loads, self.strain.shape[1]))
        rows[: self.strains] = np.linalg.solve(self.strain @ self.strain.T, self.strain)
        return rows

    @property
    def is_flow(self) -> bool:
        """Whether the unknown is a pressure, and the cell's fields are the velocities it drives."""
        return self.name == "stokes"

    @property
    def has_rotations(self) -> bool:
        """Whether some gradients cause no strain."""
        return self.strains < self.strain.shape[1]

    @cached_property
    def component_signs(self) -> Array:
        """The sign that each component takes when each axis of the cell is reflected."""
        return 1 - 2 * self.has_rotations * np.eye(self.components, self.cell_dim)

    @cached_property
    def load_signs(self) -> Array:
        """The sign that each load takes when each axis of the cell is reflected."""
        entries = self.component_signs[:, None] * (1 - 2 * np.eye(self.dim, self.cell_dim))
        signs = np.sign(np.abs(self.gradients) @ entries.reshape(-1, self.cell_dim))
        return np.where(self.gradients.any(axis=1)[:, None], signs, 1.0)

    def along(self, axes: int, matrix: Array) -> Array:
        """Of a matrix on the flattened gradient, the columns of the slopes along the first axes."""
        return matrix.reshape(len(matrix), -1, self.dim)[..., :axes].reshape(len(matrix), -1)

    def pull_back(self, matrix: np.ndarray) -> np.ndarray:
        """From a flattened gradient G after the map y → F y to that before it, for stacks of F.

        That is G F; or Fᵀ G F for a displacement, which is then Fᵀ u, so that strains stay strains.
        """
        slopes = matrix.swapaxes(-2, -1)
        components = slopes if self.has_rotations else np.eye(self.components, dtype=matrix.dtype)
        products = components[..., :, None, :, None] * slopes[..., None, :, None, :]
        return products.reshape(*matrix.shape[:-2], *(self.strain.shape[1],) * 2)

    def rigid_modes(self, points: Array) -> Array:
        """The fields without strain at the points, of shape ``(modes, points * components)``.

        They vary along those axes alone for which the points have a coordinate.
        """
        axes = points.shape[1]
        strain = self.along(axes, self.strain)
        spins = np.linalg.svd(strain)[2][np.linalg.matrix_rank(strain) :]
        shifts = [np.tile(unit, len(points)) for unit in np.eye(self.components)]
        turns = [(points @ spin.reshape(-1, axes).T).ravel() for spin in spins]
        return np.array(shifts + turns)
