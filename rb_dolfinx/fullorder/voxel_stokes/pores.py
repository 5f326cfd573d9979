"""Which pores of an image let a fluid through, and along which directions."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.ndimage

from rb_dolfinx.cell.findings import join_pieces
from rb_dolfinx.core.arrays import Array


class Pores(NamedTuple):
    """The fluid's bodies, which are joined through the voxels' faces.

    Attributes:
        spans: For each voxel, bit i is set if its body runs through the cell along y_i. Elsewhere
            the pressure alone balances load i, and nothing flows.
        periods: For each body, or for all as one, Σ p pᵀ over its periods p, in cells.
    """

    spans: np.ndarray
    periods: Array


def find_pores(fluid: np.ndarray, periodic: bool) -> Pores:
    """The pores of a periodic image, or else of its reflection across each face."""
    pieces, count = scipy.ndimage.label(fluid)
    dim = fluid.ndim
    ends = [np.moveaxis(pieces, axis, 0)[[-1, 0]].reshape(2, -1) for axis in range(dim)]
    through = np.zeros((count + 1, dim), bool)
    if periodic:
        pairs = [np.unique(pair[:, pair.all(axis=0)], axis=1).T for pair in ends]
        steps = np.eye(dim, dtype=int).repeat([*map(len, pairs)], axis=0)
        linked, links = np.unique(np.concatenate(pairs).ravel(), return_inverse=True)
        body, periods = join_pieces(len(linked), links.reshape(-1, 2), steps)
        through[linked] = periods.diagonal(axis1=1, axis2=2)[body] > 0
    else:
        for axis, pair in enumerate(ends):
            through[np.intersect1d(*pair), axis] = True
        through[0] = False
        periods = np.diag(through.any(axis=0).astype(float))[None]
    spans = np.packbits(through, axis=1, bitorder="little")[:, 0]
    return Pores(spans[pieces], periods)
