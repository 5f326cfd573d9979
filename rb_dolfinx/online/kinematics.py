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
    """

    name: str
    dim: int
    strain: Array
    thermal: bool = False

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
    def has_rotations(self) -> bool:
        """Whether some gradients cause no strain."""
        return self.strains < self.strain.shape[1]

    @cached_property
    def component_signs(self) -> Array:
        """The sign that each component takes when each axis is reflected: (components, dim)."""
        return 1 - 2 * self.has_rotations * np.eye(self.components, self.dim)

    @cached_property
    def load_signs(self) -> Array:
        """The sign that each load takes when each axis is reflected: (loads, dim)."""
        entries = self.component_signs[:, None] * (1 - 2 * np.eye(self.dim))
        signs = np.sign(np.abs(self.gradients) @ entries.reshape(-1, self.dim))
        return np.where(self.gradients.any(axis=1)[:, None], signs, 1.0)

    def rigid_modes(self, points: Array) -> Array:
        """The fields without strain at the points, of shape ``(modes, points * components)``."""
        spins = np.linalg.svd(self.strain)[2][self.strains :]
        shifts = [np.tile(unit, len(points)) for unit in np.eye(self.components)]
        turns = [(points @ spin.reshape(-1, self.dim).T).ravel() for spin in spins]
        return np.array(shifts + turns)
