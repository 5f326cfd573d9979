"""Both ends of a saddle point's bracket: its Lagrangian, plus or minus squared residuals.

docs/method.md has the proofs. Each end is the extreme of a quadratic form on the basis, and
so a Schur complement of a definite matrix, like the ends of the flux certificate.
"""

from __future__ import annotations

from itertools import combinations_with_replacement
from typing import ClassVar, cast

import numpy as np

from rb_dolfinx.certificates.certificate import Certificate
from rb_dolfinx.certificates.coercivity import NO_BOUND, coercivity_bound
from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.errors import CertificateError
from rb_dolfinx.core.sampling import Sampler
from rb_dolfinx.formulas.formula import Formula, number
from rb_dolfinx.formulas.weights import Guard
from rb_dolfinx.fullorder.discretization import FullModel, Record, Snapshot
from rb_dolfinx.fullorder.stokes.discretization import FlowDiscretization, FlowTerms
from rb_dolfinx.kernel.bordered import BorderedSum
from rb_dolfinx.kernel.bounds import FluxBound
from rb_dolfinx.kernel.calibration import SAFETY
from rb_dolfinx.runtime.layout import Layout
from rb_dolfinx.runtime.logs import log
from rb_dolfinx.runtime.memory import require_memory
from rb_dolfinx.runtime.parallel import largest, smallest, total

# The relative error in energy norm to which the residuals' representers are solved.
_ACCURACY = 1e-12
_CORNERS = 16


