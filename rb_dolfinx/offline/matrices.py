"""One PETSc matrix for each affine term, with its loads and its mean."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from rb_dolfinx.offline.coefficient import Coefficient
from rb_dolfinx.offline.forms import Forms
from rb_dolfinx.offline.terms import AffineSum
from rb_dolfinx.online.program import Array
from rb_dolfinx.runtime.solver import multiply


class TermMatrices:
    """The assembled terms [[K_q, F_q], [G_q, M_q]] of an affine sum.

    A *side* is 0 for the problem and 1 for its adjoint; a symmetric problem has only the first.
    """

    def __init__(self, coefficient: Coefficient, forms: Forms, terms: AffineSum) -> None:
        self.terms, self._coefficient = terms, coefficient
        self.sides = range(2 - coefficient.symmetric)
        self._stiffness = [forms.matrix(field) for field in terms.fields]
        # A term's loads vanish outside its regions.
        self._loads = [
            [
                scipy.sparse.vstack(
                    [
                        scipy.sparse.csr_array(forms.load(field, state, adjoint=bool(side))[None])
                        for field in terms.fields
                    ],
                    format="csr",
                )
                for state in coefficient.loads
            ]
            for side in self.sides
        ]

    def combine(self, theta: Array, out: PETSc.Mat) -> None:
        """Overwrite a matrix that has the whole cell's sparsity with Σ θ_q K_q."""
        out.zeroEntries()
        regions, structure = len(self._coefficient.quadrature.regions), PETSc.Mat.Structure
        for weight, matrix, field in zip(theta, self._stiffness, self.terms.fields, strict=True):
            out.axpy(weight, matrix, structure.SAME if len(field) == regions else structure.SUBSET)

    def loads(self, load: int, side: int = 0) -> scipy.sparse.csr_array:
        """F_q for one load, a row for each term."""
        return self._loads[side][load]

    def images(self, vector: Array, side: int = 0) -> Array:
        """K_q v, a row for each term."""
        return np.array([multiply(k, vector, transpose=bool(side)) for k in self._stiffness])

    @cached_property
    def means(self) -> Array:
        """M_q."""
        coefficient = self._coefficient
        means = [coefficient.quadrature.mean(f, coefficient.width) for f in self.terms.fields]
        return coefficient.loads @ np.array(means) @ coefficient.loads.T

    @cached_property
    def diagonals(self) -> scipy.sparse.csr_array:
        """|diag K_q|, a row for each term."""
        rows = (np.abs(matrix.getDiagonal().array)[None] for matrix in self._stiffness)
        return scipy.sparse.vstack([*map(scipy.sparse.csr_array, rows)], format="csr")
