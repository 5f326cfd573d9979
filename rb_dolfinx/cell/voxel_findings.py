"""How the solid of an image hangs together, and whether its faces fit, from the voxels alone."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from rb_dolfinx.cell.findings import Findings, closed_directions, join_pieces
from rb_dolfinx.cell.lattice import Lattice
from rb_dolfinx.core.arrays import Array

# Opposite faces plainly differ if they do in this many voxels, and this many times as much as
# any two neighbouring slices.
_UNLIKE_VOXELS = 8
_UNLIKE_FACTOR = 2


class _Bodies(NamedTuple):
    """Connected sets of voxels, with Σ p pᵀ over the periods p of each that is no island."""

    total: int
    islands: int
    periods: Array


def find_in_voxels(solid: np.ndarray, lattice: Lattice, boundary: str) -> Findings:
    """The findings of an image that is repeated, or else reflected across each face."""
    join = _repeated if boundary == "periodic" else _reflected
    bodies, parts = (
        join(solid, scipy.ndimage.generate_binary_structure(solid.ndim, reach))
        for reach in (solid.ndim, 1)
    )
    directions = closed_directions(lattice, bodies.periods, parts.periods)
    return Findings(bodies.islands, parts.total - bodies.total, *directions)


def find_in_sample(solid: np.ndarray) -> tuple[Findings, np.ndarray]:
    """The findings of an image that stands alone, and the axes whose faces are cut or parted."""
    parts = scipy.ndimage.label(solid)[1]
    bodies, count = scipy.ndimage.label(solid, np.ones((3,) * solid.ndim))
    faces = [np.unique(np.take(bodies, [0, -1], axis)) for axis in range(solid.ndim)]
    islands = count - np.count_nonzero(np.unique(np.concatenate(faces)))
    cut = np.array([len(labels) > 1 or not labels[0] for labels in faces])
    return Findings(int(islands), parts - count, detached=bool(islands == count)), cut


def describe_unlike_faces(regions: np.ndarray) -> list[str]:
    """A remark if the image was plainly cut from something that is not periodic."""
    axes = []
    for axis in range(regions.ndim):
        slices = np.moveaxis(regions, axis, 0)
        across = np.count_nonzero(slices[0] != slices[-1])
        inside = (np.count_nonzero(a != b) for a, b in itertools.pairwise(slices))
        if across >= _UNLIKE_VOXELS and all(across > _UNLIKE_FACTOR * n for n in inside):
            axes.append(f"y{axis}")
    if not axes:
        return []
    return [
        f"Opposite faces differ along {', '.join(axes)}, so the image is not periodic, and "
        'repeating it cuts the paths that cross them. For a scan, pass boundary="mirror".'
    ]


def _repeated(solid: np.ndarray, neighbours: np.ndarray) -> _Bodies:
    """The bodies of the periodic solid, whose voxels are joined to these neighbours."""
    pieces, count = scipy.ndimage.label(solid, neighbours)
    links = np.concatenate([_links(pieces, offset) for offset in _forward(neighbours)])
    linked, ends = np.unique(links[:, :2].ravel(), return_inverse=True)
    periods = join_pieces(len(linked), ends.reshape(-1, 2), links[:, 2:])[1]
    count += len(periods) - len(linked)
    periods = periods[periods.any(axis=(1, 2))]
    return _Bodies(count, count - len(periods), periods)


def _forward(neighbours: np.ndarray) -> np.ndarray:
    """One of each two opposite offsets to a voxel's neighbours."""
    offsets = np.argwhere(neighbours) - 1
    return offsets[len(offsets) // 2 + 1 :]


def _links(pieces: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """Rows (piece, piece, *periods) for the solid voxels whose neighbour lies across a face."""
    links = []
    for axis in np.flatnonzero(offset):
        layer = pieces.shape[axis] - 1 if offset[axis] > 0 else 0
        here = np.insert(np.argwhere(np.moveaxis(pieces, axis, 0)[layer]), axis, layer, axis=1)
        steps, there = np.divmod(here + offset, pieces.shape)
        rows = np.c_[pieces[tuple(here.T)], pieces[tuple(there.T)], steps]
        rows = rows[rows[:, 1] > 0]
        links += [rows[:1], rows[1:][(rows[1:] != rows[:-1]).any(axis=1)]]
    return np.concatenate(links)


def _reflected(solid: np.ndarray, neighbours: np.ndarray) -> _Bodies:
    """The bodies of the reflected cell, without making it.

    A piece joins its reflection along each axis where it touches a face, and spans the period
    where it touches both.
    """
    pieces, count = scipy.ndimage.label(solid, neighbours)
    touches = np.zeros((count + 1, solid.ndim, 2), bool)
    for axis, side in itertools.product(range(solid.ndim), (0, -1)):
        touches[np.moveaxis(pieces, axis, 0)[side], axis, side] = True
    copies, spans = 2 ** (~touches[1:].any(axis=2)).sum(axis=1), touches[1:].all(axis=2)
    through = spans.any(axis=1)
    periods = spans[through, None] * np.eye(solid.ndim)
    return _Bodies(int(copies.sum()), int(copies[~through].sum()), periods)
