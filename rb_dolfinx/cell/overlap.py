"""Quadrature on the intersections of two sets of segments, or of triangles in a plane."""

from __future__ import annotations

import basix
import numpy as np
from scipy.spatial import KDTree

from rb_dolfinx.core.arrays import Array

# Exact for biquadratic functions on parallelograms.
_DEGREE = 4


def measures(simplices: Array) -> Array:
    """The signed lengths or areas of simplices of shape ``(..., dim + 1, dim)``."""
    edges = simplices[..., 1:, :] - simplices[..., :1, :]
    if simplices.shape[-1] == 1:
        return edges[..., 0, 0]
    return _cross(edges[..., 0, :], edges[..., 1, :]) / 2


def intersect(first: Array, second: Array) -> tuple[np.ndarray, np.ndarray, Array, Array]:
    """Cut the common part of two sets of simplices into simplices that each lie in one of both.

    Returns:
        For each piece: its index in both sets, its quadrature points, and their weights.
    """
    dim = first.shape[-1]
    i, j = _close_pairs(first, second)
    if dim == 1:
        start = np.maximum(first[i].min(axis=1), second[j].min(axis=1))
        stop = np.minimum(first[i].max(axis=1), second[j].max(axis=1))
        pieces = np.stack([start, np.maximum(start, stop)], axis=1)[:, None]
    else:
        polygons = _clip(first[i], second[j])
        fan = [[0, k, k + 1] for k in range(1, polygons.shape[1] - 1)]
        pieces = polygons[:, fan]
    sizes = np.abs(measures(pieces))
    pair, part = np.nonzero(sizes > 1e-13 * np.abs(measures(first[i]))[:, None])
    shape = basix.CellType.interval if dim == 1 else basix.CellType.triangle
    points, weights = basix.make_quadrature(shape, _DEGREE)
    barycentric = np.c_[1 - points.sum(axis=1), points]
    weights = sizes[pair, part, None] * weights / weights.sum()
    return i[pair], j[pair], barycentric @ pieces[pair, part], weights


def _close_pairs(first: Array, second: Array) -> tuple[np.ndarray, np.ndarray]:
    """Pairs whose bounding balls may meet: the larger of the two searches for the smaller."""
    if not len(first) or not len(second):
        return np.zeros(0, int), np.zeros(0, int)
    centres = [simplices.mean(axis=1) for simplices in (first, second)]
    found = []
    for side, simplices in enumerate((first, second)):
        radii = np.linalg.norm(simplices - centres[side][:, None], axis=2).max(axis=1)
        lists = KDTree(centres[1 - side]).query_ball_point(centres[side], 2 * radii)
        pairs = [(own, other) for own, others in enumerate(lists) for other in others]
        found.append(np.array(pairs, int).reshape(-1, 2)[:, :: 1 - 2 * side])
    i, j = np.unique(np.concatenate(found), axis=0).T
    return i, j


def _clip(polygons: Array, triangles: Array) -> Array:
    """Sutherland–Hodgman clipping of pairs. Short polygons repeat their last vertex."""
    turn = np.sign(measures(triangles))[:, None]
    for edge in range(3):
        start, stop = triangles[:, None, edge - 1], triangles[:, None, edge]
        height = turn * _cross(stop - start, polygons - start)
        following, next_height = np.roll(polygons, -1, axis=1), np.roll(height, -1, axis=1)
        crosses = height * next_height < 0
        share = height / np.where(crosses, height - next_height, 1.0)
        crossing = polygons + share[..., None] * (following - polygons)
        slots = (len(polygons), 2 * polygons.shape[1])
        candidates = np.stack([polygons, crossing], axis=2).reshape(*slots, 2)
        kept = np.stack([height >= 0, crosses], axis=2).reshape(slots)
        count = kept.sum(axis=1, keepdims=True)
        position = np.minimum(np.arange(count.max(initial=3)), np.maximum(count - 1, 0))
        order = np.take_along_axis(np.argsort(~kept, axis=1, kind="stable"), position, axis=1)
        polygons = np.take_along_axis(candidates, order[..., None], axis=1)
    return polygons


def _cross(a: Array, b: Array) -> Array:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]
