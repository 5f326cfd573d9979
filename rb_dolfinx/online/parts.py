"""The inside of a model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.errors import InputError
from rb_dolfinx.core.parameters import Batch, Ranges, require_whole
from rb_dolfinx.formulas.weights import Weights
from rb_dolfinx.kernel.calibration import calibrated_part
from rb_dolfinx.kernel.reduced import ReducedProblem
from rb_dolfinx.online.averages import Averages
from rb_dolfinx.online.fields import LazyFields
from rb_dolfinx.online.kinematics import Kinematics


@dataclass(frozen=True)
class Step:
    """One step of the greedy.

    Attributes:
        size: The size of the basis after the step.
        bound: The worst relative bound over the training sample after the step.
        mu: The parameters of the step's snapshot.
        load: The index of the snapshot's macroscopic gradient or strain.
    """

    size: int
    bound: float
    mu: dict[str, float]
    load: int


@dataclass(frozen=True)
class Training:
    """How a model was trained; `Model` documents the fields."""

    certificate: str
    certified: bool
    tol: float
    reached: float
    history: tuple[Step, ...]


@dataclass(frozen=True)
class ModelParts:
    """Everything that a model holds.

    Attributes:
        averages: None for a file of version 1, which has none.
        bracket_fault: Why the bracket must not be used. It is empty for a sound model.
    """

    kinematics: Kinematics
    ranges: Ranges
    reduced: ReducedProblem
    training: Training
    fields: LazyFields
    averages: Averages | None
    bracket_fault: str = ""

    def mean_at(self, batch: Batch) -> Callable[[], Array] | None:
        """A function that gives the mean conductivity at the points, if that is known."""
        return self.averages.mean_at(batch) if self.averages else None

    def volume_fractions(self, batch: Batch) -> dict[int, Array]:
        """Each phase's share of the cell at each point."""
        if self.averages is None:
            raise InputError("A model of format version 1 has no volume fractions. Train it again.")
        for _ in Weights([], self.reduced.guards).chunks(batch):  # refuses a shape that folds over
            pass
        return self.averages.fractions(batch)

    def reduced_at(self, size: int | None) -> ReducedProblem:
        """The reduced problem on the first ``size`` basis functions, or on all."""
        whole = self.reduced.primal.size
        if size is None:
            return self.reduced
        require_whole("size", size, 0)
        if size > whole:
            raise InputError(f"size is {size}, but the model has {whole} basis functions.")
        if size not in self._by_size:
            self._by_size[size] = (
                self.reduced.leading(size)
                if self.training.certified
                else calibrated_part(self.reduced, size, self.ranges)
            )
        return self._by_size[size]

    @cached_property
    def _by_size(self) -> dict[int, ReducedProblem]:
        return {self.reduced.primal.size: self.reduced}
