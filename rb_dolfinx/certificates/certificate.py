"""What training asks of a certificate."""

from __future__ import annotations

from collections.abc import Sequence
from typing import ClassVar, Protocol

import numpy as np

from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.sampling import Sampler
from rb_dolfinx.formulas.formula import Formula
from rb_dolfinx.formulas.weights import Guard
from rb_dolfinx.fullorder.discretization import Discretization, FullModel, Record, Snapshot
from rb_dolfinx.kernel.bounds import Bound
from rb_dolfinx.kernel.reduced import ReducedProblem
from rb_dolfinx.runtime.layout import Layout


class Certificate(Protocol):
    """The offline half of a lower bound.

    `start`, `prepare` and `verified` do the solves and change nothing; `absorb` changes the state
    and solves nothing. So a certificate saves itself as its records, and restores itself by
    absorbing them again.

    Attributes:
        name: What users pass as ``certificate``.
        automatic: Whether "auto" may choose it.
        proven: Whether its bound is a theorem, given exact terms.
        needs_inverse: Whether it uses the affine inverse of the coefficient.
        widening: By what factor one more basis function may widen a bracket, in practice.
        floor_advice: What to tell a user whose bracket stops at the width ``{floor}``, if the
            cause is not round-off.
        formulas: The weights of its online half.
        guards: Hypotheses that each evaluation must check.
        load_slack: For each load, the share of its mean energy that the tensor must allow for.
        allowance: The least relative widening of both ends that its validation asks for.
    """

    name: ClassVar[str]
    automatic: ClassVar[bool] = True
    proven: ClassVar[bool] = True
    needs_inverse: ClassVar[bool] = False
    widening: ClassVar[float] = 1.0
    floor_advice: ClassVar[str] = ""

    formulas: Sequence[Formula]
    guards: Sequence[Guard] = ()
    load_slack: Array | float = 0.0
    allowance: float = 0.0

    def __init__(self, full: FullModel, seed: int) -> None:
        """Begin with no snapshot."""

    @staticmethod
    def obstacle(discretization: Discretization) -> str | None:
        """Why it does not apply, if it does not."""
        return None

    @staticmethod
    def reference_solves(terms: int) -> int:
        """About how many loads it solves at the reference point, beyond a few for each step."""
        return 1

    def start(self) -> Record:
        """What it needs before the first snapshot."""
        return {}

    def prepare(self, snapshot: Snapshot) -> Record:
        """What it needs for a snapshot."""

    def verified(self, record: Record) -> Record:
        """Its share of a record from a checkpoint, with nothing taken on trust."""

    def absorb(self, record: Record) -> None:
        """Take in a record, which holds the step's correctors too."""

    def layouts(self) -> dict[str, Layout]:
        """The order in a checkpoint of each of its distributed arrays."""

    def bound(self, counts: np.ndarray) -> Bound:
        """The online half, given its own size at each size of the corrector basis."""

    def validate(self, reduced: ReducedProblem, sampler: Sampler) -> bool:
        """Widen what rests on samples until it holds full solves, and tell whether it had to."""
        return False

    def __len__(self) -> int:
        """The size of its own basis."""
