"""Families of solids around a net, and where the rays of a mesh leave them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.optimize.elementwise import find_root

from rb_dolfinx.core.arrays import Array
from rb_dolfinx.library.nets import Net, Rays, block

Level = Callable[[Array], Array]

# The distances at which a ray is searched for its first crossing of a level.
_STEPS = np.linspace(0, 0.5, 26)


def gyroid(y: Array) -> Array:
    """sin X cos Y + sin Y cos Z + sin Z cos X."""
    return (np.sin(2 * np.pi * y) * np.roll(np.cos(2 * np.pi * y), -1, axis=-1)).sum(axis=-1)


def primitive(y: Array) -> Array:
    """cos X + cos Y + cos Z."""
    return np.cos(2 * np.pi * y).sum(axis=-1)


def connected_primitive(y: Array) -> Array:
    """`primitive` with the harmonic that makes it constant along the net, so no strut pinches."""
    cosines = np.cos(2 * np.pi * y)
    return (cosines * (1 - np.roll(cosines, 1, axis=-1) / 2)).sum(axis=-1)


def diamond(y: Array) -> Array:
    """sin X sin Y sin Z + sin X cos Y cos Z + cos X sin Y cos Z + cos X cos Y sin Z."""
    first, second, third = 2 * np.pi * np.moveaxis(y, -1, 0)
    return np.sin(first) * np.cos(second - third) + np.cos(first) * np.sin(second + third)


class Solids(Protocol):
    """Solids that grow with a number, their size."""

    def sizes(self, rays: Rays) -> tuple[float, float]:
        """Between which sizes every ray starts in the solid, and leaves it."""

    def reach(self, rays: Rays, size: float) -> Array:
        """The distance along each ray to the surface."""


class Cylinders:
    """Round struts, whose size is their radius."""

    def sizes(self, rays: Rays) -> tuple[float, float]:
        return 0.0, 0.2  # the octet's windows close at 0.204

    def reach(self, rays: Rays, size: float) -> Array:
        return np.full(rays.depths.shape, size)


@dataclass(frozen=True)
class Sublevels:
    """The solids where a function is below the size."""

    level: Level

    def sizes(self, rays: Rays) -> tuple[float, float]:
        levels = np.array([self.level(rays.along(step)) for step in _STEPS])
        low, high = levels[0].max(), levels.max(axis=0).min()
        return low + 1e-9, high - 1e-9

    def reach(self, rays: Rays, size: float) -> Array:
        def excess(distance: Array, index: np.ndarray) -> Array:
            return self.level(feet[index] + distance[:, None] * directions[index]) - size

        feet, directions = rays.feet.reshape(-1, 3), rays.directions.reshape(-1, 3)
        every = inside = np.arange(len(feet))
        outside = np.zeros(len(feet))
        for step in _STEPS[1:]:
            outside[inside] = step
            inside = inside[excess(outside[inside], inside) < 0]
        bracket = (outside - _STEPS[1], outside)
        found = find_root(excess, bracket, args=(every,), tolerances={"xatol": 1e-14})
        return found.x.reshape(rays.depths.shape)


def sheet_rays(net: Net, function: Level, n: int, layers: int) -> Rays:
    """Normals to the surface function = 0, which has n × n elements in each sector of its net."""
    turn, height, across = block(n, n, layers)
    spokes = net.rays(turn, height, 1 - 2 * across)
    feet = spokes.along(Sublevels(lambda y: -function(y)).reach(spokes, 0.0))
    # An imaginary step gives the gradient to round-off.
    gradients = function(feet[..., None, :] + 1e-30j * np.eye(3)).imag
    normals = gradients / np.linalg.norm(gradients, axis=-1, keepdims=True)
    sides = np.where(spokes.depths < 0, -1, 1)
    return Rays(feet, sides[..., None] * normals, np.abs(spokes.depths))
