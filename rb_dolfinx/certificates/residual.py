"""The residual certificate: the dual norm of the residual over a coercivity bound."""

from __future__ import annotations

import math

import numpy as np

from rb_dolfinx.certificates.certificate import Certificate
from rb_dolfinx.certificates.coercivity import NO_BOUND, coercivity_bound
from rb_dolfinx.core.arrays import Array
from rb_dolfinx.formulas.formula import Formula
from rb_dolfinx.formulas.weights import Guard
from rb_dolfinx.fullorder.basis import Basis
from rb_dolfinx.fullorder.discretization import Discretization, FullModel, Record, Snapshot, System
from rb_dolfinx.fullorder.terms import AffineSum
from rb_dolfinx.kernel.bounds import ResidualBound
from rb_dolfinx.runtime.layout import Layout
from rb_dolfinx.runtime.parallel import total

_NEW, _MISSING = 1e-12, 1e-7
# A loose solve measures what the test space misses from below.
_MEASURING_MARGIN = 2


class TestedResidual(Certificate):
    """The residual's coordinates against test functions, which subclasses choose.

    Attributes:
        inner: The system of the inner product.
        tests: The test functions.
    """

    name = "residual"
    widening = 1.5

    def __init__(self, full: FullModel, inner: System, coercivity: Formula) -> None:
        self.full, self.inner, discretization = full, inner, full.discretization
        self.tests = Basis(discretization.comm, discretization.length, inner.apply)
        self.formulas, self.guards = [coercivity], [Guard(coercivity, NO_BOUND)]
        self._loads = len(discretization.loads)
        self._shape = (len(full.terms.sides), len(full.terms.affine.formulas))
        self._columns: list[Array] = []
        self._errors: list[Array] = []

    def absorb(self, record: Record) -> None:
        """Add the record's test functions, and the coordinates of its correctors or the loads."""
        self.tests.extend(record["tests"])
        blocks = self.functionals(record.get("correctors"))
        for block, errors in zip(blocks, record["errors"], strict=True):
            self._columns.append(self.tests.pair(block).reshape(*self._shape, len(self)))
            self._errors.append(np.resize(errors, self._shape))

    def layouts(self) -> dict[str, Layout]:
        return {"tests": self.full.discretization.layout()}

    def bound(self, counts: np.ndarray) -> ResidualBound:
        order = np.roll(np.arange(len(self._columns)), -self._loads)  # the loads go last
        residuals = np.zeros((*self._shape, len(self), len(order)))
        for position, index in enumerate(order):
            residuals[:, :, : self._columns[index].shape[2], position] = self._columns[index]
        return ResidualBound(residuals, np.stack(self._errors, axis=2)[..., order], counts)

    def functionals(self, correctors: Array | None) -> list[Array]:
        """For each corrector, or else each load: the action of all terms, as rows."""
        terms = self.full.terms
        if correctors is None:
            return [np.vstack([terms.loads(k, s) for s in terms.sides]) for k in range(self._loads)]
        return [np.vstack([terms.images(vector, s) for s in terms.sides]) for vector in correctors]

    def __len__(self) -> int:
        return len(self.tests)


class ResidualCertificate(TestedResidual):
    """Orthonormalized Riesz representers, which give the dual norm itself."""

    def __init__(self, full: FullModel, seed: int) -> None:
        coefficient = full.coefficient
        if coefficient.korn is None:
            super().__init__(full, full.reference, coercivity_bound(full))
        else:
            identity = dict.fromkeys(full.field, np.eye(coefficient.width)[None, None])
            inner = full.discretization.system(identity, full.reference_solves)
            super().__init__(full, inner, coefficient.korn)

    @staticmethod
    def obstacle(discretization: Discretization) -> str | None:
        coefficient = discretization.coefficient
        if not isinstance(coefficient.matrix, AffineSum):
            return "the coefficient is not affine in the parameters"
        if not coefficient.definite and coefficient.korn is None:
            return "Korn's constant is not known for this cell"
        return None

    @staticmethod
    def reference_solves(terms: int) -> int:
        return 50 * terms

    def start(self) -> Record:
        """The representers of the loads."""
        return self._represent(self.functionals(None))

    def prepare(self, snapshot: Snapshot) -> Record:
        """The representers of each term's action on the new correctors."""
        return self._represent(self.functionals(snapshot.new))

    def verified(self, record: Record) -> Record:
        """The stored representers if they are orthonormal, with what they miss measured again."""
        sound = "tests" in record and self.tests.continues(record["tests"])
        blocks = self.functionals(record.get("correctors"))
        return self._represent(blocks, record["tests"] if sound else None)

    def _represent(self, blocks: list[Array], stored: Array | None = None) -> Record:
        tests, length, rows = self.tests, self.full.discretization.length, math.prod(self._shape)
        functionals = np.reshape(blocks, (len(blocks) * rows, length))
        # Solving for the remainder alone keeps the solver's error proportional to it.
        coordinates = tests.pair(functionals)
        functionals = functionals - tests.lower(coordinates @ tests.vectors)
        known = np.linalg.norm(coordinates, axis=1)
        if (new := stored) is None:
            representers = self._solve(functionals, 1e-11)
            norms = np.hypot(known, [*map(tests.norm, representers)])
            new = tests.complement(representers, _NEW * norms)[0]

        coordinates = total(tests.comm, functionals @ new.T)
        missed = self._solve(functionals - coordinates @ tests.lower(new), 0.03)
        norms = np.hypot(known, np.linalg.norm(coordinates, axis=1))
        errors = _MEASURING_MARGIN * np.array([*map(tests.norm, missed)]) + 1e-14 * norms
        if stored is not None and errors.max(initial=0) > _MISSING * norms.max(initial=0):
            return self._represent(blocks)  # they represent other terms
        return {"tests": new, "errors": errors.reshape(len(blocks), rows)}

    def _solve(self, functionals: Array, rtol: float) -> Array:
        solutions = [self.inner.solve(row, rtol, binding=True) for row in functionals]
        return np.reshape(solutions, functionals.shape)
