"""The inverse of a homogeneous cell, as a preconditioner. See homogeneous.c."""

from __future__ import annotations

import functools
import itertools
import math
from typing import Any

import numpy as np

from rb_dolfinx.cell.boundary import LoadClass
from rb_dolfinx.core.arrays import EPSILON, Array
from rb_dolfinx.core.compiler import vector_lanes
from rb_dolfinx.fullorder.voxels.grid import Grid, split_evenly
from rb_dolfinx.fullorder.voxels.native import Structure, aligned_zeros, native
from rb_dolfinx.online.kinematics import Kinematics
from rb_dolfinx.runtime.parallel import total

# Single precision halves the cost of the transforms, and serves up to this condition number.
_SINGLE_PRECISION = 2e3
_HARTLEY, _TURNED_HARTLEY, _COSINE, _SINE = range(4)


class Homogeneous:
    """The solution operator of one material that is shaped like the phases, on the average.

    The material is aligned with the axes, so that real transforms make it diagonal: Hartley's on
    a periodic grid, and otherwise sines for odd fields and cosines for even ones.

    Args:
        kinds: The transform of each component along each axis.
        aligned: Which entries of a material keep their sign under every reflection.
        coupled: Whether the kinds make the coupling of the components diagonal too. Otherwise it
            is left out.

    Attributes:
        scale: The operator's unit of stiffness. It solves with its own matrix over this.
        least: The least eigenvalue of any phase, relative to its material. With no coupling it
            holds for fields that vanish on the faces.
        most: The largest, of the coupled material.
    """

    def __init__(
        self,
        grid: Grid,
        kinds: np.ndarray,
        measure: Array,
        material: Array,
        shares: Array,
        aligned: np.ndarray,
        coupled: bool = True,
    ) -> None:
        self._grid, used = grid, measure.any(axis=1)
        blocks = material[:, used][:, :, used]
        sizes = np.exp(np.linalg.slogdet(blocks)[1] / used.sum())
        typical = np.tensordot(shares / sizes, blocks, 1) * aligned[used][:, used]
        whitener = np.linalg.inv(np.linalg.cholesky(typical))
        ratios = np.linalg.eigvalsh(whitener @ blocks @ whitener.T)
        self.least, self.most = float(ratios.min()), float(ratios.max())
        by_node = measure[used] / np.tile(grid.spacing, grid.components)
        stiffness = by_node.T @ typical @ by_node
        if not coupled:
            self.least *= _korn_share(stiffness, grid.dim)
            stiffness = np.diag(stiffness.diagonal())
        self.scale = float(stiffness.max()) / math.prod(grid.counts)

        condition = self.most / self.least * max(1.0, float(np.linalg.cond(typical)) / 10)
        condition = max(condition, (grid.spacing.max() / grid.spacing.min()) ** 2)
        self._real = np.dtype(np.float32 if 0 < condition <= _SINGLE_PRECISION else np.float64)
        width = 8 * vector_lanes() // self._real.itemsize
        rows, wides = math.prod(grid.nodes[1:-1]), -(-grid.nodes[-1] // width)
        # With an odd number of columns, the entries of a line along y0 spread over the cache.
        self._shape = (len(grid.planes), grid.components, rows * wides | 1, width)
        self._shares = split_evenly(self._shape[2], grid.comm.size)
        weights, factors = _symbol(grid, kinds, stiffness / stiffness.max())
        factors = np.pad(factors, ((0, 0), (0, wides * width - grid.nodes[-1])))
        self.symbol = [
            np.ascontiguousarray(array, self._real)
            for array in (weights, factors.reshape(3, wides, width).swapaxes(0, 1))
        ]

        longest = max(*grid.nodes, wides * width)
        work = aligned_zeros((2 + grid.components) * longest * 2 * width, self._real)
        axes = [_axis(grid, axis, self._real) for axis in range(grid.dim)]
        plan = [
            grid.planes.start,
            len(grid.planes),
            rows,
            wides,
            self._shape[2],
            kinds,
            work,
            longest,
        ]
        self._plan = Structure([*plan, *itertools.chain(*axes)])
        lanes = np.arange(2 * width).reshape(2, width).T.reshape(2, width)
        definitions = {
            "DIM": grid.dim,
            "COMPONENTS": grid.components,
            "Real": "float" if self._real.itemsize == 4 else "double",
            "Whole": f"int{8 * self._real.itemsize}_t",
            "WIDTH": width,
            "ZIP_LOW": ", ".join(map(str, lanes[0])),
            "ZIP_HIGH": ", ".join(map(str, lanes[1])),
        }
        self._descend, self._divide, self._turn = (
            native(grid.comm, __package__, ["transform.c", "homogeneous.c"], name, definitions)
            for name in ("descend", "divide", "turn")
        )

    def new_spectrum(self) -> np.ndarray:
        """Room for the preconditioned residual, between `descend` and `turn`."""
        return aligned_zeros(math.prod(self._shape), self._real).reshape(self._shape)

    def descend(
        self, step: float, image: Array, residual: Array, gain: float, spectrum: np.ndarray
    ) -> float:
        """Take ``step × image`` from the residual r, and return r · z for the preconditioned z.

        The ``gain`` should bring r to order one, for the sake of single precision.
        """
        comm, own = self._grid.comm, self._shares[self._grid.comm.rank]
        self._descend(self._plan.words, step, image, residual, gain, spectrum)
        with self._grid.whole_lines(spectrum, self._shares) as lines:
            product = self._divide(self._plan.words, own.start, len(own), *self.symbol, lines)
        return float(total(comm, product)) / gain**2

    def turn(
        self,
        step: float,
        keep: float,
        gain: float,
        spectrum: np.ndarray,
        direction: Array,
        solution: Array,
    ) -> None:
        """Add ``step × direction`` to the solution, and turn that into z + keep × direction."""
        self._turn(self._plan.words, step, keep, gain, spectrum, direction, solution)


def transform_kinds(kinematics: Kinematics, load_class: LoadClass) -> np.ndarray:
    """The transform of each component along each axis, which makes the symbol real."""
    if load_class.odd:
        return np.where(load_class.odd, _SINE, _COSINE)
    return np.where(kinematics.component_signs < 0, _TURNED_HARTLEY, _HARTLEY)


def _korn_share(stiffness: Array, dim: int) -> float:
    """The least share of its diagonal's energy that a stiffness gives a field held on the faces.

    There ∫ ∂_j u_i ∂_i u_j = ∫ ∂_i u_i ∂_j u_j, so any part of one coupling may go to the other.
    """
    move = np.zeros_like(stiffness)
    for i, j in itertools.permutations(range(dim), 2):
        shear = stiffness[i * dim + j, j * dim + i]
        move[i * dim + j, j * dim + i], move[i * dim + i, j * dim + j] = -shear, shear
    roots, parts = np.sqrt(stiffness.diagonal()), 0.8 ** np.arange(150)
    moved = (stiffness + np.multiply.outer(parts, move)) / np.outer(roots, roots)
    return max(float(np.linalg.eigvalsh(moved)[:, 0].max()), EPSILON)


def _axis(grid: Grid, axis: int, real: np.dtype) -> list[Any]:
    """The members of an Axis in transform.c."""
    period = rest = grid.counts[axis]
    radices: list[int] = []
    for radix in itertools.chain([4], range(2, period + 1)):
        while rest % radix == 0:
            rest, radices = rest // radix, [*radices, radix]
    place = np.arange(period).reshape(radices).T.ravel()
    angles = np.pi / period * np.arange(2 * period)
    twiddles = np.cos(angles).astype(real), np.sin(angles).astype(real)
    return [grid.nodes[axis], period, np.array([*radices, 0]), place, *twiddles]


def _symbol(grid: Grid, kinds: np.ndarray, stiffness: Array) -> tuple[Array, Array]:
    """The element matrix between the transforms, as Σ weights[y1, y0] × factors[last axis].

    Along one axis, the symbol of ∫ u v, ∫ u' v or ∫ u' v' is a factor with no, one or two slopes.
    """
    dim, components, factors = grid.dim, grid.components, []
    for nodes, count in zip(grid.nodes, grid.counts, strict=True):
        angles = (1 + grid.periodic) * np.pi / count * np.arange(nodes)
        # The squared length of each row of a transform.
        lengths = np.where(grid.periodic | (np.arange(nodes) % count == 0), 4 * count, 2 * count)
        factors.append(
            lengths * [(2 + np.cos(angles)) / 3, np.sin(angles), 4 * np.sin(angles / 2) ** 2]
        )
    # The slope of a cosine is minus a sine, so each pair of sines changes a component's sign.
    signs = (-1.0) ** ((kinds == _SINE).sum(axis=1) // 2)
    blocks = stiffness.reshape(components, dim, components, dim).transpose(1, 3, 0, 2)
    weights = np.zeros((*grid.nodes[-2::-1], 3, components, components))
    for a, b in np.ndindex(dim, dim):
        *across, along = np.bincount([a, b], minlength=dim)
        rows = [own[slopes] for own, slopes in zip(factors, across, strict=False)]
        product = functools.reduce(np.multiply.outer, rows[::-1])
        weights[..., along, :, :] += np.multiply.outer(
            product, blocks[a, b] * np.outer(signs, signs)
        )
    return weights, factors[-1]
