"""One reduced model for a family of translates, with a proven bound in each element.

A *load* is a pair of fields: a gradient g and a flux p. Its energy on the patch is

    E = min over w of  Σ (g + ∇w) · A (g + ∇w) + 2 p · (g + ∇w)
      = 2 Σ g · p  -  min over balanced σ of  Σ (p - σ) · A⁻¹ (p - σ) + 2 g · (p - σ).

Reduced bases for ∇w and for σ, with coefficients that are nowhere too small, bracket the matrix of
E over all loads. With g = e alone, that matrix is the tensor. Under oversampling the two means
over the element are entries of it too: they pair g = e with g = e and with p = e in the element
alone. So their error is of second order, like that of an energy.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

from mpi4py import MPI

import numpy as np

from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.errors import SolverError
from rb_dolfinx.fullorder.basis import Basis
from rb_dolfinx.kernel.bordered import BorderedSum
from rb_dolfinx.kernel.quotient import Quotient, dual_loads
from rb_dolfinx.multiscale import costs
from rb_dolfinx.multiscale.affine import AffineMedium
from rb_dolfinx.multiscale.local import LocalProblems

# The greedy looks for the widest bracket among so many elements.
_CANDIDATES = 64
# A remainder below this share of a snapshot would magnify the solver's error too much.
_NEW = 1e-6
_ROUND_OFF = 1e-13
_MOST_BYTES = 1e9


def reduce_family(
    local: LocalProblems,
    members: np.ndarray,
    affine: AffineMedium,
    theta: Sequence[Array],
    tol: float,
) -> tuple[Array, Array]:
    """The tensors of some translates and their relative bounds, which are 0 for the snapshots.

    An element is settled once its bound meets ``tol``. If the others would be cheaper to solve in
    full, or round-off defeats the reduced problems, the greedy stops and leaves their bounds
    infinite.
    """
    model, patch = _Model(local, members[:1], affine), local.patch
    tensors, bounds = np.zeros((len(members), patch.dim, patch.dim)), np.full(len(members), np.inf)
    waiting, worst = np.random.default_rng(0).permutation(len(members)), 0
    excesses = []
    with suppress(SolverError, np.linalg.LinAlgError):
        while True:
            tensors[worst], bounds[worst] = model.learn(members[worst : worst + 1]), 0.0
            failed, count = waiting[:0], _CANDIDATES
            while not len(failed):
                if not len(waiting := waiting[bounds[waiting] > tol]):
                    return tensors, bounds
                trial, count = waiting[:count], 2 * count
                tensors[trial], bounds[trial] = model.evaluate([side[trial] for side in theta])
                failed = trial[bounds[trial] > tol]
            excesses.append(float(np.median(bounds[failed].clip(max=1.0))) / tol)
            spent, left = model.spent / costs.full_solve(patch), int((bounds > tol).sum())
            if model.is_full or not costs.worth_going_on(excesses, spent, left, len(members)):
                break
            worst = failed[bounds[failed].argmax()]
    return tensors, np.where(bounds > tol, np.inf, bounds)


class _Model:
    """The two reduced problems of one shape.

    Attributes:
        spent: The cost of all but the snapshots, which are not lost if the reduction fails.
    """

    def __init__(self, local: LocalProblems, member: np.ndarray, affine: AffineMedium) -> None:
        self._local, patch = local, local.patch
        self.spent = 0.0
        unit = np.eye(patch.dim)[..., None] * np.ones(patch.cells)
        inner, zero = unit * patch.inner, 0 * unit
        self._gradients = np.concatenate([unit, inner, zero]) if patch.layers else unit
        self._fluxes = np.concatenate([zero, zero, inner]) if patch.layers else zero
        self._products = np.tensordot(self._gradients, self._fluxes, ((1, 2), (1, 2)))
        (direct,), (inverse,) = local.patterns(member)
        self._sides = [
            _Minimum(direct, affine.fields[: len(direct)], self._gradients, self._fluxes),
            _Minimum(inverse, affine.fields[len(direct) :], self._fluxes, self._gradients),
        ]

    @property
    def is_full(self) -> bool:
        """Whether the bases have used up their memory."""
        return sum(side.nbytes for side in self._sides) > _MOST_BYTES

    def learn(self, member: np.ndarray) -> Array:
        """Solve in one element, add the solutions to the bases, and return its tensor."""
        local, patch, dim = self._local, self._local.patch, self._local.patch.dim
        coefficients = local.coefficients(member)

        def flux(gradients: Array) -> Array:
            return np.einsum("ijs,ljs->lis", coefficients[0], gradients)

        given = flux(self._gradients) + self._fluxes
        slopes = patch.gradient(local.correctors(coefficients, given[None])[0])
        fluxes, states = given + flux(slopes), self._gradients + slopes
        (tensor,) = local.quotients(member, states[None, :dim], fluxes[None, :dim])
        # Of the loads in the element alone, the tensor's error depends on one combination.
        mix = np.eye(len(given))
        if patch.layers:
            mix = np.r_[mix[:dim], dual_loads(tensor)]
        for side, fields, whole in zip(
            self._sides, (slopes, fluxes), (states, fluxes), strict=True
        ):
            sizes = np.linalg.norm(mix @ whole.reshape(len(whole), -1), axis=1)
            side.extend(mix @ fields.reshape(len(fields), -1), _NEW * sizes)
            self.spent += len(mix) * costs.projection(patch, len(side.sum.terms), side.sum.order)
        return tensor

    def evaluate(self, theta: Sequence[Array]) -> tuple[Array, Array]:
        """The tensors and their relative bounds."""
        upper, dual = (side.at(own) for side, own in zip(self._sides, theta, strict=True))
        for side in self._sides:
            self.spent += costs.evaluation(len(side.sum.terms), side.sum.order, len(upper))
        radius = (upper + dual - self._products - self._products.T) / 2
        volume = self._local.patch.n**self._local.patch.dim
        return _tensors((upper - radius) / volume, radius / volume, self._local.patch.dim)


class _Minimum:
    """min of Σ z · M z + 2 z · work over z in load + a growing basis, for an affine sum M."""

    def __init__(
        self, patterns: Array, fields: Sequence[Array], loads: Array, works: Array
    ) -> None:
        self._patterns, self._fields, self._loads = patterns, fields, loads
        self._works = works.reshape(len(works), -1)
        self._basis = Basis(MPI.COMM_SELF, loads[0].size, lambda vector: vector)
        peaks = [np.abs(f).max(axis=1) * np.abs(p).sum() for p, f in self._terms]
        self._slack = _ROUND_OFF * np.concatenate([*peaks, [0.0]])
        flat = loads.reshape(len(loads), -1)
        linear = flat @ self._works.T
        terms = np.stack([self._energies(load, [loads]) for load in loads], axis=1)
        slack = np.outer(self._slack, (flat**2).sum(axis=1))
        self.sum = BorderedSum(np.r_[terms, [linear + linear.T]], slack, len(loads))

    @property
    def nbytes(self) -> int:
        """The memory of the basis."""
        return self._basis.vectors.nbytes

    def extend(self, vectors: Array, floors: Array) -> None:
        """Add what is new in some flattened fields."""
        shape = self._loads.shape[1:]
        for vector in self._basis.complement(vectors, floors)[0]:
            self._basis.extend(vector[None])
            others = [self._basis.vectors.reshape(-1, *shape), self._loads]
            linear = np.r_[np.zeros(len(self._basis)), self._works @ vector]
            column = np.r_[self._energies(vector.reshape(shape), others), [linear]]
            self.sum = self.sum.grown(column, column, self._slack)
            del others  # a view would keep the basis from growing in place

    def at(self, theta: Array) -> Array:
        """The matrix of minima, for each row of weights."""
        return np.moveaxis(self.sum.schur(np.r_[theta.T, np.ones((1, len(theta)))]), 2, 0)

    @property
    def _terms(self) -> list[tuple[Array, Array]]:
        return list(zip(self._patterns, self._fields, strict=True))

    def _energies(self, field: Array, others: Sequence[Array]) -> Array:
        """Each term's product of a field with others, of shape ``(terms, others)``."""
        return np.block(
            [
                [fields @ np.einsum("nis,is->ns", part, pattern @ field).T for part in others]
                for pattern, fields in self._terms
            ]
        )


