"""Periodic nets of struts, and the structured hexahedra that surround them.

The planes that bisect neighbouring struts give each half of a strut a region of its own. *Spokes*
cut it into sectors: one points at each nearest strut, and one lies midway between two of those. A
sector meets a single sector across each of its faces, so grids on all sectors form one mesh.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rb_dolfinx.cell.geometry import lagrange, tabulate
from rb_dolfinx.core.arrays import Array

# The outer corner of a sector's core stands out by this share of the way to the surface.
_CORNER = 0.3


@dataclass(frozen=True)
class Rays:
    """The nodes of quadratic hexahedra, each on a ray that starts inside the solid.

    A ray leaves the solid at foot + reach × direction. Only the reach changes with the density.

    Attributes:
        feet: Where the rays start, of shape ``(half struts, nodes, 3)``, with 27 nodes an element.
        directions: Their directions, of the same shape.
        depths: The share of the reach at which each node lies, of shape ``(half struts, nodes)``.
    """

    feet: Array
    directions: Array
    depths: Array

    def along(self, distances: Array | float) -> Array:
        """The point at some distance along each ray."""
        return self.feet + np.asarray(distances)[..., None] * self.directions

    def first(self) -> Rays:
        """Those of one half strut. All the others are congruent to it."""
        return Rays(self.feet[:1], self.directions[:1], self.depths[:1])


@dataclass(frozen=True)
class Net:
    """Joints, each with a strut to its nearest neighbours, in a cubic cell of side 1.

    Attributes:
        lattice: The primitive period vectors, as rows.
        joints: The joints of one such period.
    """

    lattice: Array
    joints: Array

    def filled(self, heights: Array, radii: Array, across: int) -> Rays:
        """A mesh of the struts' inside: in each sector a core, and layers around it.

        Args:
            heights: Where the elements end along half a strut, from 0 at the joint to 1.
            radii: Where the core and each layer end, in units of the radius. The last is 1.
            across: The number of elements along a side of the core.
        """
        angle, side = 2 * np.pi / len(self._halves[0].spokes), radii[0]
        corners = np.array([0, side, side, side + _CORNER * (1 - side)], complex)
        corners *= np.exp(1j * angle * np.array([0, 0, 1, 0.5]))

        def core(u: Array, v: Array) -> np.ndarray:
            return tabulate("quadrilateral", 1, np.c_[u, v])[0] @ corners

        u, v, inner_height = block(across, across, len(heights) - 1)
        layer, around, outer_height = block(len(radii) - 1, 2 * across, len(heights) - 1)
        rim = core(np.minimum(2 - 2 * around, 1), np.minimum(2 * around, 1))
        outwards = (_spaced(layer, radii) - side) / (1 - side)
        section = np.r_[core(u, v), (1 - outwards) * rim + outwards * np.exp(1j * angle * around)]
        height = _spaced(np.r_[inner_height, outer_height], heights)
        return self.rays(np.angle(section) / angle, height, np.abs(section))

    def rays(self, turn: Array, height: Array, depths: Array) -> Rays:
        """The same nodes in every sector. ``turn`` runs from 0 to 1, as ``height`` does."""
        feet, directions = np.stack([half.rays(turn, height) for half in self._halves], axis=1)
        return Rays(feet, directions, np.resize(depths, feet.shape[:2]))

    @cached_property
    def _halves(self) -> list[_HalfStrut]:
        return [
            _HalfStrut(joint, strut, self._struts(joint), self._struts(joint + strut))
            for joint in self.joints
            for strut in self._struts(joint)
        ]

    def _struts(self, joint: Array) -> Array:
        """The vectors from a joint to its neighbours."""
        periods = np.array([*itertools.product(range(-2, 3), repeat=3)]) @ self.lattice
        vectors = (self.joints[:, None] + periods - joint).reshape(-1, 3)
        lengths = np.linalg.norm(vectors, axis=1)
        return vectors[np.isclose(lengths, np.sort(lengths)[1])]


class _HalfStrut:
    """A strut from a joint to its middle, given all the struts at its near and its far end."""

    def __init__(self, joint: Array, strut: Array, near: Array, far: Array) -> None:
        self._joint, self._strut = joint, strut
        length = np.linalg.norm(strut)
        self._axis = axis = strut / length
        self._nearest = _nearest(axis, near / length)
        normal = np.cross(axis, self._nearest[0])
        self._frame = np.array([np.cross(normal, axis), normal]) / np.linalg.norm(normal)
        self.spokes = self._spokes(self._nearest)
        # Where the spokes of the two ends differ, both halves twist to meet in the middle.
        others = self._spokes(_nearest(-axis, far / length))
        gaps = (others - self.spokes[0] + np.pi) % (2 * np.pi) - np.pi
        self._twist = gaps[np.abs(gaps).argmin()] / 2

    def rays(self, turn: Array, height: Array) -> Array:
        """Feet on the axis, and directions whose part across the axis has length 1."""
        widths = np.diff(self.spokes, append=self.spokes[0] + 2 * np.pi)
        angles = self.spokes[:, None] + widths[:, None] * turn
        # At the joint the rays lean into the bisecting plane, and at the middle not at all.
        cosine = self._nearest[0] @ self._axis
        lean = (self._radial(angles) @ self._nearest.T).max(axis=2) / (1 - cosine)
        directions = self._radial(angles + height * self._twist)
        directions += ((1 - height) * lean)[..., None] * self._axis
        feet = self._joint + height[:, None] * self._strut / 2
        return np.reshape(np.broadcast_arrays(feet, directions), (2, -1, 3))

    def _spokes(self, struts: Array) -> Array:
        x, y = self._frame @ struts.T
        angles = np.sort(np.arctan2(y, x))
        return np.c_[angles, angles + np.diff(angles, append=angles[0] + 2 * np.pi) / 2].ravel()

    def _radial(self, angles: Array) -> Array:
        return np.stack([np.cos(angles), np.sin(angles)], axis=-1) @ self._frame


def block(*counts: int) -> Array:
    """The three coordinates of each element's 27 nodes, in a grid on the unit cube."""
    offsets = np.array([*np.ndindex(counts)])
    return ((offsets[:, None] + lagrange("hexahedron", 2).points) / counts).reshape(-1, 3).T


def _nearest(axis: Array, struts: Array) -> Array:
    """The unit vectors at the smallest angle to one of them."""
    cosines = struts @ axis
    return struts[np.isclose(cosines, np.sort(cosines)[-2])]


def _spaced(unit: Array, ends: Array) -> Array:
    """Equal elements moved to these ends. Middle nodes stay midway, as bending needs."""
    return np.interp(unit, np.linspace(0, 1, len(ends)), ends)


_BODY_CENTRED, _FACE_CENTRED = 0.5 - np.eye(3), (1 - np.eye(3)) / 2
_ORIGIN = np.zeros((1, 3))

NETS = {
    "gyroid": Net(_BODY_CENTRED, np.array([[1, 1, 1], [3, 1, -1], [-1, 3, 1], [1, -1, 3]]) / 8),
    "primitive": Net(np.eye(3), _ORIGIN),
    "diamond": Net(_FACE_CENTRED, np.array([[1, 1, 1], [3, 3, 3]]) / 8),
    "octet": Net(_FACE_CENTRED, _ORIGIN),
    "bcc": Net(_BODY_CENTRED, _ORIGIN),
}
