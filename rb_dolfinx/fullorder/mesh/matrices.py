"""One PETSc matrix for each affine term, with its loads and its mean."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property, partial

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from rb_dolfinx.core.arrays import Array, Values
from rb_dolfinx.fullorder.discretization import System
from rb_dolfinx.fullorder.mesh.forms import Forms
from rb_dolfinx.fullorder.mesh.system import MatrixSystem
from rb_dolfinx.fullorder.terms import AffineSum
from rb_dolfinx.runtime.logs import stage
from rb_dolfinx.runtime.parallel import total
from rb_dolfinx.runtime.solver import Options, multiply


class TermMatrices:
    """The assembled `Terms` of an affine sum."""

    def __init__(self, forms: Forms, affine: AffineSum, options: Options | None) -> None:
        self.affine, self._forms, self._options = affine, forms, options
        self._coefficient = coefficient = forms.coefficient
        self._comm, self.sides = coefficient.domain.comm, range(2 - coefficient.symmetric)
        with stage(self._comm, f"Assembling {len(affine.fields)} terms"):
            self._stiffness, diagonals = [], []
            for matrix, magnitudes in map(forms.matrix_and_magnitudes, affine.fields):
                self._stiffness.append(matrix)
                diagonals.append(_sparse([magnitudes]))
            self._diagonals = scipy.sparse.vstack(diagonals, format="csr")
            # A term's loads vanish outside its regions.
            self._loads = [
                [
                    _sparse(forms.load(field, state, adjoint=bool(side)) for field in affine.fields)
                    for state in forms.loads
                ]
                for side in self.sides
            ]
            self._load_columns = [[loads.T for loads in side] for side in self._loads]
        self._system: MatrixSystem | None = None
        self._system_point: Values | None = None

    @cached_property
    def means(self) -> Array:
        coefficient = self._coefficient
        means = [coefficient.quadrature.mean(f, coefficient.width) for f in self.affine.fields]
        return self._forms.loads @ np.array(means) @ self._forms.loads.T

    def images(self, vector: Array, side: int = 0) -> Array:
        terms = (partial(multiply, k, transpose=bool(side)) for k in self._stiffness)
        return np.array([self._forms.constrained(term, vector) for term in terms])

    def loads(self, load: int, side: int = 0) -> Array:
        return self._loads[side][load].toarray()

    def combined_load(self, theta: Array, load: int, side: int = 0) -> Array:
        return self._load_columns[side][load] @ theta

    def works(self, vector: Array, side: int = 0) -> Array:
        return total(self._comm, [loads @ vector for loads in self._loads[side]]).T

    def magnitudes(self, vector: Array) -> Array:
        return total(self._comm, self._diagonals @ vector**2)

    def system(self, mu: Values, like: System) -> MatrixSystem:
        if self._system is None:
            assert isinstance(like, MatrixSystem)
            self._system = MatrixSystem(self._forms, like.blank_matrix(), self._options)
        if self._system_point != mu:  # else the preconditioner serves the next load too
            self.combine(self.affine.weights(mu), self._system)
            self._system_point = mu
        return self._system

    def combine(self, theta: Array, system: MatrixSystem) -> None:
        """Make Σ θ_q K_q the matrix of a system."""
        regions, structure = len(self._coefficient.quadrature.regions), PETSc.Mat.Structure
        with system.rewriting() as out:
            out.zeroEntries()
            for weight, term, field in zip(theta, self._stiffness, self.affine.fields, strict=True):
                out.axpy(
                    weight, term, structure.SAME if len(field) == regions else structure.SUBSET
                )


def _sparse(rows: Iterable[Array]) -> scipy.sparse.csr_array:
    return scipy.sparse.vstack([scipy.sparse.csr_array(row[None]) for row in rows], format="csr")
