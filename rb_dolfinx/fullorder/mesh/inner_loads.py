"""A discretization with further loads, whose work is the inner mean flux and gradient.

A load is a row (ξ, η, f). With χ the inner part's indicator over its volume fraction, it sets up
the gradient ξ + χ η + ∇w and the flux A (ξ + χ η + ∇w) + χ f. docs/method.md explains its use.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from rb_dolfinx.cell.builder import original_cells
from rb_dolfinx.core.arrays import Array, Values
from rb_dolfinx.core.sampling import Sampler, irregular
from rb_dolfinx.formulas.formula import ONE
from rb_dolfinx.fullorder.coefficient import Coefficient
from rb_dolfinx.fullorder.discretization import (
    FluxEntries,
    FullModel,
    Record,
    Snapshot,
    System,
    Terms,
)
from rb_dolfinx.fullorder.mesh.discretization import MeshDiscretization
from rb_dolfinx.fullorder.mesh.fluxes import QuadratureFluxes
from rb_dolfinx.fullorder.mesh.forms import Forms
from rb_dolfinx.fullorder.terms import AffineSum, Field
from rb_dolfinx.runtime.parallel import total


class WithInnerLoads(MeshDiscretization):
    """For training an oversampled cell. Every class of loads has all the inner ones.

    Attributes:
        plain: The discretization without them, which does the full solves.
    """

    def __init__(self, plain: MeshDiscretization) -> None:
        super().__init__(plain.coefficient, plain.load_class, plain.options)
        dim = plain.coefficient.domain.dim
        loads = (*plain.load_class.loads, *range(dim, 3 * dim))
        self.plain, self.forms = plain, plain.forms
        self.load_class = replace(plain.load_class, loads=loads)
        self.loads = np.eye(3 * dim)[[*loads]]

    def solve(self, mu: Values, tol: float | None = None) -> tuple[Array, Array]:
        """Those of the cell's own loads alone."""
        return self.plain.solve(mu, tol)

    def assemble(self, affine: AffineSum) -> Any:
        if ONE not in affine.formulas:  # the weight of the loads f
            nothing = {0: np.zeros((1, 1, self.coefficient.width, self.coefficient.width))}
            affine = AffineSum([*affine.formulas, ONE], [*affine.fields, nothing])
        return _Terms(self.plain.assemble(affine), self.forms, self.load_class.loads)

    def load(self, field: Field, state: Array) -> Array:
        return self.forms.divergence(_flux(self.forms, field, np.zeros(self.length), state))

    def fluxes(self, full: FullModel) -> QuadratureFluxes:
        return _Fluxes(full, self.plain)

    def fingerprint(self, probes: Sequence[Values]) -> tuple[dict[str, Any], dict[str, Array]]:
        settings, moments = self.plain.fingerprint(probes)
        domain = self.coefficient.domain.meshed
        inner = np.isin(domain.phases, self.coefficient.inner_phases)
        weight = total(self.comm, irregular(original_cells(domain.mesh))[inner].sum())
        # Both go into entries that every release compares.
        settings["cell type"] += " with oversampling"
        return settings, moments | {"mesh": np.r_[moments["mesh"], weight]}


