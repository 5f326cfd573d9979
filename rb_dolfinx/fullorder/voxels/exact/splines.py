"""Raviart–Thomas fluxes and staggered spline stresses, with their exact integrals."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable

import numpy as np
import scipy.ndimage

from rb_dolfinx.cell.boundary import LoadClass
from rb_dolfinx.core.arrays import Array
from rb_dolfinx.fullorder.coefficient import Coefficient
from rb_dolfinx.fullorder.voxels.exact.faces import DrivenFluxes, OpenStresses
from rb_dolfinx.fullorder.voxels.exact.forest import Forest
from rb_dolfinx.fullorder.voxels.exact.staggering import Staggering
from rb_dolfinx.fullorder.voxels.native import native
from rb_dolfinx.fullorder.voxels.space import VoxelSpace
from rb_dolfinx.runtime.parallel import total

ESTIMATE_ADVICE = "problem.mesh_error(mu) estimates the mesh's error instead"

# For each degree, and each orthonormal Legendre polynomial on a voxel: the part in it of the
# B-spline at each offset.
_PARTS: tuple[list[dict[int, float]], ...] = (
    [{0: 1.0}],
    [{0: 1 / 2, 1: 1 / 2}, {0: -(12**-0.5), 1: 12**-0.5}],
    [
        {-1: 1 / 6, 0: 2 / 3, 1: 1 / 6},
        {-1: -(48**-0.5), 1: 48**-0.5},
        {-1: 720**-0.5, 0: -(180**-0.5), 1: 720**-0.5},
    ],
)


def spline_obstacle(coefficient: Coefficient) -> str | None:
    """Why the splines bound nothing on an image with a material for each phase, if they do not."""
    reason = coefficient.inverse_obstacle
    if not coefficient.measure.any(axis=1).all():
        reason = "its splines lack the stresses of a generalized plane strain"
    domain = coefficient.domain
    if domain.boundary == "neumann" and domain.has_holes and coefficient.kinematics.has_rotations:
        reason = 'with boundary="neumann", its splines may not carry a traction around holes'
    return reason and f"{reason}. {ESTIMATE_ADVICE}"


class Splines:
    """The fluxes of one class of loads, on the image stretched to unit voxels.

    A *law* gives each phase's strain as a matrix times the flux, and a last column that is added.

    Attributes:
        fluxes: Their staggering.
        potentials: That of their divergences, and of the multipliers that balance them.
        slots: For each component of the potential and each axis, the flux's component.
        count: The number of voxels.
    """

    def __init__(self, space: VoxelSpace, load_class: LoadClass) -> None:
        grid, coefficient = space.grid, space.coefficient
        assert coefficient.domain.voxels is not None
        self.grid, self.comm, self.count = grid, grid.comm, math.prod(grid.counts)
        self.load_class, self.has_holes = load_class, coefficient.domain.has_holes
        self._regions, self._loads = coefficient.domain.voxels.regions, space.loads

        axes = np.eye(grid.dim, dtype=int)
        own = axes if grid.components > 1 else 0 * axes[:1]
        odd = np.array(load_class.odd or 0 * own, bool)
        self.slots = coefficient.measure.argmax(axis=0).reshape(grid.components, grid.dim)
        carried, along = np.divmod(coefficient.measure.argmax(axis=1), grid.dim)
        self.potentials = Staggering(grid, own, odd)
        degrees = own[carried] + axes[along]
        if load_class.uniform_traction:
            through = space.carried[: len(degrees)]
            if self.has_holes and through.sum() == 1:  # two whole pairs of faces join each other
                through = through & _joins(self._regions < grid.void, int(through.argmax()))
            self.fluxes: Staggering = DrivenFluxes(grid, degrees, through)
        elif grid.components > 1 and odd.all():
            self.fluxes = OpenStresses(grid, degrees, self.slots)
        else:
            self.fluxes = Staggering(grid, degrees, odd[carried] ^ (axes[along] > 0))
        # The Piola transform, which keeps the divergence zero.
        self._stretch = ((grid.spacing / grid.spacing.max()) ** self.fluxes.degrees).prod(axis=1)

        spans = [grid.planes, *map(range, grid.nodes[1:])]
        around = [
            _continued(np.arange(span.start - 1, span.stop + 1), count, grid.periodic)
            for span, count in zip(spans, grid.counts, strict=True)
        ]
        self._labels = self._regions[np.ix_(*around)].astype(np.int32, order="C")
        strides = np.array(self._labels.strides) // self._labels.itemsize
        self._shape = np.array(
            [self._labels.size, *strides, *map(len, spans), *self.slots.flat], np.int64
        )
        self._potential = np.zeros(self.potentials.length)
        rows = [
            stride * np.arange(1, 1 + min(span.stop, count) - span.start)
            for stride, span, count in zip(strides[:-1], spans, grid.counts, strict=False)
        ]
        self._starts = functools.reduce(np.add.outer, rows).ravel() + 1
        self._taps, self._weights, self._links = _modes(
            self.fluxes.degrees, self._labels.size, strides
        )
        definitions = {"DIM": grid.dim, "COMPONENTS": grid.components}
        self._kernels: dict[str, Callable[..., float]] = {
            name: native(self.comm, __package__, ["splines.c"], name, definitions)
            for name in ("add_strain", "imbalance", "apply", "respond", "combine", "integrate")
        }

    @functools.cached_property
    def forest(self) -> Forest:
        """The paths along which a scalar imbalance drains. The first use is collective."""
        return Forest(self.grid, self._regions, self.load_class.odd)

    def compliance(self, inverse: Array) -> Array:
        """The compliance on unit voxels, from each phase's bordered inverse."""
        strains = len(self._stretch)
        return inverse[..., :strains, :strains] * np.outer(self._stretch, self._stretch)

    def strains(self, inverse: Array, *, uniform: bool = True) -> Array:
        """Each load's strain in each phase, less the thermal one; or that last part alone."""
        count = len(self._stretch)
        thermal = np.einsum("lt,pst->lps", self._loads[:, count:], inverse[:, :count, count:])
        return (uniform * self._loads[:, None, :count] + thermal) * self._stretch

    def driven(self, stress: Array) -> Array | None:
        """The flux with the tractions of a uniform stress and nothing else, if they drive it."""
        if not isinstance(self.fluxes, DrivenFluxes):
            return None
        flux = np.zeros(self.fluxes.length)
        self.fluxes.drive(stress[: len(self._stretch)] / self._stretch, flux)
        return flux

    def image(self, compliance: Array, flux: Array) -> Array:
        """The load of a flux's strain."""
        return self._integrate(np.pad(compliance, ((0, 0), (0, 0), (0, 1))), flux)

    def load(self, strain: Array) -> Array:
        """The load of a strain that is constant in each phase."""
        return self._integrate(
            np.pad(strain[..., None], ((0, 0), (0, 0), (strain.shape[1], 0))), None
        )

    def work(self, fields: Array, load: Array) -> Array:
        """The average over the cell of a load times a field, or times each of several."""
        return total(self.comm, fields @ load) / self.count

    def magnitude(self, compliance: Array, flux: Array) -> float:
        """The energy under the compliance's diagonal, which the round-off follows."""
        diagonal = np.abs(compliance) * np.eye(compliance.shape[1])
        return abs(float(self.work(flux, self.image(diagonal, flux))))

    def lumped(self, compliance: Array) -> np.ndarray:
        """One over each spline's mean compliance. It is zero if driven, or touching a hole."""
        stiffness = np.empty(self.fluxes.shape, np.float32)
        for component, degrees in enumerate(self.fluxes.degrees):
            mean = np.r_[compliance[:, component, component], np.inf][self._labels]
            for axis in np.flatnonzero(degrees):
                parts = _PARTS[degrees[axis]][0].items()
                mean = sum(part * np.roll(mean, offset, axis) for offset, part in parts)
            stiffness[component] = 1 / mean
        flat = stiffness.ravel()
        flat[self.fluxes.shares == 0] = flat[self.fluxes.driven] = 0
        self.fluxes.fill(flat, signed=False)
        return flat

    def add_strain(self, sign: float, factors: np.ndarray, potential: Array, to: Array) -> None:
        """Add a potential's differences, each times its factor, and leave the ghosts to be set."""
        self._kernels["add_strain"](self._shape, sign, factors, self._padded(potential), to)

    def imbalance(self, flux: Array) -> Array:
        """Minus the divergence of a flux, as a vector on the grid."""
        out = np.empty(self.grid.length)
        self._kernels["imbalance"](self._shape, self.potentials.shares, flux, out)
        return out

    def apply(self, stiffness: np.ndarray, potential: Array, out: Array) -> None:
        """Write the imbalance of a potential's flux."""
        self._kernels["apply"](
            self._shape, self.potentials.shares, stiffness, self._padded(potential), out
        )

    def respond(self, stiffness: np.ndarray, load: Array, keep: float, flux: Array) -> None:
        """Scale a flux by ``keep``, and add that of a load under a lumped stiffness."""
        self._kernels["respond"](len(flux), stiffness, self.fluxes.shares, load, keep, flux)
        self.fluxes.fill(flux)

    def combine(self, weight: float, source: Array, keep: float, target: Array) -> None:
        """target = weight source + keep target, with no temporary."""
        self._kernels["combine"](len(target), float(weight), source, float(keep), target)

    def _padded(self, vector: Array) -> Array:
        """A vector on the grid as a field of the potentials, until the next call."""
        self.potentials.owned(self._potential)[:] = vector.reshape(self.grid.shape)
        self.potentials.fill(self._potential)
        return self._potential

    def _integrate(self, law: Array, flux: Array | None) -> Array:
        laws = law[:, self._links[:, 2], self._links[:, 3]].T
        used, modes = laws.any(axis=1), int(self._taps[-1, 0]) + 1
        laws, links = np.pad(laws[used], ((0, 0), (0, 1))), self._links[used, :2]
        out, length = np.zeros(self.fluxes.length), self.grid.counts[-1]
        self._kernels["integrate"](
            *(len(self._starts), self._starts, length, self._labels, modes),
            *(len(self._taps), self._taps, self._weights),
            *(len(links), np.ascontiguousarray(links), laws.shape[1], np.ascontiguousarray(laws)),
            *(flux, out, np.empty((2 * modes + 1) * length)),
        )
        self.fluxes.fold(out)
        return out