def _tensors(energy: Array, radius: Array, dim: int) -> tuple[Array, Array]:
    """The tensors T from energies that are known to ± radius, and bounds η on their error.

    With S the symmetric part of T, |u · (error) v| ≤ η √(u · S u) √(v · S v).
    """
    quotient = Quotient(energy) if energy.shape[1] > dim else None
    tensors = quotient.tensor if quotient else energy
    usable = np.isfinite(tensors).all(axis=(1, 2)) & np.isfinite(radius).all(axis=(1, 2))
    spectrum, axes = np.linalg.eigh(np.where(usable[:, None, None], tensors + tensors.mT, 0) / 2)
    usable &= spectrum[:, 0] > 0
    roots = np.sqrt(np.where(usable[:, None], spectrum, 1.0))[..., None]
    whitener = axes.mT / roots

    def largest(rows: Array, gap: Array) -> Array:
        matrices = np.where(usable[:, None, None], rows @ gap @ rows.mT, 0)
        return np.asarray(np.abs(np.linalg.eigvalsh(matrices)).max(axis=1))

    if quotient is None:
        return tensors, np.where(usable, largest(whitener, radius), np.inf)
    pairs = zip((whitener, whitener, axes.mT * roots), quotient.error_factors(radius), strict=True)
    left, right, means = (largest(frame @ rows, gap) for frame, (rows, gap) in pairs)
    margin = 1 - np.sqrt(right * means)
    usable &= margin > 0
    return tensors, np.where(usable, np.sqrt(left * right) / np.where(usable, margin, 1.0), np.inf)
