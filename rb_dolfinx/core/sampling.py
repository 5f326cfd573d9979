"""Samples of the parameter box."""

from __future__ import annotations

import itertools

import numpy as np

from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.parameters import Batch, Ranges

# A positive range whose ends differ by this factor is sampled logarithmically.
_WIDE = 10


class Sampler:
    """Seeded samples, the same on every rank. A sample has one row of values for each point."""

    def __init__(self, ranges: Ranges, seed: int = 0) -> None:
        self._names, self._random = list(ranges), np.random.default_rng(seed)
        self._low, self._high = np.reshape(list(ranges.values()), (-1, 2)).T
        self._wide = (self._low > 0) & (self._high >= _WIDE * self._low)

    def centre(self) -> Array:
        """The middle of the box, as a sample of one point."""
        return self._place(np.full((1, len(self._names)), 0.5))

    def corners(self, limit: int = 256) -> Array:
        """The corners of the box, or some of them if there are more than ``limit``."""
        count = len(self._names)
        if 2**count > limit:
            return self._place(self._random.integers(2, size=(limit, count)))
        return self._place(np.array([*itertools.product((0, 1), repeat=count)]))

    def draw(self, count: int) -> Array:
        """Random points, half of them crowded towards the faces, where errors are largest."""
        unit = self._random.random((count if self._names else 0, len(self._names)))
        unit[1::2] = np.clip(0.5 - 0.55 * np.cos(np.pi * unit[1::2]), 0, 1)
        return self._place(unit)

    def survey(self, count: int, corners: int = 256) -> Array:
        """The centre, the corners and ``count`` random points."""
        return np.concatenate([self.centre(), self.corners(corners), self.draw(count)])

    def batch(self, sample: Array) -> Batch:
        """A sample in the form that the online layer takes."""
        return Batch(dict(zip(self._names, sample.T.copy(), strict=True)), (len(sample),))

    def point(self, row: Array) -> dict[str, np.float64]:
        """One row of a sample, by name."""
        return dict(zip(self._names, row, strict=True))

    def _place(self, unit: np.ndarray) -> Array:
        low, high, wide = self._low, self._high, self._wide
        values = (1 - unit) * low + unit * high
        values[:, wide] = low[wide] ** (1 - unit[:, wide]) * high[wide] ** unit[:, wide]
        return np.clip(values, low, high)


def irregular(indices: np.ndarray) -> Array:
    """Numbers in [1, 2) that follow no pattern, and no version of a random generator."""
    return 1 + ((np.sqrt(5) - 1) / 2 * (indices + 1)) % 1
