"""A proven lower bound of the coercivity constant, as a formula in the parameters.

In each region, Â(μ) = s Â(ν) + Σ (θ_q(μ) - s θ_q(ν)) A_q for any anchor ν and any s ≥ 0. The
eigenvalues of Â(ν) and of the A_q, relative to the reference coefficient, then bound Â(μ) from
below. For semidefinite terms with positive weights this is min-theta, with the reference as
the only anchor. Other terms get more anchors, in the manner of successive constraints, unless
they are constant in the region: then the least eigenvalue of their sum has a bound in closed form.
"""

from __future__ import annotations

from collections.abc import Mapping

from mpi4py import MPI

import numpy as np

from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.errors import CertificateError, InputError
from rb_dolfinx.core.parameters import Ranges, describe_point
from rb_dolfinx.core.sampling import Sampler
from rb_dolfinx.formulas.formula import ONE, ZERO, Formula, apply, fold
from rb_dolfinx.formulas.intervals import is_positive
from rb_dolfinx.formulas.program import Program
from rb_dolfinx.fullorder.discretization import FullModel
from rb_dolfinx.runtime.parallel import anywhere, joined, largest, smallest

NO_BOUND = "No positive lower bound of the coercivity constant is known"

_MAX_ANCHORS = 150
_SHARP_ENOUGH = 0.4
# Covers the round-off in the eigenvalues.
_MARGIN = 0.999
_ROUND_OFF = 1e-14


def coercivity_bound(full: FullModel) -> Formula:
    """α(μ) with a(v, v; μ) ≥ α(μ) a(v, v; reference) for every v."""
    coefficient, bounds = full.coefficient, []
    comm, size = coefficient.domain.comm, len(coefficient.measure)
    for region, reference in full.field.items():
        whitener = np.linalg.inv(np.linalg.cholesky(reference[..., :size, :size]))
        terms, extremes = {}, {}
        for formula, matrices in full.terms.affine.in_region(region).items():
            block = matrices[..., :size, :size]
            block = (block + block.swapaxes(2, 3)) / 2
            terms[formula] = (whitener @ block @ whitener.swapaxes(2, 3)).reshape(-1, size, size)
            extremes[formula] = _extremes(comm, block, terms[formula])
        bounds.append(_region_bound(comm, terms, extremes, coefficient.ranges))
    return _MARGIN * fold("min", dict.fromkeys(bounds))


def _extremes(comm: MPI.Comm, term: Array, whitened: Array) -> tuple[float, float]:
    """The range of a term's eigenvalues, relative to the reference coefficient.

    An ill-conditioned reference blurs those that are zero. So whether the term is semidefinite is
    judged from the term itself, with each row on its own scale.
    """
    spectrum = np.linalg.eigvalsh(whitened)
    low, high = float(smallest(comm, spectrum)), float(largest(comm, spectrum))
    roots = np.sqrt(np.abs(term.diagonal(axis1=2, axis2=3)))
    units = roots[..., None] * roots[..., None, :]
    # An entry beside a zero on the diagonal makes the term indefinite, however small it is.
    own = np.linalg.eigvalsh(np.divide(term, units, out=np.sign(term), where=units > 0))
    if smallest(comm, own) >= -_ROUND_OFF:
        low = max(low, 0.0)
    if largest(comm, own) <= _ROUND_OFF:
        high = min(high, 0.0)
    return low, high


