"""The inverse of a homogeneous cell, as a preconditioner."""

from __future__ import annotations

import functools
import math

import numpy as np

from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.compiler import vector_lanes
from rb_dolfinx.fullorder.voxels.grid import Grid
from rb_dolfinx.fullorder.voxels.native import native
from rb_dolfinx.fullorder.voxels.spectrum import Spectrum

# Single precision halves the cost of the transforms, and serves up to this condition number.
_SINGLE_PRECISION = 2e3


class Green:
    """The solution operator of one material that is shaped like the phases, on the average.

    Args:
        aligned: Which entries of a material keep their sign under every reflection.

    Attributes:
        scale: The operator's own unit of stiffness. `apply` solves with its matrix over this.
        least: The least eigenvalue of any phase, relative to that material.
        most: The largest.
        real: The type that `apply` works in.
    """

    def __init__(
        self,
        spectrum: Spectrum,
        grid: Grid,
        measure: Array,
        material: Array,
        shares: Array,
        aligned: np.ndarray,
    ) -> None:
        self._spectrum, self._grid, used = spectrum, grid, measure.any(axis=1)
        blocks = material[:, used][:, :, used]
        sizes = np.exp(np.linalg.slogdet(blocks)[1] / used.sum())
        typical = np.tensordot(shares / sizes, blocks, 1)
        if not grid.periodic:
            typical *= aligned[used][:, used]
        whitener = np.linalg.inv(np.linalg.cholesky(typical))
        ratios = np.linalg.eigvalsh(whitener @ blocks @ whitener.T)
        self.least, self.most = float(ratios.min()), float(ratios.max())
        condition = self.most / self.least * max(1.0, float(np.linalg.cond(typical)) / 10)
        self.real = np.float32 if 0 < condition <= _SINGLE_PRECISION else np.float64

        by_node = measure[used] / np.tile(grid.spacing, grid.components)
        stiffness = by_node.T @ typical @ by_node
        self.scale = float(stiffness.max()) / math.prod(grid.counts)
        self._weights, self._factors = _symbol(spectrum, stiffness / stiffness.max(), grid.periodic)
        self.definitions = {
            "COMPONENTS": grid.components,
            "Real": "float" if self.real is np.float32 else "double",
        }
        self._divide = native(grid.comm, "green.c", "divide", self.definitions)

    def apply(self, load: np.ndarray) -> np.ndarray:
        """The response to a load, which vanishes wherever a face holds the field."""
        data = np.ascontiguousarray(self._spectrum.forward(load.reshape(self._grid.shape)))
        reals = data.view(self.real)
        sizes = len(data), math.prod(data.shape[2:-1]), reals.shape[-1], self._factors.shape[1]
        self._divide(*sizes, self._weights, self._factors, reals)
        return self._spectrum.backward(data).ravel()


def _symbol(spectrum: Spectrum, stiffness: Array, periodic: bool) -> tuple[Array, Array]:
    """The Fourier symbol of the element matrix, as Σ weights(row) × factors(last frequency).

    Along one axis, the symbol of ∫ u v, ∫ u' v or ∫ u' v' is a factor with no, one or two slopes.
    """
    dim, components = len(spectrum.angles), len(spectrum.signs)
    factors = [
        np.array([(2 + np.cos(a)) / 3, np.sin(a), 4 * np.sin(a / 2) ** 2]) for a in spectrum.angles
    ]
    blocks = stiffness.reshape(components, dim, components, dim).transpose(1, 3, 0, 2)
    blocks = blocks * np.outer(spectrum.signs, spectrum.signs)
    weights = np.zeros((*map(len, spectrum.angles[:-1]), 3, components, components))
    for a, b in np.ndindex(dim, dim):
        *across, along = np.bincount([a, b], minlength=dim)
        row = functools.reduce(
            np.multiply.outer, [f[slopes] for f, slopes in zip(factors, across, strict=False)]
        )
        weights[..., along, :, :] += np.multiply.outer(row, blocks[a, b])
    last = factors[-1].repeat(1 + periodic, axis=1)  # a complex number is two reals
    return weights, np.pad(last, ((0, 0), (0, -last.shape[1] % vector_lanes())))
