"""The volume fractions and the mean coefficient, as formulas in the parameters."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.parameters import Batch
from rb_dolfinx.formulas.formula import Formula
from rb_dolfinx.formulas.program import Program


@dataclass(frozen=True)
class Averages:
    """What can be averaged over the cell without a solve.

    Attributes:
        phases: The phase numbers.
        products: Formulas: 1, and products of the shape map's amplitudes.
        shares: Shape ``(phases, products)``. A phase's volume fraction is Σ share × product.
        mean: The diagonal of the mean conductivity; empty where no formula gives it.
    """

    phases: np.ndarray
    products: Sequence[Formula]
    shares: Array
    mean: Sequence[Formula]

    def fractions(self, batch: Batch) -> dict[int, Array]:
        """Each phase's share of the cell at each point."""
        rows = self.shares @ Program(self.products)(batch.values, (batch.count,))
        return dict(zip(self.phases.tolist(), rows.reshape(len(rows), *batch.shape), strict=True))

    def mean_at(self, batch: Batch) -> Callable[[], Array] | None:
        """A function that gives the mean at the points, for the rare result that is asked."""
        return partial(_evaluated, self.mean, batch.detached()) if self.mean else None


def _evaluated(formulas: Sequence[Formula], batch: Batch) -> Array:
    return Program(formulas)(batch.values, (batch.count,)).T.reshape(*batch.shape, len(formulas))
