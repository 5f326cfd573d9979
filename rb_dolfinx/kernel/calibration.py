"""Scaling an estimated bracket until it holds known tensors with room to spare."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.parameters import Batch, Ranges
from rb_dolfinx.core.sampling import Sampler
from rb_dolfinx.formulas.program import Program
from rb_dolfinx.kernel.reduced import ReducedProblem

# How much wider than the worst error seen an estimated bracket is made.
SAFETY = 3.0

_POINTS = 200


def needed_widening(reduced: ReducedProblem, batch: Batch, truth: Array) -> float:
    """The least factor on the modelled constant with which the bracket holds the true tensors."""
    plain = replace(reduced, interpolation_error=0.0)
    tensor, gap = plain.bracket(batch)
    # The allowance for round-off does not scale with the constant.
    round_off = plain.widened(1e-30).bracket(batch)[1]
    explained = round_off + reduced.interpolation_error * tensor * np.eye(tensor.shape[-1])
    gap, error = gap - round_off, tensor - truth
    if reduced.symmetric:
        return least_multiple(error - explained, gap, tensor)
    excess = np.abs(error) - _entrywise(explained)
    return float((excess / _entrywise(gap + 1e-11 * tensor)).max())


def validation_points(sampler: Sampler) -> Array:
    """Corners and random points, at which full solves validate an estimated bracket."""
    return np.unique(np.r_[sampler.corners(16), sampler.draw(12)], axis=0)


def validated_widening(reduced: ReducedProblem, batch: Batch, truth: Array) -> float:
    """The factor that a safe bracket still needs; 1 if it needs next to none."""
    size = reduced.primal.size
    # Smaller bases have other residuals, and so test the same constant again for free.
    parts = map(reduced.leading, {size, 3 * size // 4, size // 2, size // 4})
    factor = SAFETY * max(needed_widening(part, batch, truth) for part in parts)
    return factor if factor > 1.02 else 1.0


def calibrated_part(whole: ReducedProblem, size: int, ranges: Ranges) -> ReducedProblem:
    """An estimated problem on fewer basis functions, validated against the whole basis.

    Training validates a few sizes alone, and a coarse basis may need a larger constant.
    """
    part = whole.leading(size)
    if not whole.bound.has_constant:
        return part
    sampler = Sampler(ranges)
    batch = _admissible(whole, sampler, sampler.survey(_POINTS, corners=64))
    tensor, gap = replace(whole, interpolation_error=0.0).bracket(batch)
    truth = tensor - gap / SAFETY if whole.symmetric else tensor
    return part.widened(max(1.0, SAFETY * needed_widening(part, batch, truth)))


def least_multiple(top: Array, bottom: Array, scale: Array) -> float:
    """The least s with top ≤ s bottom at all points, but for round-off relative to ``scale``."""
    sizes = np.sqrt(np.abs(np.diagonal(scale, axis1=1, axis2=2)))
    sizes[sizes == 0] = 1
    units = sizes[:, :, None] * sizes[:, None]
    values, vectors = np.linalg.eigh(bottom / units)
    vectors = vectors / np.sqrt(np.abs(values) + 1e-11)[:, None]
    return float(np.linalg.eigvalsh(vectors.swapaxes(1, 2) @ (top / units) @ vectors).max())


def _admissible(reduced: ReducedProblem, sampler: Sampler, points: Array) -> Batch:
    """Those of the points where the guards hold."""
    batch, count = sampler.batch(points), len(reduced.guards)
    rows = Program([*(g.formula for g in reduced.guards), *reduced.theta])(
        batch.values, batch.shape
    )
    return sampler.batch(points[np.isfinite(rows).all(axis=0) & (rows[:count] > 0).all(axis=0)])


def _entrywise(gaps: Array) -> Array:
    roots = np.sqrt(np.abs(np.diagonal(gaps, axis1=1, axis2=2)))
    return roots[:, :, None] * roots[:, None]
