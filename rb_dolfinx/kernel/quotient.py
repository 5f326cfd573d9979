"""The tensor of an oversampled cell: its inner mean flux over its inner mean gradient."""

from __future__ import annotations

import numpy as np

from rb_dolfinx.core.arrays import Array


def unit_gradient_mixing(inverse: Array, correctors: Array) -> Array:
    """The correctors of a unit inner mean gradient, in a basis that begins with the y_k.

    Args:
        inverse: The inverse of the inner mean gradient.
        correctors: The coordinates of the whole cell's correctors, a column for each load.
    """
    return np.concatenate([inverse - np.eye(inverse.shape[-1]), correctors @ inverse], axis=-2)