class LagrangianCertificate(Certificate):
    """The residual is Σ θ_q y_j r_qj, where y holds the reduced coordinates and the loads.

    A *column* is a load or a basis function j. It has a row r_qj for each term q.

    Attributes:
        weights: Those of the terms of `upper`.
    """

    name: ClassVar[str] = "residual"
    proven = False  # the lower end rests on samples of the inf-sup constant

    def __init__(self, full: FullModel, seed: int) -> None:
        self._full, self._seed = full, seed
        self._discretization = cast(FlowDiscretization, full.discretization)
        self._comm, self._forms = self._discretization.comm, self._discretization.forms
        coefficient, terms = self._discretization.coefficient, cast(FlowTerms, full.terms).terms
        theta, self._terms = list(terms), list(terms.values())
        parts = [[a for a in vars(term).values() if a is not None] for term in self._terms]
        self._sizes = np.array([max(largest(self._comm, np.abs(a)) for a in p) for p in parts])

        # Products of weights: all for the momentum, and those of the divergence for the mass.
        self._pairs = np.array([*combinations_with_replacement(range(len(theta)), 2)])
        divergent = np.array([term.cofactor is not None for term in self._terms])
        self._divergent = divergent[self._pairs].all(axis=1)
        alpha, scale = self._coercivity(), coefficient.length**2 * coefficient.fluidity
        products = [theta[q] * theta[r] for q, r in self._pairs]
        over_alpha = 2 * scale / alpha
        self.weights = [scale * f for f in theta] + [over_alpha * f for f in products]
        self.formulas = self.weights + [
            scale * products[k] for k in np.flatnonzero(self._divergent)
        ]
        self.guards = [Guard(alpha, NO_BOUND)]

        self._loads, self._inf_sup_squared = len(self._discretization.loads), np.nan
        self._columns: list[Array] = []
        self._basis: list[Array] = []
        # The loads come first in these: the Lagrangian, and the two squared residuals.
        self._lagrangian = np.zeros((len(theta), 0, 0))
        self._squares = np.zeros((2, len(self._pairs), 0, 0))
        self._ends: tuple[BorderedSum, BorderedSum] | None = None

    def start(self) -> Record:
        """The least inf-sup constant on a sample, and the products of the loads."""
        coefficient = self._discretization.coefficient
        sampler = Sampler(coefficient.ranges, self._seed)
        names = set().union(*(motion.amplitude.names for motion in coefficient.motions))
        shaping = [name in names for name in coefficient.ranges]
        points = sampler.survey(2 * max(len(names) - 1, 0), corners=_CORNERS)
        points = np.unique(np.where(shaping, points, points[0]), axis=0)
        least = min(self._discretization.inf_sup_squared(sampler.point(p)) for p in points)
        log(self._comm, "The least inf-sup constant at %d points: %.3g", len(points), least**0.5)
        return {"inf_sup_squared": np.array([least]), **self._products(self._rows(None))}

    def prepare(self, snapshot: Snapshot) -> Record:
        """The products of the new columns with all."""
        return self._products(self._rows(snapshot.new))

    def verified(self, record: Record) -> Record:
        """The stored numbers are computed again."""
        new = record.get("correctors")
        return self.start() if new is None else self._products(self._rows(new))

    def absorb(self, record: Record) -> None:
        new = record.get("correctors")
        if new is None:
            self._inf_sup_squared = float(record["inf_sup_squared"][0])
        known, columns = len(self._columns), self._rows(new)
        self._columns += columns
        self._basis += [] if new is None else [*new]
        order, self._ends = len(self._columns), None
        copies = 6 * 8 * len(self.formulas) * order**2 * self._comm.size
        require_memory(self._comm, copies, f"A reduced model of {len(self.formulas):,} terms")
        growth = [(0, len(columns))] * 2
        self._lagrangian = np.pad(self._lagrangian, [(0, 0), *growth])
        self._squares = np.pad(self._squares, [(0, 0), (0, 0), *growth])
        for j, products in enumerate(record["products"], known):
            q, r = self._pairs.T
            line = products[:, q, r] + (q != r)[:, None] * products[:, r, q]
            self._squares[..., j, :], self._squares[..., j] = line, line
            if j >= self._loads:
                vector = self._basis[j - self._loads]
                works = total(self._comm, [column @ vector for column in self._columns]).T
                self._lagrangian[:, j], self._lagrangian[:, :, j] = works, works

    def layouts(self) -> dict[str, Layout]:
        return {}

    @property
    def upper(self) -> BorderedSum:
        """The form whose minimum is the upper end."""
        return self._both()[0]

    def bound(self, counts: np.ndarray) -> FluxBound:
        return FluxBound(self._both()[1], counts)

    def __len__(self) -> int:
        return len(self._basis)

    def _coercivity(self) -> Formula:
        """The proven bound; or, where interpolated terms cancel too much for it, a sampled one."""
        try:
            return coercivity_bound(self._full)
        except CertificateError:
            if not self._full.interpolation_error:
                raise
        sampler, least = Sampler(self._full.coefficient.ranges, self._seed), 1.0
        whitener = np.linalg.inv(np.linalg.cholesky(self._forms.spread(self._full.field)))
        for point in sampler.survey(64, corners=64):
            viscous = self._forms.at(sampler.point(point)).viscous
            assert viscous is not None
            spectrum = np.linalg.eigvalsh(whitener @ viscous @ whitener.swapaxes(2, 3))
            least = min(least, smallest(self._comm, spectrum))
        return number(least)  # both ends hold while the true one is above half of it

    def _rows(self, vectors: Array | None) -> list[Array]:
        """The columns of some basis functions, or else of the loads."""
        if vectors is None:
            return [*np.stack([self._forms.loads(term) for term in self._terms], axis=1)]
        return [-self._forms.images(self._terms, vector) for vector in vectors]

    def _products(self, new: list[Array]) -> Record:
        """Dual products with all columns, of shape (new, momentum or mass, q, r, columns)."""
        columns, count = self._columns + new, len(self._terms)
        products = np.zeros((len(new), 2, count, count, len(columns)))
        split = self._forms.space.velocities
        for result, rows in zip(products, new, strict=True):
            representers = np.array([self._full.reference.solve(row, _ACCURACY) for row in rows])
            for part, span in zip(result, (slice(split), slice(split, None)), strict=True):
                for j, column in enumerate(columns):
                    part[..., j] = representers[:, span] @ column[:, span].T
        return {"products": total(self._comm, products)}

    def _both(self) -> tuple[BorderedSum, BorderedSum]:
        """The upper form, and minus the lower one, with their allowances for round-off."""
        if self._ends is None:
            order = np.roll(np.arange(len(self._columns)), -self._loads)  # the loads go last
            lagrangian = self._lagrangian[:, order[:, None], order]
            momentum, mass = self._squares[..., order[:, None], order]
            solver_error = 0.0 if self._full.reference.direct else 10 * _ACCURACY
            error = self._discretization.round_off + solver_error
            same = np.equal(*self._pairs.T)[:, None]
            squares = [same * np.abs(a.diagonal(axis1=1, axis2=2)) for a in (momentum, mass)]
            sizes, is_basis = self._sizes[:, None], order >= self._loads
            linear = error * (sizes * is_basis + (squares[0] + squares[1])[same[:, 0]] / sizes)
            slack = np.r_[linear, len(self._terms) * error * squares[0]]
            penalty = 2 * SAFETY / self._inf_sup_squared
            mass_slack = len(self._terms) * error * penalty * squares[1][self._divergent]
            lower = np.r_[-lagrangian, momentum, penalty * mass[self._divergent]]
            self._ends = (
                BorderedSum(np.r_[lagrangian, momentum], slack, self._loads),
                BorderedSum(lower, np.r_[slack, mass_slack], self._loads),
            )
        return self._ends
