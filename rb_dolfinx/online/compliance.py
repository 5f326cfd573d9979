"""The response of a stiffness to a stress, also where it resists only some strains."""

from __future__ import annotations

import numpy as np

from rb_dolfinx.core.arrays import Array

# Below this share of the stiffest direction, a direction counts as having no stiffness.
NO_STIFFNESS = 1e-10


class Compliance:
    """The inverse of a stiffness on the stresses that it can carry.

    Attributes:
        singular: Whether some strain is free, at each point.
        matrix: The inverse, or the pseudo-inverse where there is none.
    """

    def __init__(self, stiffness: Array) -> None:
        spectrum = np.linalg.eigvalsh(stiffness)
        self.singular = np.asarray(spectrum[..., 0] <= NO_STIFFNESS * spectrum[..., -1])
        self.matrix, self._free = np.zeros(stiffness.shape), np.zeros(stiffness.shape)
        self.matrix[~self.singular] = np.linalg.inv(stiffness[~self.singular])
        spectrum, axes = np.linalg.eigh(stiffness[self.singular])
        free = spectrum <= NO_STIFFNESS * spectrum[:, -1:]
        softness = np.divide(1, spectrum, out=np.zeros_like(spectrum), where=~free)
        for target, values in ((self.matrix, softness), (self._free, free)):
            target[self.singular] = (axes * values[:, None]) @ axes.swapaxes(1, 2)

    def modulus(self, stress: Array) -> Array:
        """1 / (s · C⁻¹ s) for a stress s of unit size, and 0 if s works on a free strain."""
        work, leak = (
            np.einsum("...i,...ij,...j->...", stress, a, stress) for a in (self.matrix, self._free)
        )
        return np.divide(1, work, out=np.zeros_like(work), where=leak <= NO_STIFFNESS)[()]
