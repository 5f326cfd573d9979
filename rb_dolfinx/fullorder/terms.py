"""Matrix fields on the quadrature points of a cell, and affine sums of them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rb_dolfinx.cell.mesh_domain import MeshDomain
from rb_dolfinx.core.arrays import Array, Values
from rb_dolfinx.formulas.formula import ONE, Formula
from rb_dolfinx.formulas.program import Program
from rb_dolfinx.runtime.parallel import total

# A matrix for each quadrature point of some regions, by region. Each array has the shape
# (cells, points, n, n), (cells, 1, n, n) if it is constant in each cell, or (1, 1, n, n).
Field = dict[int, Array]


class Quadrature:
    """The quadrature points of the owned cells, sorted into regions that all ranks agree on.

    Arrays on them have the shape ``(cells, points, ...)``, in the order of ``cells``.

    Attributes:
        cells: The owned cells, region after region.
        regions: The slice of ``cells`` of each region.
        reference: The points on the reference cell.
        weights: Their volumes, as fractions of the lattice cell.
    """

    def __init__(self, domain: MeshDomain, degree: int, labels: np.ndarray, count: int) -> None:
        self.comm, self.degree = domain.comm, degree
        self.cells = np.argsort(labels, kind="stable").astype(np.int32)
        ends = np.searchsorted(labels[self.cells], np.arange(count + 1))
        self.regions = [slice(*ends[index : index + 2]) for index in range(count)]
        self.reference, weights = domain.geometry.rule(degree)
        volumes = domain.geometry.weights(self.reference, weights)
        self.weights = volumes[self.cells] / domain.lattice.volume
        self.count = domain.size * len(weights)
        self._spread = np.empty(0)

    def apply(self, field: Field, vectors: Array) -> Array:
        """The product of a field on all regions and a vector at each point."""
        result = np.empty(vectors.shape)
        for region, span in enumerate(self.regions):
            product(field[region], vectors[span], out=result[span])
        return result

    def weighted(self, vectors: Array, *, overwrite: bool = False) -> Array:
        """Vectors times the weights, flattened, so that a dot product is an integral."""
        if len(self._spread) != vectors.size:  # NumPy broadcasts slowly along so short an axis
            self._spread = self.weights.repeat(vectors.shape[2])
        flat = vectors.ravel()
        return np.multiply(flat, self._spread, out=flat if overwrite else None)

    def mean(self, field: Field, size: int, density: Array | None = None) -> Array:
        """The average over the lattice cell of a field, times a density if there is one."""
        mean = np.zeros((size, size))
        volumes = self.weights if density is None else density * self.weights
        for region, matrices in field.items():
            weights = volumes[self.regions[region]]
            constant = tuple(axis for axis in (0, 1) if matrices.shape[axis] == 1)
            weights = weights.sum(axis=constant, keepdims=True)
            mean += np.tensordot(weights, matrices, 2)
        return total(self.comm, mean)


def product(matrices: Array, vectors: Array, out: Array | None = None) -> Array:
    """One region of a field, applied to the vectors on its points."""
    out = np.empty(vectors.shape) if out is None else out
    if matrices.shape[:2] == (1, 1):
        width = vectors.shape[2]
        np.matmul(vectors.reshape(-1, width), matrices[0, 0].T.copy(), out=out.reshape(-1, width))
        return out
    if matrices.shape[1] == 1:
        return np.matmul(vectors, matrices[:, 0].swapaxes(1, 2), out=out)
    return np.einsum("cpij,cpj->cpi", matrices, vectors, out=out)


@dataclass(frozen=True)
class AffineSum:
    """Σ θ_q(μ) A_q(y).

    Attributes:
        formulas: The weights θ_q.
        fields: The terms A_q.
    """

    formulas: list[Formula]
    fields: list[Field]

    @classmethod
    def of(cls, regions: Sequence[Mapping[Formula, Array]]) -> AffineSum:
        """The sum with the given terms in each region. Equal formulas share one term."""
        fields: dict[Formula, Field] = {}
        for region, terms in enumerate(regions):
            for formula, matrices in terms.items():
                fields.setdefault(formula, {})[region] = matrices
        return cls(list(fields), list(fields.values()))

    def __iter__(self) -> Iterator[tuple[Formula, Field]]:
        return zip(self.formulas, self.fields, strict=True)

    def weights(self, mu: Values) -> Array:
        """θ at one point."""
        return self._program(mu)

    def at(self, mu: Values) -> Field:
        """The sum at one point."""
        result: Field = {}
        for weight, field in zip(self.weights(mu), self.fields, strict=True):
            for region, matrices in field.items():
                result[region] = weight * matrices + result.get(region, 0.0)
        return result

    def in_region(self, region: int) -> dict[Formula, Array]:
        """The terms of one region."""
        return {formula: field[region] for formula, field in self if region in field}

    def with_constant_first(self) -> AffineSum:
        """The same sum, with a first term whose weight is 1."""
        fields = {ONE: {}, **dict(iter(self))}
        return AffineSum(list(fields), list(fields.values()))

    @cached_property
    def _program(self) -> Program:
        return Program(self.formulas)


@dataclass(frozen=True)
class FormulaField:
    """A matrix field whose entries are formulas in the parameters and in values on the points.

    Attributes:
        matrices: For each region, an object array of formulas.
        scales: For each region and row, a formula for the least stiffness there. An error in
            entry (i, j) matters relative to √(scale_i scale_j).
        site_values: Arrays on the quadrature points, by the name that the formulas use.
        thermal: Whether the last row and column belong to the temperature, with other units.
    """

    quadrature: Quadrature
    matrices: list[np.ndarray]
    scales: list[list[Formula]]
    site_values: Mapping[str, Array]
    thermal: bool = False

    def at(self, mu: Values) -> Field:
        """The field at one point of the parameters."""
        result = {}
        for region, span in enumerate(self.quadrature.regions):
            values = {name: array[span] for name, array in self.site_values.items()} | dict(mu)
            shape = self.quadrature.weights[span].shape
            entries = np.moveaxis(self._programs[region](values, shape), 0, -1)
            result[region] = entries.reshape(*shape, *self.matrices[region].shape)
        return result

    @cached_property
    def _programs(self) -> list[Program]:
        return [Program(matrix.flat) for matrix in self.matrices]