def _joins(solid: np.ndarray, axis: int) -> bool:
    """Whether a path through the voxels' faces joins the two whole faces of an axis."""
    pieces = np.moveaxis(scipy.ndimage.label(solid)[0], axis, 0)
    return bool(pieces[0].flat[0] == pieces[-1].flat[0])


def _continued(indices: np.ndarray, count: int, periodic: bool) -> np.ndarray:
    """The voxels that repeating or reflecting the image puts at some indices."""
    if periodic:
        return indices % count
    return np.minimum(indices % (2 * count), (-1 - indices) % (2 * count))


def _modes(degrees: np.ndarray, size: int, strides: np.ndarray) -> tuple[np.ndarray, ...]:
    """The taps, their weights and the links of splines.c. A link ends with its place in a law."""
    modes = [
        (component, orders)
        for component, own in enumerate(degrees)
        for orders in np.ndindex(*(own + 1))
    ]
    taps, weights = [], []
    for mode, (component, orders) in enumerate(modes):
        parts = [_PARTS[d][k].items() for d, k in zip(degrees[component], orders, strict=True)]
        for choice in itertools.product(*parts):
            offsets, factors = zip(*choice, strict=True)
            taps.append((mode, component * size + strides @ offsets))
            weights.append(math.prod(factors))
    sources = [*modes, (len(degrees), (0,) * len(strides))]
    links = [
        (to, source, row, column)
        for to, (row, orders) in enumerate(modes)
        for source, (column, others) in enumerate(sources)
        if orders == others
    ]
    return np.array(taps, np.int64), np.array(weights), np.array(links, np.int64)
