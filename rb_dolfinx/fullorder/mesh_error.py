"""An estimate of the mesh's error, from solves on finer meshes. See docs/method.md."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

import numpy as np
import scipy.linalg

from rb_dolfinx.cell.domain import Domain
from rb_dolfinx.cell.refinement import refine
from rb_dolfinx.cell.shape import Displacements
from rb_dolfinx.core.arrays import Array, Values
from rb_dolfinx.core.errors import CertificateError, SolverError
from rb_dolfinx.formulas.program import Program
from rb_dolfinx.fullorder.coefficient import Coefficient
from rb_dolfinx.fullorder.mesh.transfer import on_refined_nodes
from rb_dolfinx.online.result import Result
from rb_dolfinx.runtime.logs import stage
from rb_dolfinx.runtime.parallel import notify

# The coefficient of the same materials on another domain, which a given field displaces.
Rebuild = Callable[[Domain, Displacements | None], Coefficient]
# The problem's `solve` for another coefficient, with its keywords.
Solve = Callable[..., Result]

# The share of one change in the tensor that the next is taken to have at most.
_SLOWEST = 0.9
# A larger share than this tells of a contact: a right-angled hole in conduction has 0.40.
_SLOW = 0.45
# At a contact, the error is taken to be at least this share of its proven bound.
_LEAST_SHARE = 0.6
# A direction with this share of the tensor's trace has no stiffness.
_NO_STIFFNESS = 1e-8
# A relative change up to this is no reason for a warning.
_NEGLIGIBLE = 1e-4


def error_by_remeshing(coarse: Array, fine: Array) -> Array:
    """The error at a rate of h², which is within a factor of 2 for every rate above h^0.7."""
    return 4 / 3 * (coarse - fine)


def error_by_refining(
    coefficient: Coefficient, mu: Values, coarse: Array, rebuild: Rebuild, solve: Solve
) -> Array:
    """The tensor ``coarse`` of a coefficient, minus the limit under refinement. Collective."""
    comm, finer = coefficient.domain.comm, _refinements(coefficient, mu, rebuild)
    try:
        with stage(comm, "The solve on the mesh refined once"):
            middle = solve(refined := next(finer)).tensor
    except SolverError as error:
        raise SolverError(f"mesh_error cannot solve on the refined cell. {error}") from error
    try:
        with stage(comm, "The solve on the mesh refined twice"):
            fine = solve(next(finer), tol=_tolerance(coarse, middle)).tensor
    except SolverError as error:
        notify(
            comm,
            "mesh_error has assumed that each refinement halves the error, which understates it "
            "where phases of high contrast meet at corners. It could not solve on the cell "
            f"refined twice, to measure the rate. {error}",
        )
        return 2 * (coarse - middle)
    rest, settled = _extrapolated(coarse, middle, fine, partial(_lower, refined, solve))
    if not settled:
        notify(
            comm,
            "The second refinement changes the tensor about as much as the first, or more, so "
            "mesh_error is only a rough guide. The mesh is far too coarse for this cell.",
        )
    return coarse - fine + rest


def _refinements(coefficient: Coefficient, mu: Values, rebuild: Rebuild) -> Iterator[Coefficient]:
    """The coefficient on ever finer meshes, with the shape that the first one has at ``mu``."""
    domain, motions = coefficient.domain, coefficient.motions
    amplitudes = Program(motion.amplitude for motion in motions)(mu)
    moved = np.tensordot(amplitudes, [motion.displacement for motion in motions], 1)
    while True:
        coarse, domain, shape = domain, refine(domain), None
        if motions:
            moved = on_refined_nodes(coarse, domain, moved)
            shape = Displacements([(1.0, lambda y, moved=moved: moved.T)])
        yield rebuild(domain, shape)


def _tolerance(coarse: Array, middle: Array) -> float | None:
    """An accuracy for the last solve, which the least change so far dwarfs."""
    scales = np.abs(coarse.diagonal())
    changes = np.abs((coarse - middle).diagonal())[scales > 0] / scales[scales > 0]
    tol = 1e-4 * float(changes.min(initial=1.0))
    return tol if tol > 1e-12 else None


def _lower(coefficient: Coefficient, solve: Solve) -> Array | None:
    """A lower bound of the exact tensor, if there is one. Elastic ones are poor in thin walls."""
    if coefficient.kinematics.components == 1:
        with suppress(CertificateError, SolverError):
            return solve(coefficient, certificate="exact").lower
    return None


def _extrapolated(
    coarse: Array, middle: Array, fine: Array, find_lower: Callable[[], Array | None]
) -> tuple[Array, bool]:
    """The error of the last of three tensors, and whether their changes fall.

    Each principal direction of the last change has a rate of its own.
    """
    first, second, metric = coarse - middle, middle - fine, (middle + middle.T) / 2
    if not (trace := metric.trace()) > 0:
        return np.zeros_like(fine), True
    metric = metric / trace + _NO_STIFFNESS * np.eye(len(metric))
    last, axes = scipy.linalg.eigh((second + second.T) / (2 * trace), metric)
    before = np.einsum("ik,ij,jk->k", axes, first / trace, axes)
    ratios = np.divide(last, before, out=np.ones_like(last), where=before != 0)
    settled = ((np.abs(ratios) < _SLOWEST) | (np.abs(last) < _NEGLIGIBLE)).all()
    # Aitken's error of the middle tensor, over the last change. It needs a constant rate of
    # A_h - A, but at a contact of high contrast that of (A_h - A) / (A_h + A) is constant.
    factors = 1 / (1 - np.clip(ratios, 0, _SLOWEST))
    factors *= 2 / (1 + np.sqrt(np.clip(1 - 2 * factors * last, 0, 1)))
    # Where faster terms still hide a contact's rate, only the lower end shows how far is left.
    slow = (ratios > _SLOW) & (last > _NEGLIGIBLE)
    if slow.any() and (lower := find_lower()) is not None:
        bounds = np.einsum("ik,ij,jk->k", axes, (coarse - lower) / trace, axes)
        factors[slow] = np.maximum(
            factors[slow], (_LEAST_SHARE * bounds - before)[slow] / last[slow]
        )
    factors = np.minimum(factors, 1 / np.maximum(last, 1e-9))  # the limit is not negative
    weights = axes * np.sqrt(np.maximum(factors - 1, 0)) @ axes.T @ metric
    return weights.T @ second @ weights, bool(settled)
