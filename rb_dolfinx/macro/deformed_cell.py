"""The correctors inside the deformed cell, from the fields that a model keeps."""

from __future__ import annotations

from functools import cached_property

from mpi4py import MPI

import numpy as np

from rb_dolfinx.cell.geometry import Geometry, invert, tabulate
from rb_dolfinx.cell.lattice import Lattice
from rb_dolfinx.cell.locator import INSIDE, Located, Locator
from rb_dolfinx.core.arrays import Array, Values
from rb_dolfinx.formulas.program import Program
from rb_dolfinx.macro.voxel_grid import VoxelLocator, box_of
from rb_dolfinx.online.fields import LazyFields, VoxelFields

# Points this far into a hole, in units of an element, still count as on its boundary.
_SKIN = 0.01
_MAX_STEPS = 60
_ANCHORS = 500


class DeformedCell:
    """The reference cell of a model. Every point may have parameters of its own."""

    def __init__(self, source: LazyFields) -> None:
        fields, stored = source.get(), source.stored()
        self._voxels = VoxelLocator(stored, _SKIN) if isinstance(stored, VoxelFields) else None
        self._fields, self._amplitudes = fields, Program(fields.amplitudes)
        self.geometry = Geometry(
            fields.cell_type, fields.geometry_degree, fields.points, fields.cells
        )
        self._rule = self.geometry.rule(fields.quadrature_degree)
        self._moves = np.ascontiguousarray(fields.displacements.transpose(1, 2, 0))
        self._mirrored = fields.boundary == "mirror"
        self._basis = fields.basis.transpose(1, 2, 0)  # too large to copy, for a scan

    def amplitudes(self, mu: Values, count: int) -> Array:
        """The shape map's amplitudes, of shape (count, displacements)."""
        return self._amplitudes(mu, (count,)).T

    def folded(self, points: Array) -> tuple[Array, np.ndarray]:
        """The points' images in a mirrored sample, and along which axes each was reflected."""
        if not self._mirrored:
            return points, np.zeros(points.shape, bool)
        low, sides = self._box
        place = (points - low) / sides % 2
        return low + sides * (1 - np.abs(1 - place)), place > 1

    def find(self, points: Array, amplitudes: Array) -> tuple[Located, np.ndarray]:
        """Invert the shape map. Also tells which points are solid."""
        if self._voxels:
            found = self._voxels.locate(points)
            return found, found.outside <= _SKIN
        target = self._wrapped(points)
        if not amplitudes.shape[1]:
            found = self._locate(target)
            return found, found.outside <= _SKIN
        found, solid = self._descend(target, target, amplitudes)
        # The descent can stall in a hole that has shrunk, or follow the wrong side of it.
        lost = np.flatnonzero(~solid)
        start = self._nearest_anchor(target[lost], amplitudes[lost])
        again, solid[lost] = self._descend(target[lost], start, amplitudes[lost])
        for whole, part in zip(found, again, strict=True):
            whole[lost] = part
        return found, solid

    def _nearest_anchor(self, target: Array, amplitudes: Array) -> Array:
        """Among some elements' centres, the one that the map takes closest to each target."""
        geometry, vectors = self.geometry, self._fields.lattice
        chosen = np.random.default_rng(0).permutation(len(geometry.cells))[:_ANCHORS]
        vertices = geometry.cells[chosen, : len(geometry.vertices)]
        centres, moves = geometry.centres[chosen], self._moves[vertices].mean(axis=1)
        start = np.empty_like(target)
        for part in np.array_split(np.arange(len(target)), 1 + len(target) // 500):
            gaps = target[part, None] - centres - np.tensordot(amplitudes[part], moves, (1, 2))
            periods = np.rint(gaps @ np.linalg.inv(vectors)) @ vectors * (not self._mirrored)
            nearest = ((gaps - periods) ** 2).sum(axis=2).argmin(axis=1)
            start[part] = centres[nearest] + periods[np.arange(len(part)), nearest]
        return start

    def _descend(
        self, target: Array, start: Array, amplitudes: Array
    ) -> tuple[Located, np.ndarray]:
        """Solve Φ(y) = target by a damped Newton's method, and tell where y is solid."""
        found, size = (
            self._locate(self._wrapped(start)),
            np.abs(self._fields.lattice).max(),
        )
        widths = self._weights.sum(axis=1) ** (1 / self.geometry.dim)
        best, trial, step = start.copy(), start.copy(), np.zeros_like(start)
        distance, active, latest = np.full(len(start), np.inf), np.arange(len(start)), found
        for _ in range(_MAX_STEPS):
            # In a hole the map is continued by the displacement of the nearest solid.
            shift, jacobian = self.motion(
                latest.cells, self._clamped(latest.reference), amplitudes[active]
            )
            jacobian[latest.outside > INSIDE] = np.eye(self.geometry.dim)
            miss = target[active] - trial[active] - shift
            length = np.linalg.norm(miss, axis=1) / size
            better = length < distance[active]
            kept = active[better]
            best[kept], distance[kept] = trial[kept], length[better]
            for whole, part in zip(found, latest, strict=True):
                whole[kept] = part[better]
            step[active] /= 2
            step[kept] = np.einsum("pij,pj->pi", invert(jacobian[better])[0], miss[better])
            # A point deep in a hole needs no accurate place.
            depth = np.clip(found.outside[active] - _SKIN, 0, 1) * widths[found.cells[active]]
            active = active[np.abs(step[active]).max(axis=1) > 1e-11 * size + 0.1 * depth]
            if not len(active):
                break
            trial[active] = best[active] + step[active]
            latest = self._locate(self._wrapped(trial[active]))
        return found, (found.outside <= _SKIN) & (distance < 1e-4)

    def motion(self, cells: np.ndarray, reference: Array, amplitudes: Array) -> tuple[Array, Array]:
        """Φ - y and ∇Φ at points of the reference cell."""
        geometry = self.geometry
        nodal = np.einsum("pnik,pk->pni", self._moves[geometry.cells[cells]], amplitudes)
        shift, slope = self._interpolate(geometry.degree, nodal, cells, reference)
        return shift, np.eye(geometry.dim) + slope

    def corrector(
        self,
        cells: np.ndarray,
        reference: Array,
        amplitudes: Array,
        coordinates: Array,
        uniform: Array,
    ) -> tuple[Array, Array]:
        """The physical corrector and its gradient.

        Args:
            coordinates: The corrector in the basis, at each point.
            uniform: The macroscopic gradient that it answers, at each point.
        """
        basis = self._basis[self._fields.dofs[cells], :, : coordinates.shape[1]]
        nodal = np.einsum("pnck,pk->pnc", basis, coordinates)
        value, slope = self._interpolate(self._fields.degree, nodal, cells, reference)
        shift, jacobian = self.motion(cells, reference, amplitudes)
        shift -= amplitudes @ self._mean_moves
        gradient = (uniform + slope) @ invert(jacobian)[0] - uniform
        return value - np.einsum("pci,pi->pc", uniform, shift), gradient

    def _interpolate(
        self, degree: int, nodal: Array, cells: np.ndarray, reference: Array
    ) -> tuple[Array, Array]:
        geometry = self.geometry
        shapes, slopes = tabulate(geometry.cell_type, degree, reference)
        own = (
            slopes
            if degree == geometry.degree
            else tabulate(geometry.cell_type, geometry.degree, reference)[1]
        )
        inverse = invert(geometry.points[geometry.cells[cells]].swapaxes(1, 2) @ own)[0]
        return np.einsum("pn,pnc->pc", shapes, nodal), nodal.swapaxes(1, 2) @ slopes @ inverse

    def _locate(self, points: Array) -> Located:
        """The cell of whichever periodic image of each point is in the mesh, or nearest to it."""
        if self._mirrored:
            return self._locator.locate(points)
        return self._locator.locate_any(points[:, None] + np.array(self._lattice.neighbours()))

    def _wrapped(self, points: Array) -> Array:
        """The opposite faces of a mirrored sample have nothing to do with each other."""
        return points if self._mirrored else self._lattice.wrapped(points)

    def _clamped(self, reference: Array) -> Array:
        reference = np.clip(reference, 0, 1)
        if self.geometry.is_simplex:
            reference /= np.maximum(reference.sum(axis=1, keepdims=True), 1)
        return reference

    @cached_property
    def _weights(self) -> Array:
        return self.geometry.weights(*self._rule)

    @cached_property
    def _box(self) -> tuple[Array, Array]:
        return box_of(self._fields)

    @cached_property
    def _lattice(self) -> Lattice:
        return Lattice(MPI.COMM_SELF, self.geometry, self._fields.lattice)

    @cached_property
    def _locator(self) -> Locator:
        return Locator(self.geometry)

    @cached_property
    def _mean_moves(self) -> Array:
        moves = self._fields.displacements
        # Reflections cancel, and a corrector that is held on the boundary keeps its mean.
        if self._fields.boundary in ("mirror", "dirichlet") or not len(moves):
            return np.zeros((len(moves), self.geometry.dim))
        sums = [
            np.tensordot(self._weights, self.geometry.values(d, self._rule[0]), 2) for d in moves
        ]
        return np.reshape(sums, (len(moves), self.geometry.dim)) / self._weights.sum()
