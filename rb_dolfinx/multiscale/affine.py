"""The medium in a family of translates as a short affine sum, with its error in every element.

The family is finite, so the error needs no sampling: it is measured in each fine cell of each
element. That costs a few percent of the full solves, and makes the bounds hold for any medium.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from rb_dolfinx.core.arrays import Array
from rb_dolfinx.multiscale import costs
from rb_dolfinx.multiscale.local import LocalProblems

_SAMPLED_ELEMENTS, _SAMPLED_CELLS = 512, 600
# Least squares want several samples for each term.
_SAMPLES_PER_TERM = 3
# The largest error is some times the root mean square. These ratios are tried in turn.
_PEAKS = (2, 8, 32)
_TRIAL_ELEMENTS = 16
# The values of so many fine cells stay in the cache.
_BLOCK = 2**16
_ROUND_OFF = 1e-14


@dataclass(frozen=True)
class AffineMedium:
    """Each weight of the medium and of its inverse, as Σ θ(element) field(cell).

    Attributes:
        cells: The fine cells at which θ is fitted, by least squares.
        fields: For each weight, rows that are orthonormal on those cells.
    """

    cells: np.ndarray
    fields: list[Array]

    def majorants(self, local: LocalProblems, members: np.ndarray) -> tuple[list[Array], Array]:
        """For A and its inverse, θ of a sum that is nowhere below it; and their relative errors."""
        medium, origins, sites = local.medium, local.elements.origins[members], local.sites(members)
        sampled = medium.expansion(origins, sites.take(self.cells, axis=-1))[0]
        theta = [w @ f for w, f in zip(sampled, self._projectors, strict=True)]
        count = len(medium.patterns[0])
        sides, errors = (range(count), range(count, len(theta))), np.zeros((2, len(members)))
        step = max(1, _BLOCK // len(members))
        for start in range(0, sites.shape[-1], step):
            span = slice(start, start + step)
            weights, scales = medium.expansion(origins, sites[..., span])
            for error, side in zip(errors, sides, strict=True):
                sums = [theta[k] @ self.fields[k][:, span] for k in side]
                own = slice(side.start, side.stop)
                np.maximum(error, _largest_miss(sums, weights[own], scales[own]), out=error)
        factors = 1 / (1 - errors.clip(max=0.5))  # no element with a larger error is reduced
        lifted = [np.hstack([theta[k] for k in side]) for side in sides]
        return [t * f[:, None] for t, f in zip(lifted, factors, strict=True)], errors.sum(axis=0)

    @cached_property
    def _projectors(self) -> list[Array]:
        return [field.T[self.cells] for field in self.fields]


def _largest_miss(sums: list[Array], weights: list[Array], scales: list[Array]) -> Array:
    """The largest Σ |sum - weight| / scale in each row. It overwrites the sums."""
    if len(sums) == 1:  # a lone weight is its own scale, which saves a third of the passes
        ratios = np.divide(sums[0], weights[0], out=sums[0])
        return np.asarray(np.maximum(ratios.max(axis=1) - 1, 1 - ratios.min(axis=1)))
    for miss, weight, scale in zip(sums, weights, scales, strict=True):
        miss -= weight
        miss /= scale
        np.abs(miss, out=miss)
    return np.asarray(sum(sums[1:], sums[0]).max(axis=1))


def fit(local: LocalProblems, members: np.ndarray, aim: float) -> AffineMedium | None:
    """A sum whose error is below ``aim`` in most elements, or None if that would be too long."""
    random, medium, sites = np.random.default_rng(0), local.medium, local.sites(members)
    members = random.permutation(members)
    origins = local.elements.origins[members[:_SAMPLED_ELEMENTS]]
    cells = np.sort(random.permutation(local.patch.cells)[:_SAMPLED_CELLS])
    weights, scales = medium.expansion(origins, sites.take(cells, axis=-1))
    # The weights share the error. Each element is judged on its own scale.
    units = [aim / np.sqrt(len(weights) * np.square(1 / s).mean(axis=1)) for s in scales]
    for peak in _PEAKS:
        room, fields = costs.affordable_terms(local.patch, len(weights)), []
        for index, (values, unit) in enumerate(zip(weights, units, strict=True)):
            limit = min(room, len(cells) // _SAMPLES_PER_TERM)
            if (chosen := _spanning_rows(values, unit / peak, limit)) is None:
                return None
            room -= len(chosen)
            rows = medium.expansion(origins[chosen], sites)[0][index]
            triangle = np.linalg.qr(rows[:, cells].T, mode="r")
            fields.append(scipy.linalg.solve_triangular(triangle, np.eye(len(rows))).T @ rows)
        affine = AffineMedium(cells, fields)
        if np.quantile(affine.majorants(local, members[-_TRIAL_ELEMENTS:])[1], 0.8) <= aim:
            return affine
    return None


def _spanning_rows(rows: Array, allowed: Array, limit: int) -> list[int] | None:
    """At most ``limit`` rows that leave of each row no larger a root mean square than allowed."""
    squares = np.einsum("ij,ij->i", rows, rows)
    enough = np.maximum(rows.shape[1] * allowed**2, _ROUND_OFF * squares)
    basis = np.empty((0, rows.shape[1]))
    chosen: list[int] = []
    while squares[worst := int(np.argmax(squares / enough))] > enough[worst]:
        if len(chosen) >= limit:
            return None
        new = rows[worst]
        for _ in range(2):
            new = new - (basis @ new) @ basis
        basis = np.vstack([basis, new / np.linalg.norm(new)])
        squares -= (rows @ basis[-1]) ** 2
        squares[worst] = 0.0
        chosen.append(worst)
    return chosen
