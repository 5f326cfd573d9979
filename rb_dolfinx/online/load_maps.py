"""A reduced problem for loads that are combinations of its own, with formulas for coefficients.

The combinations go into the borders of further affine terms, so that the result is a reduced
problem like any other, for every kernel and for the model file.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rb_dolfinx.core.arrays import Array
from rb_dolfinx.formulas.formula import ZERO, Formula, apply
from rb_dolfinx.formulas.products import combination, factor
from rb_dolfinx.kernel.bordered import BorderedSum
from rb_dolfinx.kernel.bounds import FluxBound, ResidualBound
from rb_dolfinx.kernel.reduced import ReducedProblem


def with_mapped_loads(reduced: ReducedProblem, load_map: np.ndarray) -> ReducedProblem:
    """The problem whose tensor is Tᵀ A T, for a square matrix T of formulas."""
    bound = reduced.bound
    if isinstance(bound, FluxBound):
        primal = _MappedSum(reduced.theta, reduced.primal, load_map)
        dual = _MappedSum(reduced.phi, bound.dual, load_map)
        reduced = replace(reduced, phi=dual.weights, bound=replace(bound, dual=dual.bordered()))
    else:
        assert isinstance(bound, ResidualBound)
        residuals, errors = (array.swapaxes(0, 1) for array in (bound.residuals, bound.errors))
        primal = _MappedSum(reduced.theta, reduced.primal, load_map, [residuals, errors])
        mapped = primal.columns(residuals), primal.columns(errors, magnitudes=True)
        residuals, errors = (array.swapaxes(0, 1).copy() for array in mapped)
        reduced = replace(reduced, bound=replace(bound, residuals=residuals, errors=errors))
    return replace(reduced, theta=primal.weights, primal=primal.bordered())


class _MappedSum:
    """Pᵀ (Σ θ_q B_q) P for P = diag(I, T), as an affine sum.

    The blocks on the basis keep their terms. The borders get one for each distinct θ_q T_ij, and
    the corner one for each entry, which are far fewer than the products θ_q T_ij T_kl.

    Args:
        others: More arrays of shape ``(terms, ..., order)`` whose `columns` will be asked for.
    """

    def __init__(
        self,
        weights: Sequence[Formula],
        old: BorderedSum,
        load_map: np.ndarray,
        others: Sequence[Array] = (),
    ) -> None:
        self.weights, self._old, size = list(weights), old, old.size
        self._places = {weight: term for term, weight in enumerate(weights)}
        self._sides = old.terms[:, :size], old.terms[:, :, :size].swapaxes(1, 2)
        acts = [
            a[..., size:].any(axis=tuple(range(1, a.ndim - 1))) for a in (*self._sides, *others)
        ]
        self._moves = []
        for term, load in np.argwhere(np.any(acts, axis=0)):
            for new_load, entry in enumerate(load_map[load]):
                if entry is not ZERO:
                    constant, product = factor(weights[term] * entry)
                    self._moves.append((self._place(product), new_load, constant, term, load))

        corner = load_map.T @ combination(weights, old.terms[:, size:, size:]) @ load_map
        if old.symmetric:
            below = np.tril_indices(old.border, -1)
            corner[below] = corner.T[below]
        # Tᵀ diag(s) T ≤ diag(Σ_i n_i s_i T_ij²), where row i of T has n_i entries (Cauchy–Schwarz).
        counts = (load_map != ZERO).sum(axis=1)
        magnitudes = [apply("abs", weight) for weight in weights]
        slack = combination(magnitudes, counts * old.slack[:, size:]) @ (load_map * load_map)
        self._corner, self._slack = (
            {index: self._place(entry) for index, entry in np.ndenumerate(a) if entry is not ZERO}
            for a in (corner, slack)
        )

    def columns(self, array: Array, *, magnitudes: bool = False) -> Array:
        """The terms of (Σ θ_q array_q) P, or a bound on their size from one on that of the old."""
        size, mapped = self._old.size, np.zeros((len(self.weights), *array.shape[1:]))
        mapped[: len(array), ..., :size] = array[..., :size]
        for new_term, new_load, constant, term, load in self._moves:
            scale = abs(constant) if magnitudes else constant
            mapped[new_term, ..., size + new_load] += scale * array[term, ..., size + load]
        return mapped

    def bordered(self) -> BorderedSum:
        """The new terms."""
        old, size = self._old, self._old.size
        terms = np.zeros((len(self.weights), old.order, old.order))
        terms[:, :size] = self.columns(self._sides[0])
        terms[:, :, :size] = self.columns(self._sides[1]).swapaxes(1, 2)
        slack = np.zeros(terms.shape[:2])
        slack[: len(old.slack), :size] = old.slack[:, :size]
        for (row, column), term in self._corner.items():
            terms[term, size + row, size + column] = 1
        for (row,), term in self._slack.items():
            slack[term, size + row] = 1
        return BorderedSum(terms, slack, old.border, old.symmetric)

    def _place(self, weight: Formula) -> int:
        if weight not in self._places:
            self._places[weight] = len(self.weights)
            self.weights.append(weight)
        return self._places[weight]
