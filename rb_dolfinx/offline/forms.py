"""The UFL forms of a cell problem. Each is compiled once, and serves every term."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import basix.ufl
import dolfinx
import dolfinx.fem.petsc
import numpy as np
import ufl
from petsc4py import PETSc

from rb_dolfinx.offline.coefficient import Coefficient
from rb_dolfinx.offline.terms import Field
from rb_dolfinx.online.program import Array


def strain_of(measure: Array, function: Any) -> ufl.core.expr.Expr:
    """``measure`` times the flattened gradient of a UFL function."""
    gradient = ufl.grad(function)
    entries = [gradient[index] for index in np.ndindex(gradient.ufl_shape)]
    rows = (zip(row.tolist(), entries, strict=True) for row in measure)
    return ufl.as_vector([sum(w * entry for w, entry in row if w) for row in rows])


def quadrature_function(
    mesh: dolfinx.mesh.Mesh, degree: int, shape: tuple[int, ...]
) -> dolfinx.fem.Function:
    """A function with a value of the given shape at each quadrature point."""
    element = basix.ufl.quadrature_element(mesh.basix_cell(), value_shape=shape, degree=degree)
    return dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, element))


class Forms:
    """Assembly on the periodic space. All integrals are averages over the lattice cell."""

    def __init__(self, coefficient: Coefficient) -> None:
        self._coefficient, self._quadrature = coefficient, coefficient.quadrature
        self._mesh, self._size = coefficient.domain.mesh, len(coefficient.measure)
        self._volume = coefficient.domain.lattice.volume
        self.space = coefficient.domain.space(coefficient.degree, coefficient.kinematics.components)
        self._dx = ufl.Measure("dx", self._mesh, 1, {"quadrature_degree": self._quadrature.degree})
        self._test = strain_of(coefficient.measure, ufl.TestFunction(self.space.functions))

    def matrix(self, field: Field) -> PETSc.Mat:
        """PᵀKP for K = ∫ ε(v) · A ε(u), with the sparsity of the field's regions alone."""
        material, compiled = self._bilinear
        quadrature, size = self._quadrature, self._size
        values = material.x.array.reshape(-1, size, size)
        nodes = material.function_space.dofmap.list
        cells = [quadrature.cells[quadrature.regions[region]] for region in field]
        for part, matrices in zip(cells, field.values(), strict=True):
            values[nodes[part]] = matrices[..., :size, :size] / self._volume
        form = self._on(np.concatenate(cells), compiled, material, 2)
        assembled = dolfinx.fem.petsc.assemble_matrix(form)
        assembled.assemble()
        restricted = self.space.restrict_matrix(assembled)
        assembled.destroy()
        return restricted

    def divergence(self, flux: Array) -> Array:
        """The vector ∫ ε(v) · flux, which vanishes for a flux in equilibrium."""
        function, rows, form = self._linear
        function.x.array.reshape(-1, self._size)[rows] = flux[..., : self._size]
        return self.space.restrict_vector(dolfinx.fem.assemble_vector(form)) / self._volume

    def load(self, field: Field, state: Array, *, adjoint: bool = False) -> Array:
        """The divergence of the flux under a uniform state."""
        quadrature = self._quadrature
        flux = np.zeros((*quadrature.weights.shape, len(state)))
        for region, matrices in field.items():
            flux[quadrature.regions[region]] = state @ matrices if adjoint else matrices @ state
        return self.divergence(flux)

    def state(self, unknowns: Array, uniform: Array | float = 0.0) -> Array:
        """The state at the quadrature points of a periodic field plus a uniform state."""
        function, expression = self._strain
        self.space.expand(unknowns, function)
        state = expression.eval(self._mesh, self._quadrature.cells)
        if self._coefficient.kinematics.thermal:
            state = np.pad(state, ((0, 0), (0, 0), (0, 1)))
        state += uniform
        return state

    @cached_property
    def _bilinear(self) -> tuple[dolfinx.fem.Function, Any]:
        shape = (self._size, self._size)
        if self._coefficient.pointwise:
            material = quadrature_function(self._mesh, self._quadrature.degree, shape)
        else:
            material = dolfinx.fem.Function(dolfinx.fem.functionspace(self._mesh, ("DG", 0, shape)))
        trial = strain_of(self._coefficient.measure, ufl.TrialFunction(self.space.functions))
        return material, self._compile(ufl.inner(material * trial, self._test))

    @cached_property
    def _linear(self) -> tuple[dolfinx.fem.Function, np.ndarray, dolfinx.fem.Form]:
        flux = quadrature_function(self._mesh, self._quadrature.degree, (self._size,))
        cells = self._quadrature.cells
        form = self._on(cells, self._compile(ufl.inner(flux, self._test)), flux, 1)
        return flux, flux.function_space.dofmap.list[cells], form

    @cached_property
    def _strain(self) -> tuple[dolfinx.fem.Function, dolfinx.fem.Expression]:
        function = dolfinx.fem.Function(self.space.functions)
        strain = strain_of(self._coefficient.measure, function)
        return function, dolfinx.fem.Expression(strain, self._quadrature.reference)

    def _compile(self, integrand: ufl.core.expr.Expr) -> Any:
        return dolfinx.fem.compile_form(self._mesh.comm, integrand * self._dx)

    def _on(
        self, cells: np.ndarray, compiled: Any, data: dolfinx.fem.Function, rank: int
    ) -> dolfinx.fem.Form:
        subdomains = {dolfinx.fem.IntegralType.cell: [(1, np.sort(cells))]}
        spaces = [self.space.functions] * rank
        return dolfinx.fem.create_form(compiled, spaces, self._mesh, subdomains, {data: data}, {})
