"""The marker-and-cell scheme on the fluid's voxels, in slabs along y0."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from rb_dolfinx.core.arrays import Array
from rb_dolfinx.fullorder.voxel_stokes.halo import Halo
from rb_dolfinx.fullorder.voxel_stokes.lanes import Lanes, lane_count
from rb_dolfinx.fullorder.voxel_stokes.multigrid import packed_places
from rb_dolfinx.fullorder.voxels.grid import split_evenly
from rb_dolfinx.runtime.parallel import joined, total

# What lies beside a face: fluid, or no slip at three distances, or the face's own reflection.
_FLUID, _WALL_FACE, _WALL_EDGE, _WALL, _REFLECTION = range(5)
# Their drags. A wall is half a voxel away. At its edge, half of it is, and the rest a whole one.
_DRAGS = np.array([0, 1, 1.5, 2, 0])
# A drag that stops the flow to round-off, so that loads with different conditions share unknowns.
_SHUT = 1e16
# The planes that a slab keeps on either side.
_MARGIN = 2


class Staggered:
    """A pressure in each fluid voxel, and a normal velocity on each face between two. Collective.

    A mirrored image gets one more layer along each axis, which stands for its reflections. Load i
    then has no pressure and no tangential flow on the sides normal to y_i, and slips along the
    others. A face on a side has half a control volume.

    A vector holds the velocities, their halo and a zero; then likewise the pressures.

    Args:
        spans: Those of `Pores`.
        spacing: The voxels' sides, of order one.

    Attributes:
        kind: For each face, its row in ``axis``, ``volume``, ``viscous`` and ``drag``.
        beside: For each face, the faces before and after it along each axis, or else itself.
        between: For each face, the voxels before and after it, or else the zero.
        around: For each voxel, its two faces along each axis, or else the zero.
        adjacent: For each voxel, the voxels before and after it along each axis, or else the zero.
        driven: For each face, whether its body runs through the cell along its normal.
    """

    def __init__(self, comm: MPI.Comm, spans: np.ndarray, spacing: Array, periodic: bool) -> None:
        self.comm, self.dim, self.spacing, self.counts = comm, spans.ndim, spacing, spans.shape
        layers = [count + (not periodic) for count in self.counts]
        self._planes = planes = split_evenly(layers[0], comm.size)[comm.rank]
        self._kept = np.arange(planes.start - _MARGIN, planes.stop + _MARGIN) % layers[0]
        indices = np.ix_(self._kept, *map(np.arange, layers[1:]))
        beyond = np.broadcast_arrays(*map(np.equal, indices, self.counts))
        outside = np.any(beyond, axis=0)
        spans = spans.take(self._kept, 0, mode="clip")
        spans = np.pad(spans, [(0, 0)] + [(0, 1 - periodic)] * (self.dim - 1)) * ~outside
        fluid = spans > 0

        # On a side, a face's one voxel counts for its reflection too.
        walls = _on_faces(np.add, (~fluid & ~outside).view(np.uint8))
        walls <<= _on_faces(np.logical_or, outside)
        flowing = _on_faces(np.logical_or, fluid) & (walls == 0)
        self._fluid, self._flowing = _own(fluid), _own(flowing)
        self.faces, face_numbers = self._numbered(flowing)
        self.voxels, voxel_numbers = self._numbered(fluid)
        self.first_pressure = self.faces.length + 1
        self.length = self.first_pressure + self.voxels.length + 1
        self._tabulate(self._link_faces(face_numbers, walls, beyond))
        self._link_voxels(face_numbers, voxel_numbers)
        own_bit = np.uint8(1) << np.arange(self.dim, dtype=np.uint8)
        self.driven = _own(_on_faces(np.bitwise_or, spans) & own_bit > 0)[self._flowing]

    def face_places(self) -> np.ndarray:
        """Where the faces lie, for multigrid."""
        return packed_places(self._fluid.shape).take(np.flatnonzero(self._flowing) // self.dim)

    def voxel_places(self) -> np.ndarray:
        """Where the voxels lie, for multigrid."""
        return packed_places(self._fluid.shape)[self._fluid]

    def forces(self) -> np.ndarray:
        """On each face's control volume, a unit force along each axis."""
        unit = np.eye(self.dim, lane_count(self.dim))[self.axis] * self.volume[:, None]
        return unit.astype(np.float32).take(self.kind, axis=0)

    def mean_velocities(self, velocities: Array) -> Array:
        """The mean in each voxel of the image, as ``(loads, *voxels, dim)``. Collective."""
        means = np.zeros((self.dim, *self.counts, self.dim))
        fluid = joined(self.comm, self._fluid)[*map(slice, self.counts)]
        for load, image in enumerate(means):
            image[fluid] = joined(self.comm, velocities[:, load][self.around].mean(axis=2))
        return means

    def _numbered(self, present: np.ndarray) -> tuple[Halo, np.ndarray]:
        """The halo of some unknowns, and their numbers on the slab and the planes beside it."""
        planes, own = self._planes, _own(present)
        sizes = np.count_nonzero(own, axis=tuple(range(1, own.ndim)))
        starts = np.r_[0, joined(self.comm, sizes).cumsum()]
        numbers, count = np.zeros(present.shape, np.int32), int(sizes.sum())
        _own(numbers)[own] = np.arange(count, dtype=np.int32)
        ghosts = np.empty(0, np.int64)
        for layer in (_MARGIN - 1, -_MARGIN):
            if (plane := int(self._kept[layer])) in planes:
                numbers[layer] = _own(numbers)[plane - planes.start]
            else:
                copied = np.arange(starts[plane + 1] - starts[plane])
                numbers[layer][present[layer]] = count + len(ghosts) + copied
                ghosts = np.r_[ghosts, starts[plane] + copied]
        np.copyto(numbers, count + len(ghosts), where=~present)
        return Halo(self.comm, count, ghosts), numbers

    def _link_faces(
        self, numbers: np.ndarray, walls: np.ndarray, beyond: Sequence[np.ndarray]
    ) -> np.ndarray:
        """Find ``beside``, and for each face a code of what lies beside it and of its normal."""
        count, at = self.faces.count, np.flatnonzero(self._flowing)
        obstacles = np.array([_FLUID, _WALL_EDGE, _WALL], np.uint8)[walls]
        self.beside = np.empty((count, self.dim, 2), np.int32)
        codes, itself = np.zeros(count, np.int32), np.arange(count, dtype=np.int32)
        for axis, (side, step) in itertools.product(range(self.dim), enumerate((-1, 1))):
            met = _own(obstacles, axis, step).copy()
            along_normal = np.minimum(met[..., axis], _WALL_FACE)
            along_normal[_own(beyond[axis], axis, min(step, 0))] = _REFLECTION
            met[_own(beyond[axis], axis, step)] = _REFLECTION
            met[..., axis] = along_normal
            met, others = met.take(at), _own(numbers, axis, step).take(at)
            self.beside[:, axis, side] = np.where(met == _FLUID, others, itself)
            codes = codes * len(_DRAGS) + met
        return codes * self.dim + at % self.dim

    def _link_voxels(self, face_numbers: np.ndarray, numbers: np.ndarray) -> None:
        """Find ``between``, ``around`` and ``adjacent``."""
        axes, at = range(self.dim), np.flatnonzero(self._flowing)
        before = np.stack([_own(numbers, axis, -1) for axis in axes], axis=-1)
        self.between = np.stack([before.take(at), _own(numbers).take(at // self.dim)], axis=1)
        self.around = np.empty((self.voxels.count, self.dim, 2), np.int32)
        self.adjacent, at = np.empty_like(self.around), np.flatnonzero(self._fluid)
        for axis, side in itertools.product(axes, (0, 1)):
            self.around[:, axis, side] = _own(face_numbers[..., axis], axis, side).take(at)
            self.adjacent[:, axis, side] = _own(numbers, axis, 2 * side - 1).take(at)

    def _tabulate(self, codes: np.ndarray) -> None:
        """Find the coefficients of each kind of face, from its normal and what lies beside it."""
        occurs = np.bincount(codes) > 0
        self.kind = (occurs.cumsum() - 1).astype(np.uint16).take(codes)
        digits = np.unravel_index(np.flatnonzero(occurs), (*[len(_DRAGS)] * 2 * self.dim, self.dim))
        self.axis, met = digits[-1], np.stack(digits[:-1], axis=1).reshape(-1, self.dim, 2)
        normal, reflections = np.eye(self.dim, dtype=bool)[self.axis], (met == _REFLECTION).sum(2)
        on_side = reflections[normal] > 0
        self.volume = np.where(on_side, 0.5, 1)
        self.viscous = np.where(normal, 1, self.volume[:, None]) / self.spacing**2
        drag = (_DRAGS[met].sum(axis=2) * self.viscous).sum(axis=1, keepdims=True)
        drag = drag + ~normal * (2 * reflections * self.viscous + _SHUT * on_side[:, None])
        self.drag = drag[:, np.arange(lane_count(self.dim)) % self.dim]


class StokesOperator:
    """The symmetric saddle-point operator of a grid, in the precision of some lanes."""

    def __init__(self, grid: Staggered, lanes: Lanes) -> None:
        self.grid, self.lanes, self._stokes = grid, lanes, lanes.function("stokes.c", "stokes")
        gradient = 1 / grid.spacing
        kinds = np.c_[grid.drag, grid.viscous, gradient[grid.axis]].astype(lanes.real, "C")
        self._arguments = (
            *(grid.faces.count, grid.voxels.count, grid.first_pressure, kinds, grid.kind),
            *(grid.beside, grid.between, grid.around, gradient.astype(lanes.real)),
        )

    def apply(
        self, scale: Array | float, x: np.ndarray, keep: Array | float, image: np.ndarray
    ) -> Array:
        """Set ``image = scale * (operator x) + keep * image``, and give x · image. Collective."""
        grid, sums = self.grid, np.empty(self.lanes.width)
        grid.faces.update(x)
        grid.voxels.update(x[grid.first_pressure :])
        self._stokes(*self._arguments, self.lanes.factors(scale, keep), x, image, sums)
        return total(grid.comm, sums)


def _on_faces(join: np.ufunc, voxels: np.ndarray) -> np.ndarray:
    """Join each voxel with the one before it. A new last axis counts their face's normal."""
    return np.stack([join(voxels, np.roll(voxels, 1, a)) for a in range(voxels.ndim)], axis=-1)


def _own(slab: np.ndarray, axis: int = 0, step: int = 0) -> np.ndarray:
    """For each of a rank's own voxels, the entry of the one that is some steps along an axis."""
    if axis == 0:
        return slab[_MARGIN + step : len(slab) - _MARGIN + step]
    return np.roll(_own(slab), -step, axis)
