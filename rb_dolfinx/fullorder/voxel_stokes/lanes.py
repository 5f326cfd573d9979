"""Vectors that hold all loads side by side, and the C functions of this package."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np

from rb_dolfinx.core.arrays import Array
from rb_dolfinx.fullorder.voxels.native import native
from rb_dolfinx.runtime.parallel import total


class Lanes:
    """Arrays of shape ``(unknowns, width)``, with a load in each lane.

    One pass over the geometry thus serves all loads. In 3D the fourth lane is idle.
    """

    def __init__(self, comm: MPI.Comm, dim: int, real: Any) -> None:
        self.comm, self.dim, self.real, self.width = comm, dim, real, lane_count(dim)
        self._combine, self._dot = (
            self.function("lanes.c", "combine"),
            self.function("lanes.c", "dot"),
        )

    def function(self, file: str, name: str) -> Callable[..., float]:
        """A C function for this width and precision. Collective."""
        real = "float" if self.real is np.float32 else "double"
        definitions = {"DIM": self.dim, "WIDTH": self.width, "REAL": real}
        return native(self.comm, __package__, ["lanes.h", file], name, definitions)

    def zeros(self, length: int) -> np.ndarray:
        return np.zeros((length, self.width), self.real)

    def factors(self, *rows: Any) -> np.ndarray:
        """Numbers, or a number for each lane, as an argument of a C function."""
        table = self.zeros(len(rows))
        for index, row in enumerate(rows):
            table[index] = row
        return table

    def combine(self, keep: Any, target: np.ndarray, add: Any, source: np.ndarray) -> None:
        """Overwrite ``target`` with ``keep * target + add * source``."""
        self._combine(len(source), self.factors(keep, add), target, source)

    def dot(self, first: np.ndarray, second: np.ndarray) -> Array:
        """Each lane's product, over the length of ``first``. Collective."""
        self._dot(len(first), first, second, sums := np.empty(self.width))
        return total(self.comm, sums)


def lane_count(dim: int) -> int:
    """The loads, rounded up to a power of two."""
    return 2 * (dim - 1)