def _region_bound(
    comm: MPI.Comm,
    terms: Mapping[Formula, Array],
    extremes: Mapping[Formula, tuple[float, float]],
    ranges: Ranges,
) -> Formula:
    extremes = {f: ends for f, ends in extremes.items() if any(ends)}
    formulas = list(extremes)
    # A semidefinite term whose weight has its sign everywhere can only add energy.
    benign = [
        formula
        for formula, (low, high) in extremes.items()
        if (low >= -_ROUND_OFF * high and is_positive(formula, ranges))
        or (high <= -_ROUND_OFF * low and is_positive(-formula, ranges))
    ]
    if len(benign) < len(formulas):
        uniform = {formula: joined(comm, terms[formula][:1])[0] for formula in formulas}
        if not anywhere(comm, [(terms[f] != matrix).any() for f, matrix in uniform.items()]):
            return _least_eigenvalue(uniform)

    sampler = Sampler(ranges)
    sample = sampler.survey(4000)
    batch = sampler.batch(sample)
    theta = Program(formulas)(batch.values, batch.shape)
    anchored: list[Formula] = []
    lower, upper = np.full(len(sample), -np.inf), np.full(len(sample), np.inf)
    index = 0  # the reference point
    for _ in range(_MAX_ANCHORS):
        weights = dict(zip(formulas, theta[:, index].tolist(), strict=True))
        least, quotients = _softest_state(comm, terms, weights)
        if not least > 0:
            raise InputError(
                f"The material is not positive at {describe_point(sampler.point(sample[index]))}."
            )
        scale = fold("min", [f / weights[f] for f in benign]) if benign else ONE
        bound = least * scale
        for formula in formulas:
            change, (low, high) = formula - weights[formula] * scale, extremes[formula]
            if formula not in benign:
                bound += apply("min", low * change, high * change)
            elif low < 0 < high:  # a large weight magnifies even a trace of the wrong sign
                bound += (low if weights[formula] > 0 else high) * change
        anchored.append(bound)
        lower = np.maximum(lower, Program([bound])(batch.values, batch.shape)[0])
        upper = np.minimum(upper, quotients @ theta)
        quality = np.where(upper > 0, lower / np.abs(upper).clip(1e-300), -np.inf)
        index = int(quality.argmin())
        if quality[index] >= _SHARP_ENOUGH or len(benign) == len(formulas):
            break
    if not lower.min() > 0:
        place = describe_point(sampler.point(sample[lower.argmin()]))
        raise CertificateError(
            f"{NO_BOUND} at {place}: the terms are indefinite or change sign, and nearly cancel. "
            "Narrow the ranges, or give the materials by phase."
        )
    return fold("max", anchored)


def _least_eigenvalue(terms: Mapping[Formula, Array]) -> Formula:
    """1 / trace(A⁻¹) for A = Σ formula × matrix, which is within a factor n of λmin(A).

    Elimination turns [A | I] into [D Lᵀ | L⁻¹], and A⁻¹ = L⁻ᵀ D⁻¹ L⁻¹. No pivot is below λmin,
    so the minimum with them changes nothing, but it is negative wherever A is indefinite.
    """
    size = len(next(iter(terms.values())))
    rows = [
        [fold("+", [formula * a[i, j] for formula, a in terms.items()]) for j in range(size)]
        + [ONE if i == j else ZERO for j in range(size)]
        for i in range(size)
    ]
    trace, pivots = ZERO, []
    for k in range(size):
        row = rows[k]
        pivots.append(row[k])
        trace += fold("+", [entry * entry for entry in row[size:]]) / row[k]
        for i in range(k + 1, size):
            ratio = rows[i][k] / row[k]
            rows[i] = [own - ratio * entry for own, entry in zip(rows[i], row, strict=True)]
    return fold("min", [1 / trace, *pivots])


def _softest_state(
    comm: MPI.Comm, terms: Mapping[Formula, Array], weights: Mapping[Formula, float]
) -> tuple[float, Array]:
    """The least eigenvalue of the sum over all points, and each term's energy in that state."""
    stack = np.array(np.broadcast_arrays(*(terms[formula] for formula in weights)))
    values, vectors = np.linalg.eigh(np.tensordot(list(weights.values()), stack, 1))
    local = np.inf, np.zeros(len(stack))
    if len(values):
        site = values[:, 0].argmin()
        local = float(values[site, 0]), stack[:, site] @ vectors[site, :, 0] @ vectors[site, :, 0]
    return min(comm.allgather(local), key=lambda found: found[0])
