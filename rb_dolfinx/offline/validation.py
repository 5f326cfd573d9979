"""Scaling an estimated bracket until it holds full solves with room to spare."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rb_dolfinx.offline.problem import Problem
from rb_dolfinx.offline.reduction import Reduction
from rb_dolfinx.offline.residual import SketchBuilder
from rb_dolfinx.offline.sampling import Sampler
from rb_dolfinx.online.program import Array
from rb_dolfinx.runtime.solver import Options

# How much wider than the worst error seen the bracket is made.
SAFETY = 3.0


class Validation:
    """Full solves with the true coefficient, at corners and random points."""

    def __init__(self, problem: Problem, sampler: Sampler, options: Options | None) -> None:
        points = np.unique(np.r_[sampler.corners(16), sampler.draw(12)], axis=0)
        self._batch = sampler.batch(points)
        solutions = (problem.solve(sampler.point(p), petsc_options=options) for p in points)
        self._energies = np.array([solution._energy for solution in solutions])

    def widen(self, reduction: Reduction, sketch: SketchBuilder) -> bool:
        """Widen the bracket if it has too little room, and tell whether it had."""
        reduced = reduction.reduced()
        size, symmetric = reduced.primal.size, reduced.primal.symmetric
        factor = above = 0.0
        # Smaller bases have other residuals, and so test the same constant again for free.
        for part in dict.fromkeys([size, 3 * size // 4, size // 2, size // 4]):
            plain = replace(reduced.leading(part), interpolation_error=0.0)
            tensor, gap = plain.bracket(self._batch)
            # The allowance for round-off does not scale with the coercivity constant.
            round_off = replace(plain, phi=[1e30 * plain.phi[0]]).bracket(self._batch)[1]
            explained = round_off + reduction.interpolation_error * _diagonal_part(tensor)
            gap = gap - round_off
            error = tensor - self._energies
            if symmetric:
                factor = max(factor, _largest_ratio(error - explained, gap, tensor))
            else:
                excess = np.abs(error) - _entrywise(explained)
                factor = max(factor, (excess / _entrywise(gap + 1e-11 * tensor)).max())
            if part == size and symmetric and reduction.interpolation_error:
                above = SAFETY * _largest_ratio(-error, tensor, tensor)
        changed = bool(SAFETY * factor > 1.02)
        if changed:
            sketch.calibrate(SAFETY * factor)
        if reduction.interpolation_error < above / 1.02:
            reduction.interpolation_error, changed = above, True
        return changed


def _diagonal_part(matrices: Array) -> Array:
    return matrices * np.eye(matrices.shape[-1])


def _entrywise(gaps: Array) -> Array:
    roots = np.sqrt(np.abs(np.diagonal(gaps, axis1=1, axis2=2)))
    return roots[:, :, None] * roots[:, None]


def _largest_ratio(top: Array, bottom: Array, scale: Array) -> float:
    """The least s with top ≤ s bottom at all points, but for round-off relative to ``scale``."""
    sizes = np.sqrt(np.abs(np.diagonal(scale, axis1=1, axis2=2)))
    sizes[sizes == 0] = 1
    units = sizes[:, :, None] * sizes[:, None]
    values, vectors = np.linalg.eigh(bottom / units)
    vectors = vectors / np.sqrt(np.abs(values) + 1e-11)[:, None]
    return float(np.linalg.eigvalsh(vectors.swapaxes(1, 2) @ (top / units) @ vectors).max())
