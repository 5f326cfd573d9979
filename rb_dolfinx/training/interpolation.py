"""Empirical interpolation: an affine sum close to a coefficient that is not affine.

Each weight is the coefficient's own formula at one entry of one quadrature point, so the model
needs neither the mesh nor user code. Regions with different formulas are interpolated apart, which
takes the contrast out of the error. So are the stiffness, the thermal stress and the thermal
energy: they have different units, and the last two must vanish exactly where the expansion does.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
import scipy.linalg

from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.errors import InputError
from rb_dolfinx.core.sampling import Sampler
from rb_dolfinx.formulas.formula import ONE, ZERO, Formula, number, substitute
from rb_dolfinx.formulas.program import Program
from rb_dolfinx.fullorder.terms import AffineSum, FormulaField
from rb_dolfinx.runtime.parallel import joined

MAX_TERMS = 200

_TRAINING_POINTS = 500
_TRAINING_ENTRIES = 8000
_ROUNDS = 8
_BLOCK = 2**14
# An interpolation that ends with a larger error than this is of no use.
_USELESS = 1e-2


def interpolate(field: FormulaField, sampler: Sampler, tol: float) -> tuple[AffineSum, float]:
    """An affine sum, and its largest pointwise relative error on fresh points.

    Raises:
        InputError: The interpolation does not converge.
    """
    regions: list[dict[Formula, Array]] = [{} for _ in field.matrices]
    alike: dict[tuple[Formula, ...], list[int]] = {}
    for region, (matrix, scales) in enumerate(zip(field.matrices, field.scales, strict=True)):
        alike.setdefault((*matrix.flat, *scales), []).append(region)
    errors = [0.0]
    for group in alike.values():
        matrix = field.matrices[group[0]]
        heat = (np.arange(len(matrix)) == len(matrix) - 1) * int(field.thermal)
        powers = np.add.outer(heat, heat)
        terms: dict[Formula, Array] = {}
        for power in np.unique(powers):
            block = np.where(powers == power, matrix, np.array(ZERO))
            if all(entry is ZERO for entry in block.flat):
                continue
            found, error = _Region(field, group, block, sampler).interpolate(tol)
            terms |= {formula: a + terms.get(formula, 0.0) for formula, a in found.items()}
            errors.append(error)
        ends = np.cumsum([len(field.quadrature.cells[field.quadrature.regions[r]]) for r in group])
        for formula, matrices in terms.items():
            for region, part in zip(group, np.split(matrices, ends[:-1]), strict=True):
                regions[region][formula] = part
    return AffineSum.of(regions), max(errors)


@dataclass(frozen=True)
class _Choice:
    """The greedy's picks: for each term a parameter point, a site and an entry."""

    points: Array
    sites: Array
    entries: np.ndarray


