"""The integrals of Stokes flow on the reference cell, in units of the cell's size.

With J the gradient of the shape map, the matrix is [[A, -Bᵀ], [-B, 0]] and the load [f, 0]:
v · A u = ⟨∇v · Â ∇u⟩,  q · B u = ⟨q cof J : ∇u⟩,  and  v · f = ⟨det J e · v⟩.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from rb_dolfinx.cell.boundary import LoadClass
from rb_dolfinx.cell.geometry import invert, tabulate
from rb_dolfinx.core.arrays import Array, Values
from rb_dolfinx.formulas.formula import ONE, Formula, fold
from rb_dolfinx.formulas.program import Program
from rb_dolfinx.fullorder.coefficient import slope_tolerance
from rb_dolfinx.fullorder.stokes.coefficient import FlowCoefficient
from rb_dolfinx.fullorder.stokes.space import TaylorHood
from rb_dolfinx.fullorder.terms import AffineSum, Field
from rb_dolfinx.runtime.parallel import anywhere


@dataclass(frozen=True)
class Term:
    """Â, cof J and det J on the quadrature points of the flowing cells. None stands for zero."""

    viscous: Array | None = None
    cofactor: Array | None = None
    volume: Array | None = None


class FlowForms:
    """Assembly for one class of loads. All methods are collective."""

    def __init__(self, coefficient: FlowCoefficient, load_class: LoadClass) -> None:
        assert coefficient.pores is not None
        self._coefficient, self._loads = coefficient, load_class.loads
        self._domain, quadrature = coefficient.domain.meshed, coefficient.quadrature
        self._flowing = coefficient.pores.forces.any(axis=(1, 2))[quadrature.cells]
        cells = quadrature.cells[self._flowing]
        self.space = TaylorHood(self._domain, cells, load_class)
        self._forces, self._weights = (
            coefficient.pores.forces[cells],
            quadrature.weights[self._flowing],
        )
        geometry = self._domain.geometry.subset(self._domain.geometry.cells[cells])
        jacobians = geometry.slopes(geometry.points, quadrature.reference)
        self._inverses = invert(jacobians / coefficient.length)[0]
        self._shapes, self._slopes = tabulate(geometry.cell_type, 2, quadrature.reference)
        self._pressures = tabulate(geometry.cell_type, 1, quadrature.reference)[0]

    def at(self, mu: Values) -> Term:
        """The true integrands at one point."""
        amplitudes = Program([motion.amplitude for motion in self._coefficient.motions])(mu)
        jacobian = np.tensordot(np.r_[1.0, amplitudes], self._gradients, 1)
        inverse, volume = invert(jacobian)
        cofactor = volume[..., None, None] * inverse.swapaxes(2, 3)
        return Term(inverse @ cofactor, cofactor, volume)

    def affine(self, viscous: AffineSum) -> dict[Formula, Term]:
        """The integrands as a sum, given that of Â. The other two are polynomials, and exact."""
        spread = {formula: self.spread(field) for formula, field in viscous}
        parts = [{f: a for f, a in spread.items() if anywhere(self.space.comm, a)}]
        parts += self._polynomials()
        formulas = dict.fromkeys(itertools.chain(*parts))
        return {formula: Term(*(part.get(formula) for part in parts)) for formula in formulas}

    def spread(self, field: Field) -> Array:
        """A field that is given by region, on the flowing cells."""
        quadrature, dim = self._coefficient.quadrature, self._domain.dim
        values = np.zeros((*quadrature.weights.shape, dim, dim))
        for region, matrices in field.items():
            values[quadrature.regions[region]] = matrices
        return values[self._flowing]

    def loads(self, term: Term) -> Array:
        """The load of each unit force, as rows."""
        if term.volume is None:
            return np.zeros((len(self._loads), self.space.length))
        shares = (self._weights * term.volume) @ self._shapes
        forces = (self._forces[:, load].T[..., None] for load in self._loads)
        return np.array([self.space.vector(force * shares, 0.0) for force in forces])

    def images(self, terms: Sequence[Term], vector: Array) -> Array:
        """Each term's matrix times a vector, with no assembly."""
        velocity, pressure = self.space.on_cells(vector)
        slopes = np.tensordot(velocity, self._slopes, (2, 1)).transpose(1, 2, 0, 3)
        gradient, pressure = slopes @ self._inverses, pressure @ self._pressures.T
        tests = self._weights[..., None, None] * self._inverses.swapaxes(2, 3)
        images = np.empty((len(terms), len(vector)))
        for image, term in zip(images, terms, strict=True):
            stress = 0 * gradient if term.viscous is None else gradient @ term.viscous
            source = np.zeros_like(pressure)
            if term.cofactor is not None:
                stress -= pressure[..., None, None] * term.cofactor
                source = -self._weights * np.einsum("cpij,cpij->cp", term.cofactor, gradient)
            forces = np.tensordot(stress @ tests, self._slopes, ((1, 3), (0, 2)))
            image[:] = self.space.vector(forces.swapaxes(0, 1), source @ self._pressures)
        return images

    def matrix(self, term: Term, mass: float = 0.0) -> PETSc.Mat:
        """A term's matrix, plus a multiple of the pressures' mass matrix."""
        slopes, pressures = self._slopes, self._pressures
        tests = self._weights[..., None, None] * self._inverses.swapaxes(2, 3)
        viscous = coupling = masses = None
        if term.viscous is not None:
            products = np.einsum("pmr,pns->prsmn", slopes, slopes)
            viscous = np.tensordot(self._inverses @ term.viscous @ tests, products, 3)
        if term.cofactor is not None:
            products = np.einsum("pm,pnr->prmn", pressures, slopes)
            coupling = -np.tensordot((term.cofactor @ tests).transpose(2, 0, 1, 3), products, 2)
        if mass:
            products = np.einsum("pm,pn->pmn", pressures, pressures)
            masses = np.tensordot(mass * self._weights, products, 1)
        return self.space.matrix(viscous, coupling, masses)

    @cached_property
    def _gradients(self) -> Array:
        """The identity, and then the gradient of each displacement of the shape map."""
        domain, reference = self._domain, self._coefficient.quadrature.reference
        gradients = [np.broadcast_to(np.eye(domain.dim), self._inverses.shape)]
        for motion in self._coefficient.motions:
            slope = domain.geometry.gradients(motion.displacement, reference)
            slope[np.abs(slope) <= slope_tolerance(domain, motion, slope)[:, None]] = 0
            gradients.append(slope[self.space.cells])
        return np.array(gradients)

    def _polynomials(self) -> list[dict[Formula, Array]]:
        """cof J and det J by products of amplitudes. Both are linear in each row of J."""
        comm, dim, gradients = self.space.comm, self._domain.dim, self._gradients
        amplitudes = [ONE, *(motion.amplitude for motion in self._coefficient.motions)]
        present = [
            [k for k, gradient in enumerate(gradients) if anywhere(comm, gradient[:, :, row])]
            for row in range(dim)
        ]
        cofactors: dict[Formula, Array] = {}
        volumes: dict[Formula, Array] = {}

        def add(sums: dict[Formula, Array], choice: Sequence[int], values: Array) -> None:
            if anywhere(comm, values):
                product = fold("*", [amplitudes[k] for k in sorted(choice)])
                sums[product] = values + sums.get(product, 0.0)

        for row in range(dim):
            others = [(row + step) % dim for step in range(1, dim)]
            for choice in itertools.product(*(present[other] for other in others)):
                edges = [gradients[k][:, :, other] for k, other in zip(choice, others, strict=True)]
                if dim == 3:
                    normal = np.cross(edges[0], edges[1])
                else:
                    normal = (-1) ** row * edges[0][..., ::-1] * [1, -1]
                add(cofactors, choice, np.eye(dim)[row, :, None] * normal[:, :, None])
                for k in present[0] if row == 0 else ():
                    add(volumes, (k, *choice), (gradients[k][:, :, 0] * normal).sum(axis=2))
        return [cofactors, volumes]
