"""What the parts of one training run share."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from rb_dolfinx.offline.coefficient import Coefficient
from rb_dolfinx.offline.forms import Forms
from rb_dolfinx.offline.matrices import TermMatrices
from rb_dolfinx.offline.sampling import Sampler
from rb_dolfinx.offline.system import System
from rb_dolfinx.offline.terms import Field
from rb_dolfinx.online.certificates import FluxBound, ResidualBound
from rb_dolfinx.online.formula import Formula
from rb_dolfinx.online.program import Array, Values
from rb_dolfinx.online.reduced import Guard
from rb_dolfinx.runtime.solver import Options

# The outcome of one step's solves. Arrays named in NODAL have rows of unknowns, "fluxes" has
# rows on the quadrature points, and all others are the same on every rank.
Record = dict[str, np.ndarray]
NODAL = ("reference", "correctors", "tests")


@dataclass(frozen=True)
class Workspace:
    """The discretization, with a fixed reference point whose energy is the inner product."""

    coefficient: Coefficient
    forms: Forms
    matrices: TermMatrices
    options: Options | None
    reference_solves: int

    @cached_property
    def centre(self) -> dict[str, np.float64]:
        """The reference point."""
        sampler = Sampler(self.coefficient.ranges)
        return sampler.point(sampler.centre()[0])

    @cached_property
    def field(self) -> Field:
        """The symmetric part of the true coefficient at the reference point."""
        field = self.coefficient.matrix.at(self.centre)
        return {region: (a + a.swapaxes(2, 3)) / 2 for region, a in field.items()}

    @cached_property
    def reference(self) -> System:
        """The system of `field`."""
        return self.fixed_system(self.field)

    def fixed_system(self, field: Field) -> System:
        """A symmetric system that is set up once and solved often."""
        arguments = self.coefficient, self.forms, self.forms.matrix(field), self.options
        return System(*arguments, solves=self.reference_solves, symmetric=True)


@dataclass(frozen=True)
class Snapshot:
    """A cell solution, and the basis functions that it adds."""

    mu: Values
    load: int
    corrector: Array
    correctors: Array


class CertificateBuilder(Protocol):
    """The offline half of a certificate.

    `start` and `prepare` do the solves and change nothing; `absorb` changes the state and solves
    nothing. So a checkpoint need only hold the records, and resuming repeats no snapshot.
    """

    formulas: Sequence[Formula]
    guards: Sequence[Guard]

    def start(self) -> Record:
        """What the certificate needs before the first snapshot."""

    def prepare(self, snapshot: Snapshot) -> Record:
        """What it needs for a snapshot."""

    def verified(self, record: Record) -> Record:
        """Its share of a record from a checkpoint, with nothing taken on trust."""

    def absorb(self, record: Record) -> None:
        """Take in a record, which holds the step's correctors too."""

    def bound(self, counts: np.ndarray) -> FluxBound | ResidualBound:
        """The online half."""

    def __len__(self) -> int:
        """The size of the certificate's own basis."""