class _Region:
    """One block of a field in regions that share it. A *site* holds the values of one point."""

    def __init__(
        self, field: FormulaField, regions: list[int], matrix: np.ndarray, sampler: Sampler
    ) -> None:
        self._comm, self._sampler = field.quadrature.comm, sampler
        self._random = np.random.default_rng(self._comm.rank)
        scales = field.scales[regions[0]]
        span = np.r_[*(field.quadrature.regions[region] for region in regions)].astype(int)
        self._shape = field.quadrature.weights[span].shape
        self._names = list(field.site_values)
        self._sites = np.transpose([values[span].ravel() for values in field.site_values.values()])

        # Equal entries are interpolated once. Their weights make the error a Frobenius norm.
        counts = Counter(matrix.flat)
        self._entries = list(counts)
        self._layout = np.reshape([self._entries.index(f) for f in matrix.flat], matrix.shape)
        places = {matrix[i, j]: (i, j) for i, j in reversed([*np.ndindex(matrix.shape)])}
        sizes = [
            ONE if f is ZERO else scales[places[f][0]] ** 0.5 * scales[places[f][1]] ** 0.5
            for f in self._entries
        ]
        self._multiplicities = np.sqrt([counts[entry] for entry in self._entries])
        self._program = Program([*self._entries, *sizes])

    def interpolate(self, tol: float) -> tuple[dict[Formula, Array], float]:
        """The region's terms, and their error."""
        sampler = self._sampler
        points = sampler.survey(_TRAINING_POINTS, corners=64)
        sites = joined(self._comm, self._sites[self._some(_TRAINING_ENTRIES // len(self._entries))])
        for _ in range(_ROUNDS):
            choice = self._greedy(points, sites, tol / 3)
            formulas, basis = self._terms(choice)
            fresh = (sampler.draw(2000), self._some(2000 // len(self._entries)))
            found = [
                self._worst(formulas, basis, *fresh),
                self._worst(formulas, basis, sampler.survey(8, 8), np.arange(len(self._sites))),
            ]
            errors, worst_points, worst_sites = (
                joined(self._comm, np.concatenate(part)) for part in zip(*found, strict=True)
            )
            error = float(errors.max())
            if error <= tol or len(formulas) == MAX_TERMS:
                break
            failed = np.argsort(-errors)[: min(100, (errors > tol / 3).sum())]
            points, sites = np.r_[points, worst_points[failed]], np.r_[sites, worst_sites[failed]]
        if not error <= max(tol, _USELESS):
            raise _not_converging(f"its error is still {error:.1e} with {len(formulas)} terms")
        fields = basis[..., self._layout].reshape(len(basis), *self._shape, *self._layout.shape)
        return dict(zip(formulas, fields, strict=True)), error

    def _greedy(self, points: Array, sites: Array, tol: float) -> _Choice:
        """Gaussian elimination with complete pivoting on the relative residual."""
        used = np.flatnonzero([entry is not ZERO for entry in self._entries])
        residual, weights = (
            np.take(a, used, axis=2).reshape(len(points), -1) for a in self._evaluate(points, sites)
        )
        weights *= np.sqrt(len(self._entries))
        picks: list[tuple[int, int]] = []
        for error, point, place in islice(_pivots(residual, weights), MAX_TERMS):
            if error <= tol:
                break
            if 8 <= len(picks) < 16:  # one site may see the jump only at an end of its line
                self._refuse_jump(points, point, sites[place // len(used)])
            picks.append((point, place))
        chosen, places = np.array(picks, int).reshape(-1, 2).T
        site, entry = np.divmod(places, len(used))
        return _Choice(points[chosen], sites[site], used[entry])

    def _terms(self, choice: _Choice) -> tuple[list[Formula], Array]:
        """The weights, and the fields on all sites that are 1 at one pick and 0 at the rest."""
        if not len(choice.points):  # an expansion that is zero throughout the range
            return [], np.zeros((0, len(self._sites), len(self._entries)))
        formulas = [
            substitute(
                [self._entries[entry]], dict(zip(self._names, map(number, site), strict=True))
            )[0]
            for site, entry in zip(choice.sites, choice.entries, strict=True)
        ]
        at_picks = self._weights(formulas, choice.points)
        snapshots = np.concatenate([self._evaluate(p[None], self._sites)[0] for p in choice.points])
        rows = 1 / np.abs(at_picks).max(axis=1, keepdims=True)
        basis = np.linalg.solve(rows * at_picks, rows * snapshots.reshape(len(rows), -1))
        return formulas, basis.reshape(snapshots.shape)

    def _worst(
        self, formulas: list[Formula], basis: Array, points: Array, sites: np.ndarray
    ) -> tuple[Array, Array, Array]:
        """For each point, its largest error over some local sites, and where that is."""
        if not len(sites):
            return np.empty(0), points[:0], self._sites[:0]
        errors = np.empty((len(points), len(sites)))
        theta, basis = self._weights(formulas, points), basis[:, sites]
        for part in np.array_split(
            np.arange(len(points)), min(len(points), 1 + errors.size // 50_000)
        ):
            values, weights = self._evaluate(points[part], self._sites[sites])
            errors[part] = np.linalg.norm(
                (values - np.tensordot(theta[part], basis, 1)) * weights, axis=2
            )
        return errors.max(axis=1), points, self._sites[sites[errors.argmax(axis=1)]]

    def _refuse_jump(self, points: Array, index: int, site: Array) -> None:
        """A jump shows as one step that makes up most of the change along a line of parameters."""
        values = self._evaluate(points, site[None])[0][:, 0]
        other = np.abs(values - values[index]).max(axis=1).argmax()
        line = np.linspace(points[index], points[other], 256)
        steps = np.abs(np.diff(self._evaluate(line, site[None])[0][:, 0], axis=0)).max(axis=1)
        at = steps.argmax()
        # A coefficient that blows up towards an end of the range is steep only at that end.
        if steps[at] > 0.4 * steps.sum() and 0 < at < len(steps) - 1:
            raise _not_converging("the coefficient has a jump that moves across the mesh")

    def _evaluate(self, points: Array, sites: Array) -> tuple[Array, Array]:
        """The entries and their weights, each of shape (points, sites, entries)."""
        values = {name: row[:, None] for name, row in self._sampler.batch(points).values.items()}
        values |= dict(zip(self._names, sites.T.copy(), strict=True))
        both = np.moveaxis(self._program(values, (len(points), len(sites))), 0, -1)
        entries, sizes = np.split(both, 2, axis=-1)
        # Where nothing expands, the thermal entries have no size to compare an error with.
        weights = np.divide(self._multiplicities, sizes, np.zeros(sizes.shape), where=sizes != 0)
        return entries, weights

    def _weights(self, formulas: list[Formula], points: Array) -> Array:
        return Program(formulas)(self._sampler.batch(points).values, (len(points),)).T

    def _some(self, count: int) -> np.ndarray:
        """This rank's share of about ``count`` random sites."""
        share = count * len(self._sites) / self._comm.allreduce(len(self._sites))
        return self._random.permutation(len(self._sites))[: int(np.ceil(share))]


def _pivots(matrix: Array, weights: Array) -> Iterator[tuple[float, int, int]]:
    """The weighted size, row and column of each pivot, as elimination overwrites the matrix.

    One pass updates a block of rows and searches it, while it is in the cache.
    """
    height, pivot_row, factors = max(1, _BLOCK // matrix.shape[1]), None, np.empty(0)
    while True:
        sizes, places = [], []
        for start in range(0, len(matrix), height):
            rows = slice(start, start + height)
            if pivot_row is not None:
                scipy.linalg.blas.dger(
                    -1, pivot_row, factors[rows], a=matrix[rows].T, overwrite_a=1
                )
            relative = (matrix[rows] * weights[rows]).ravel()
            place = scipy.linalg.blas.idamax(relative)
            sizes.append(abs(relative[place]))
            places.append(start * matrix.shape[1] + place)
        best = int(np.argmax(sizes))
        row, column = divmod(places[best], matrix.shape[1])
        yield float(sizes[best]), row, column
        pivot_row, factors = matrix[row].copy(), matrix[:, column] / matrix[row, column]


def _not_converging(reason: str) -> InputError:
    return InputError(
        f"Empirical interpolation does not converge: {reason}. Describe a moving interface with "
        "a shape map (shape=Breakpoints or Displacements) on a mesh that follows it, or narrow "
        "the ranges."
    )
