"""Spline fluxes under the two uniform conditions. docs/method.md has the proofs.

Both start from fluxes that are even across every face, so that their normal part is free there.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np

from rb_dolfinx.core.arrays import Array
from rb_dolfinx.fullorder.voxels.exact.staggering import Staggering
from rb_dolfinx.fullorder.voxels.grid import Grid
from rb_dolfinx.runtime.parallel import total


class OpenStresses(Staggering):
    """Stresses with any traction on the faces.

    One spline of a normal stress lies mostly beyond each face. Its coefficient, a ghost, is the
    one that cancels the divergence on the face.

    Args:
        slots: The stress's component for each pair of axes.
    """

    # A ghost is a sum of five coefficients, and a sixth of its spline lies in the sample.
    magnification = 3.0

    def __init__(self, grid: Grid, degrees: np.ndarray, slots: np.ndarray) -> None:
        super().__init__(grid, degrees, np.zeros(degrees.shape, bool))
        self._slots = slots

    def fill(self, field: np.ndarray, *, signed: bool = True) -> None:
        super().fill(field, signed=signed)
        for ghosts, lower, upper, outward in self._shears(field) if signed else ():
            ghosts -= outward * (upper - lower)

    def fold(self, load: Array) -> None:
        for ghosts, lower, upper, outward in self._shears(load):
            lower += outward * ghosts
            upper -= outward * ghosts
        super().fold(load)

    def _shears(self, flat: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, int]]:
        """Views of each face's ghosts, and of the shears on their two sides along another axis."""
        values, grid = flat.reshape(self.shape), self.grid
        spans = [grid.planes, *map(range, grid.nodes[1:])]
        voxels = [
            slice(1, 1 + min(span.stop, count) - span.start)
            for span, count in zip(spans, grid.counts, strict=True)
        ]
        for (axis, other), outward in itertools.product(
            itertools.permutations(range(grid.dim), 2), (-1, 1)
        ):
            node = grid.counts[axis] if outward > 0 else 0
            if node not in spans[axis]:
                continue
            face = 1 + node - spans[axis].start
            ghosts, lower, upper = ([*voxels[:axis], face, *voxels[axis + 1 :]] for _ in range(3))
            ghosts[axis] = face if outward > 0 else face - 1
            upper[other] = slice(2, voxels[other].stop + 1)
            normal, shear = values[self._slots[axis, axis]], values[self._slots[axis, other]]
            yield normal[*ghosts], shear[*lower], shear[*upper], outward


class DrivenFluxes(Staggering):
    """Fluxes whose traction on the faces is that of a uniform one.

    Args:
        carried: For each component, whether that uniform flux may have it.
    """

    def __init__(self, grid: Grid, degrees: np.ndarray, carried: np.ndarray) -> None:
        super().__init__(grid, degrees, np.zeros(degrees.shape, bool))
        spans = [np.array(grid.planes), *map(np.arange, grid.nodes[1:])]
        on_faces = np.zeros(self.shape, bool)
        for component, axis in np.argwhere(degrees):
            # Degree 2 has no slope on a face, so its outermost voxels hold the traction.
            last = grid.counts[axis] + 1 - degrees[component, axis]
            lines = np.moveaxis(self.owned(on_faces)[:, component], axis, 0)
            lines[np.isin(spans[axis], (0, last))] = True
        self.driven = np.flatnonzero(on_faces.ravel() & (self.shares > 0))
        self._components = self.driven // (self.length // len(degrees))
        self._carried = carried
        self._sizes = total(grid.comm, np.bincount(self._components, minlength=len(degrees)))

    def drive(self, uniform: Array, field: Array) -> None:
        """Give a field the tractions of a uniform flux. Collective."""
        field[self.driven] = (self._carried * uniform)[self._components]
        super().fill(field)

    def fill(self, field: np.ndarray, *, signed: bool = True) -> None:
        """It also makes the tractions uniform again, after round-off."""
        if signed:
            sums = np.bincount(self._components, field[self.driven], len(self._sizes))
            self.drive(total(self.grid.comm, sums.astype(float)) / self._sizes, field)
        else:
            super().fill(field, signed=False)


def free_box_constant(counts: tuple[int, ...]) -> float:
    """A bound on |δ| / |D δ| for the least stress δ with no traction and a given divergence."""
    sides = [count for count in counts if count > 1] or [2]
    poincare = 1 / (2 * math.sin(math.pi / 2 / max(sides)))
    return 9 * poincare**2 / math.sqrt((min(sides) ** 2 - 1) / 12)