class _Terms:
    """The `Terms` of a plain discretization, with the inner loads after its own."""

    def __init__(self, plain: Terms, forms: Forms, loads: Sequence[int]) -> None:
        self.affine, self.sides, self._plain = plain.affine, plain.sides, plain
        self._coefficient, self._indices = forms.coefficient, loads
        self._constant, self._own = self.affine.formulas.index(ONE), len(forms.loads)
        coefficient, units = forms.coefficient, forms.coefficient.loads
        shape = (len(self.sides), 2, len(units), len(self.affine.fields), forms.space.local_size)
        loads_by_kind = np.zeros(shape)
        for term, field in enumerate(self.affine.fields):
            inner = _times_density(coefficient, field)
            for side, k in np.ndindex(len(self.sides), len(units)):
                loads_by_kind[side, 0, k, term] = forms.load(inner, units[k], adjoint=bool(side))
        density = np.broadcast_to(coefficient.inner_density, coefficient.quadrature.weights.shape)
        for k, unit in enumerate(units):
            loads_by_kind[:, 1, k, self._constant] = forms.divergence(density[..., None] * unit)
        self._inner = loads_by_kind.reshape(len(self.sides), 2 * len(units), *shape[3:])

    @cached_property
    def means(self) -> Array:
        """No output reads the corner of the loads f, which only gives them a scale."""
        coefficient, dim = self._coefficient, self._coefficient.width
        quadrature, density = coefficient.quadrature, coefficient.inner_density
        height = coefficient.inner_height
        whole, inner = (
            np.array([quadrature.mean(field, dim, weight) for field in self.affine.fields])
            for weight in (None, density)
        )
        sampler = Sampler(coefficient.ranges)
        centre = self.affine.at(sampler.point(sampler.centre()[0]))
        softness = {r: np.eye(dim) / a.diagonal(0, 2, 3)[..., None] for r, a in centre.items()}
        unit, scale = np.zeros((2, *whole.shape))
        unit[self._constant] = np.eye(dim)
        scale[self._constant] = quadrature.mean(softness, dim, density)
        rows = [
            [whole, inner, unit],
            [inner, height * inner, height * unit],
            [unit, height * unit, height * scale],
        ]
        return np.block(rows)[:, *np.ix_(self._indices, self._indices)]

    def images(self, vector: Array, side: int = 0) -> Array:
        return self._plain.images(vector, side)

    def loads(self, load: int, side: int = 0) -> Array:
        if load < self._own:
            return self._plain.loads(load, side)
        return self._inner[side, load - self._own]

    def combined_load(self, theta: Array, load: int, side: int = 0) -> Array:
        if load < self._own:
            return self._plain.combined_load(theta, load, side)
        return theta @ self.loads(load, side)

    def works(self, vector: Array, side: int = 0) -> Array:
        inner = total(self._coefficient.domain.comm, self._inner[side] @ vector)
        return np.c_[self._plain.works(vector, side), inner.T]

    def magnitudes(self, vector: Array) -> Array:
        return self._plain.magnitudes(vector)

    def system(self, mu: Values, like: System) -> System:
        return self._plain.system(mu, like)


class _Fluxes(QuadratureFluxes):
    """The inner loads act as the imposed gradient χ (η + A⁻¹ f), as a thermal expansion does."""

    def __init__(self, full: FullModel, plain: MeshDiscretization) -> None:
        super().__init__(replace(full, discretization=plain), plain.forms)
        self._states, self._own = full.discretization.loads, len(plain.loads)
        # A semidefinite matrix is at most its order times its diagonal.
        count = len(self._states) - self._own
        self.load_slack = np.r_[self.load_slack, np.full(count, count * self.young_weight)]

    def flux(self, snapshot: Snapshot) -> Array:
        assert snapshot.mix is not None
        field = self.full.terms.affine.at(snapshot.mu)
        return _flux(self.forms, field, snapshot.corrector, snapshot.mix @ self._states)

    def absorb(self, record: Record) -> list[FluxEntries]:
        if "reference" in record:
            record = record | {"reference": record["reference"][: self._own]}
        return [
            replace(entries, borders=np.c_[entries.borders, self._works(record["fluxes"])])
            for entries in super().absorb(record)
        ]

    def _works(self, flux: Array) -> Array:
        """⟨χ s⟩ under the first term of the inverse, and ⟨χ C_q s⟩ under each."""
        quadrature, coefficient = self.quadrature, self.full.coefficient
        weights = coefficient.inner_density * quadrature.weights
        weighted = weights[..., None] * flux.reshape(*weights.shape, coefficient.width)
        works = np.zeros((len(self.inverse.fields), 2, coefficient.width))
        works[0, 0] = weighted.sum(axis=(0, 1))
        for region, span in enumerate(quadrature.regions):
            for term, field in enumerate(self.inverse.fields if weights[span].any() else ()):
                if region in field:
                    works[term, 1] += _summed_product(field[region], weighted[span])
        return total(quadrature.comm, works.reshape(len(works), -1))


def _flux(forms: Forms, field: Field, corrector: Array, load: Array) -> Array:
    """A (ξ + χ η + ∇w) + χ f."""
    uniform, gradient, flux = np.split(load, 3)
    density = forms.coefficient.inner_density[..., None]
    state = forms.state(corrector, uniform) + density * gradient
    return forms.coefficient.quadrature.apply(field, state) + density * flux


def _times_density(coefficient: Coefficient, field: Field) -> Field:
    density, spans = coefficient.inner_density[..., None, None], coefficient.quadrature.regions
    return {r: density[spans[r]] * a for r, a in field.items() if density[spans[r]].any()}


def _summed_product(matrices: Array, vectors: Array) -> Array:
    """The sum over the points of one region of a field times a vector."""
    constant = tuple(axis for axis in (0, 1) if matrices.shape[axis] == 1)
    vectors = vectors.sum(axis=constant, keepdims=True) if constant else vectors
    return np.einsum("ijj->i", np.tensordot(matrices, vectors, ((0, 1), (0, 1))))
