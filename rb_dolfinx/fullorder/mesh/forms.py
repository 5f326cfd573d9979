"""Assembly of a cell problem. Its UFL form is compiled once, and serves every term."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import basix.ufl
import dolfinx
import dolfinx.fem.petsc
import numpy as np
import ufl
from petsc4py import PETSc

from rb_dolfinx.cell.boundary import LoadClass
from rb_dolfinx.core.arrays import Array
from rb_dolfinx.fullorder.coefficient import Coefficient
from rb_dolfinx.fullorder.mesh.gradient import Gradient
from rb_dolfinx.fullorder.mesh.mean_strain import MeanStrain
from rb_dolfinx.fullorder.terms import Field
from rb_dolfinx.runtime import jit
from rb_dolfinx.runtime.parallel import comm_of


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
    """Assembly for one class of loads. All integrals are averages over the lattice cell."""

    def __init__(self, coefficient: Coefficient, load_class: LoadClass) -> None:
        self.load_class, self.loads = load_class, coefficient.loads[[*load_class.loads]]
        self.coefficient, self._quadrature = coefficient, coefficient.quadrature
        self._mesh, self._size = coefficient.domain.meshed.mesh, len(coefficient.measure)
        self._volume = coefficient.domain.lattice.volume
        self.space = coefficient.domain.meshed.space(
            coefficient.degree, coefficient.kinematics.components, load_class.odd
        )
        self.mean = MeanStrain(coefficient, self.space) if load_class.uniform_traction else None
        self._scratch = dolfinx.fem.Function(self.space.functions)

    def matrix(self, field: Field) -> PETSc.Mat:
        """PᵀKP for K = ∫ ε(v) · A ε(u), with the sparsity of the field's regions alone."""
        return self.matrix_and_magnitudes(field)[0]

    def matrix_and_magnitudes(self, field: Field) -> tuple[PETSc.Mat, Array]:
        """PᵀKP, and the size of what was summed into its diagonal."""
        material, compiled = self._bilinear
        quadrature, size = self._quadrature, self._size
        values = material.x.array.reshape(-1, size, size)
        nodes = material.function_space.dofmap.list
        cells = [quadrature.cells[quadrature.regions[region]] for region in field]
        for part, matrices in zip(cells, field.values(), strict=True):
            values[nodes[part]] = matrices[..., :size, :size] / self._volume
        subdomains = {dolfinx.fem.IntegralType.cell: [(1, np.sort(np.concatenate(cells)))]}
        spaces, data = [self.space.functions] * 2, {material: material}
        form = dolfinx.fem.create_form(compiled, spaces, self._mesh, subdomains, data, {})
        assembled = dolfinx.fem.petsc.assemble_matrix(form)
        assembled.assemble()
        restricted = self.space.restrict_matrix(assembled)
        magnitudes = self.space.restrict_magnitudes(np.abs(assembled.getDiagonal().array_r))
        assembled.destroy()
        return restricted, magnitudes

    def divergence(self, flux: Array) -> Array:
        """The vector ∫ ε(v) · flux, which vanishes for a flux in equilibrium."""
        vector, missing = self._scratch.x, self.coefficient.width - flux.shape[2]
        flux = np.pad(flux, ((0, 0), (0, 0), (0, missing))) if missing else flux
        vector.array[:] = self._gradient.integrate(flux, len(vector.array))
        restricted = self.space.restrict_vector(vector)
        return self.mean.load(restricted) if self.mean else restricted

    def constrained(self, operator: Callable[[Array], Array], vector: Array) -> Array:
        """An assembled operator times a vector, under the constraint that it does not hold."""
        return self.mean.load(operator(self.mean.field(vector))) if self.mean else operator(vector)

    def load(self, field: Field, state: Array, *, adjoint: bool = False) -> Array:
        """The divergence of the flux under a uniform state."""
        quadrature = self._quadrature
        flux = np.zeros((*quadrature.weights.shape, len(state)))
        for region, matrices in field.items():
            values = state @ matrices if adjoint else matrices @ state
            # Spelled out for a whole cell first, since NumPy is slow on short rows.
            flux[quadrature.regions[region]] = np.broadcast_to(
                values, (len(values), *flux.shape[1:])
            ).copy()
        return self.divergence(flux)

    def state(self, unknowns: Array, uniform: Array | None = None) -> Array:
        """The state at the quadrature points of a corrector plus a uniform state."""
        unknowns = self.mean.field(unknowns) if self.mean else unknowns
        state = self._gradient.apply(self.space.expand(unknowns, self._scratch).x.array)
        if uniform is not None:  # whole cells as rows, since NumPy is slow on short ones
            points = state.shape[1]
            state.reshape(-1, points * len(uniform))[:] += np.tile(uniform, points)
        return state

    @cached_property
    def _gradient(self) -> Gradient:
        return Gradient(self.coefficient, self.space.dofs)

    @cached_property
    def _bilinear(self) -> tuple[dolfinx.fem.Function, Any]:
        mesh, shape, degree = self._mesh, (self._size, self._size), self._quadrature.degree
        if self.coefficient.pointwise:
            material = quadrature_function(mesh, degree, shape)
        else:
            material = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0, shape)))
        arguments = ufl.TrialFunction(self.space.functions), ufl.TestFunction(self.space.functions)
        trial, test = (strain_of(self.coefficient.measure, argument) for argument in arguments)
        dx = ufl.Measure("dx", mesh, 1, {"quadrature_degree": degree})
        return material, jit.compile_form(comm_of(mesh), ufl.inner(material * trial, test) * dx)
